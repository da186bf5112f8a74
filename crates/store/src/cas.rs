//! Compare-and-set.
//!
//! Its bytes are those of a [`Command`](crate::Command). The value is a 4-byte number, the expected
//! value and the new one. The number is 0 to expect no value, or else 1 more than the expected size.

use crate::command::{CAS, begin, split};

/// A missing `ARGV[2]` and a missing key are both false.
const REDIS_SCRIPT: &str = "local found = redis.call('GET', KEYS[1]) \
    if found == (ARGV[2] or false) then return redis.call('SET', KEYS[1], ARGV[1]) end \
    return found";

/// Sets a key if it holds `from`, and gives `Done`. Otherwise it gives what a get would.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cas<'a> {
    pub key: &'a [u8],
    /// `None` expects the key to be absent.
    pub from: Option<&'a [u8]>,
    pub to: &'a [u8],
}

impl<'a> Cas<'a> {
    pub fn new(key: &'a [u8], from: Option<&'a [u8]>, to: &'a [u8]) -> Self {
        Self { key, from, to }
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        let mark = self.from.map_or(0, |from| from.len() as u32 + 1);
        let parts = [&mark.to_le_bytes(), self.from.unwrap_or_default(), self.to];
        begin(
            CAS,
            self.key,
            parts.iter().map(|part| part.len()).sum(),
            out,
        );
        parts.iter().for_each(|part| out.extend_from_slice(part));
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (_, key, value) = split(bytes).filter(|parts| parts.0 == CAS)?;
        let (mark, mut to) = value.split_first_chunk()?;
        let from = match u32::from_le_bytes(*mark).checked_sub(1) {
            Some(size) => Some(to.split_off(..size as usize)?),
            None => None,
        };
        Some(Self { key, from, to })
    }

    /// The Redis command that does the same. It is answered as `SET` is, or else as `GET` is.
    pub fn redis_words(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let words = [b"EVAL", REDIS_SCRIPT.as_bytes(), b"1", self.key, self.to];
        words.into_iter().chain(self.from)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_survives_encoding(key: Vec<u8>, from: Option<Vec<u8>>, to: Vec<u8>) {
            let (cas, mut bytes) = (Cas::new(&key, from.as_deref(), &to), Vec::new());
            cas.encode(&mut bytes);
            prop_assert_eq!(Cas::decode(&bytes), Some(cas));
            prop_assert_eq!(crate::Command::decode(&bytes), None);
            let access = crate::access(&bytes);
            prop_assert_eq!((access.key, access.writes, access.known_result), (&key[..], true, None));
        }
    }
}
