//! Commands and their results, as bytes.
//!
//! A command is one byte, the key, and the value. The byte's top three bits name the operation and
//! the other five give the value's length. 31 there means that a 4-byte length follows. The key is
//! all that is left between the two.

use std::hint::select_unpredictable;

use racs_consensus::{Access, Packer};

use crate::{Bounded, Cas};

pub(crate) const GET: u8 = 0;
pub(crate) const PUT: u8 = 1;
const DEL: u8 = 2;
const EXISTS: u8 = 3;
const INCR: u8 = 4;
pub(crate) const CAS: u8 = 5;
pub(crate) const BOUNDED: u8 = 6;
const LONG_VALUE: u8 = 31;

/// A few small reads of one large value must not exhaust every replica's memory.
pub(crate) const MAX_READ: usize = 32 << 20;

const DONE: u8 = 0;
const MISSING: u8 = 1;
pub(crate) const VALUE: u8 = 2;
const INTEGER: u8 = 3;
const ERROR: u8 = 4;

/// Any command but a [`Cas`] or a [`Bounded`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command<'a> {
    /// Gives `Value` or `Missing`.
    Get(&'a [u8]),
    /// Sets a key to a value, and gives `Done`.
    Put(&'a [u8], &'a [u8]),
    /// Gives `Integer`: 1 if the key was there, else 0.
    Del(&'a [u8]),
    /// Gives `Integer`: 1 if the key is there, else 0.
    Exists(&'a [u8]),
    /// Adds to a decimal number, and gives it as an `Integer`.
    Incr(&'a [u8], i64),
}

impl<'a> Command<'a> {
    /// The encoded size of a command with a key and a value, or padding, of these sizes.
    pub const fn size(key_size: usize, value_size: usize) -> usize {
        let length = if value_size < LONG_VALUE as usize {
            0
        } else {
            4
        };
        1 + length + key_size + value_size
    }

    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        self.encode_padded(&[], out);
    }

    /// Like `encode`, but `padding` stands in for a value, so that reads are as large as writes.
    #[inline]
    pub fn encode_padded(self, padding: &[u8], out: &mut Vec<u8>) {
        let amount;
        let (operation, value) = match self {
            Self::Get(_) => (GET, padding),
            Self::Put(_, value) => (PUT, value),
            Self::Del(_) => (DEL, padding),
            Self::Exists(_) => (EXISTS, padding),
            Self::Incr(_, by) => {
                amount = by.to_le_bytes();
                (INCR, &amount[..])
            }
        };
        begin(operation, self.key(), value.len(), out);
        out.extend_from_slice(value);
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (operation, key, value) = split(bytes)?;
        match operation {
            GET => Some(Self::Get(key)),
            PUT => Some(Self::Put(key, value)),
            DEL => Some(Self::Del(key)),
            EXISTS => Some(Self::Exists(key)),
            INCR => Some(Self::Incr(key, i64::from_le_bytes(value.try_into().ok()?))),
            _ => None,
        }
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        let (Self::Get(key)
        | Self::Put(key, _)
        | Self::Del(key)
        | Self::Exists(key)
        | Self::Incr(key, _)) = self;
        key
    }
}

/// Writes all of a command that comes before its value.
#[inline]
pub(crate) fn begin(operation: u8, key: &[u8], value_size: usize, out: &mut Vec<u8>) {
    if value_size < usize::from(LONG_VALUE) {
        out.push(operation << 5 | value_size as u8);
    } else {
        out.push(operation << 5 | LONG_VALUE);
        out.extend_from_slice(&(value_size as u32).to_le_bytes());
    }
    out.extend_from_slice(key);
}

/// The operation, the key and the value. It does not branch on the operation, which is hard to
/// predict.
#[inline]
pub(crate) fn split(command: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (head, rest) = command.split_first()?;
    let (value_size, rest) = match head & LONG_VALUE {
        LONG_VALUE => {
            let (length, rest) = rest.split_first_chunk()?;
            (u32::from_le_bytes(*length) as usize, rest)
        }
        size => (usize::from(size), rest),
    };
    let (key, value) = rest.split_at(rest.len().checked_sub(value_size)?);
    Some((head >> 5, key, value))
}

/// What a command touches, for [`Config::access`](racs_consensus::Config::access).
pub fn access(command: &[u8]) -> Access<'_> {
    // What decoding would say, with no branch between a get and a put.
    let sound = |(operation, _, value): &(u8, &[u8], &[u8])| {
        *operation < INCR
            || (*operation == INCR && value.len() == size_of::<i64>())
            || Cas::decode(command).is_some()
    };
    let Some((operation, key, _)) = split(command).filter(sound) else {
        let malformed = Access {
            key: &[],
            writes: false,
            known_result: None,
        };
        return Bounded::decode(command).map_or(malformed, Bounded::access);
    };
    Access {
        key,
        writes: (operation != GET) & (operation != EXISTS),
        known_result: select_unpredictable(operation == PUT, Some(&[DONE]), None),
    }
}

/// The result of a command: a tag byte, and then its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome<'a> {
    Done,
    Missing,
    Value(&'a [u8]),
    Integer(i64),
    /// The command changed nothing, for this reason.
    Error(&'a str),
}

impl<'a> Outcome<'a> {
    /// The result of bytes that are no command.
    pub const MALFORMED: Self = Self::Error("malformed command");
    const TOO_MUCH: &'static str = "over 32 MiB were read at once: read fewer values together";
    /// The result of a read whose batch has read too much already.
    pub const READ_TOO_MUCH: Self = Self::Error(Self::TOO_MUCH);

    #[inline(always)]
    pub fn push(self, results: &mut Packer) {
        match self {
            Self::Value(_) if results.size() > MAX_READ => {
                results.push_tagged(ERROR, Self::TOO_MUCH.as_bytes());
            }
            _ => self.with_parts(
                #[inline(always)]
                |tag, rest| results.push_tagged(tag, rest),
            ),
        }
    }

    /// Gives `write` the tag and the content.
    #[inline(always)]
    pub(crate) fn with_parts(self, write: impl FnOnce(u8, &[u8])) {
        match self {
            Self::Done => write(DONE, &[]),
            Self::Missing => write(MISSING, &[]),
            Self::Value(value) => write(VALUE, value),
            Self::Integer(number) => write(INTEGER, &number.to_le_bytes()),
            Self::Error(reason) => write(ERROR, reason.as_bytes()),
        }
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&DONE, []) => Some(Self::Done),
            (&MISSING, []) => Some(Self::Missing),
            (&VALUE, value) => Some(Self::Value(value)),
            (&INTEGER, bytes) => Some(Self::Integer(i64::from_le_bytes(bytes.try_into().ok()?))),
            (&ERROR, reason) => str::from_utf8(reason).ok().map(Self::Error),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn commands_survive_encoding(key in vec(any::<u8>(), 0..40), value in vec(any::<u8>(), 0..40)) {
            use Command::*;
            for command in [Get(&key), Put(&key, &value), Del(&key), Exists(&key)] {
                let mut bytes = Vec::new();
                command.encode_padded(&value, &mut bytes);
                prop_assert_eq!(bytes.len(), Command::size(key.len(), value.len()));
                prop_assert_eq!(Command::decode(&bytes), Some(command));
            }
            let mut bytes = Vec::new();
            Incr(&key, -7).encode(&mut bytes);
            prop_assert_eq!(Command::decode(&bytes), Some(Incr(&key, -7)));
        }

        #[test]
        fn outcomes_survive_encoding(value: Vec<u8>, number: i64, reason: String) {
            use Outcome::*;
            let outcomes = [Done, Missing, Value(&value), Integer(number), Error(&reason)];
            let mut packer = Packer::default();
            outcomes.iter().for_each(|outcome| outcome.push(&mut packer));
            let packed = packer.finish();
            prop_assert_eq!(packed.iter().flat_map(Outcome::decode).collect::<Vec<_>>(), outcomes);
        }

        #[test]
        fn access_agrees_with_decoding(head: u8, rest in vec(0u8..9, 0..20)) {
            let bytes = [&[head][..], &rest].concat();
            let access = access(&bytes);
            // A compare-and-set writes, and its result depends on the state, as a deletion's does.
            let command = Command::decode(&bytes).or(Cas::decode(&bytes).map(|cas| Command::Del(cas.key)));
            let reads = matches!(command, None | Some(Command::Get(_) | Command::Exists(_)));
            prop_assert_eq!((access.key, access.writes), (command.map_or(&[][..], Command::key), !reads));
            prop_assert_eq!(access.known_result.is_some(), matches!(command, Some(Command::Put(..))));
        }
    }

    #[test]
    fn the_papers_command_has_17_bytes() {
        assert_eq!(Command::size(8, 8), 17);
    }
}
