//! Many byte strings in one shared buffer, so that a command costs no allocation.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Malformed;

/// A list of commands or results. Cloning it shares the bytes.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Packed {
    count: usize,
    /// The size of every item, or 0 if each starts with its own length.
    stride: usize,
    bytes: Bytes,
}

#[derive(Deserialize)]
struct Unchecked {
    count: usize,
    stride: usize,
    #[serde(deserialize_with = "crate::codec::shared_bytes")]
    bytes: Bytes,
}

impl TryFrom<Unchecked> for Packed {
    type Error = Malformed;

    fn try_from(raw: Unchecked) -> Result<Self, Malformed> {
        let mut rest = &raw.bytes[..];
        let whole = match raw.stride {
            0 => (0..raw.count).all(|_| take_prefixed(&mut rest).is_some()) && rest.is_empty(),
            stride => raw.count.checked_mul(stride) == Some(raw.bytes.len()),
        };
        Malformed::unless(whole, "items do not fill their buffer")?;
        Ok(Self {
            count: raw.count,
            stride: raw.stride,
            bytes: raw.bytes,
        })
    }
}

impl Packed {
    /// Items of `stride` bytes each, back to back.
    ///
    /// # Panics
    /// If `stride` is 0 or does not divide the length.
    pub fn uniform(stride: usize, bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        assert_eq!(bytes.len() % stride, 0, "a partial item");
        Self {
            count: bytes.len() / stride,
            stride,
            bytes,
        }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The size of every item, if they were packed as [`uniform`](Self::uniform).
    pub(crate) fn stride(&self) -> Option<usize> {
        (self.stride > 0).then_some(self.stride)
    }

    /// The buffer that holds all items.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A part of an item, without a copy. It keeps the whole buffer alive.
    ///
    /// # Panics
    /// If `part` does not lie in this buffer.
    pub fn share(&self, part: &[u8]) -> Bytes {
        self.bytes.slice_ref(part)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let (stride, mut rest) = (self.stride, &self.bytes[..]);
        std::iter::from_fn(move || match stride {
            0 => take_prefixed(&mut rest),
            _ => rest.split_off(..stride),
        })
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Packed {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut packer = Packer::default();
        items.into_iter().for_each(|i| packer.push(i.as_ref()));
        packer.finish()
    }
}

impl std::fmt::Debug for Packed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} items", self.count)
    }
}

#[inline]
fn take_prefixed<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return rest.split_off(..length);
        }
    }
    None
}

/// Builds a [`Packed`] of items of any size below 256 MiB. It can be used again.
#[derive(Debug, Default)]
pub struct Packer {
    count: usize,
    bytes: Vec<u8>,
}

impl Packer {
    #[inline]
    pub fn push(&mut self, item: &[u8]) {
        self.start(item.len());
        self.bytes.extend_from_slice(item);
    }

    /// Adds one item: `tag`, then `rest`.
    #[inline(always)]
    pub fn push_tagged(&mut self, tag: u8, rest: &[u8]) {
        self.start(1 + rest.len());
        self.bytes.push(tag);
        self.bytes.extend_from_slice(rest);
    }

    /// Adds one item, whose size is not known beforehand: all that `write` appends.
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len() + 4;
        self.bytes.resize(start, 0);
        write(&mut self.bytes);
        let length = self.bytes.len() - start;
        let [a, b, c, d] = [0, 7, 14, 21].map(|shift| (length >> shift) as u8);
        self.bytes[start - 4..start].copy_from_slice(&[a | 0x80, b | 0x80, c | 0x80, d]);
        self.count += 1;
    }

    #[inline]
    fn start(&mut self, mut length: usize) {
        while length >= 0x80 {
            self.bytes.push(length as u8 | 0x80);
            length >>= 7;
        }
        self.bytes.push(length as u8);
        self.count += 1;
    }

    /// The number of items so far.
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The bytes so far.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Takes the items so far.
    pub fn finish(&mut self) -> Packed {
        // A copy of a large buffer would double it, and the packer would keep its half for good.
        const LARGEST_REUSED: usize = 1 << 20;
        let bytes = match self.bytes.len() {
            ..=LARGEST_REUSED => Bytes::copy_from_slice(&self.bytes),
            _ => std::mem::take(&mut self.bytes).into(),
        };
        self.bytes.clear();
        Packed {
            count: std::mem::take(&mut self.count),
            stride: 0,
            bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::codec::{decode, encode, sharing};

    #[test]
    fn only_items_of_the_shared_message_point_into_it() {
        let items = Packed::from_iter(["one", "two"]);
        let (shared, other) = (encode(&items), encode(&items));
        let points_into = |message: &Bytes| {
            let decoded: Packed = decode(message).unwrap();
            assert_eq!(decoded, items);
            message.as_ptr_range().contains(&decoded.bytes().as_ptr())
        };
        assert!(sharing(&shared, || points_into(&shared)));
        assert!(!sharing(&shared, || points_into(&other)));
        assert!(!points_into(&shared));
    }

    #[test]
    fn items_that_are_written_in_place_survive_encoding_and_a_large_buffer_is_not_kept() {
        let items = [0, 127, 128, 1 << 14, 1 << 21].map(|size| vec![7; size]);
        let mut packer = Packer::default();
        for item in &items {
            packer.push_with(|bytes| bytes.extend_from_slice(item));
        }
        let packed: Packed = decode(&encode(&packer.finish())).unwrap();
        assert!(packed.iter().eq(&items));
        assert_eq!(packer.bytes.capacity(), 0);
    }

    proptest! {
        #[test]
        fn items_survive_encoding(items in vec(vec(any::<u8>(), 0..300), 0..20)) {
            let packed: Packed = decode(&encode(&Packed::from_iter(&items))).unwrap();
            prop_assert_eq!(packed.len(), items.len());
            prop_assert_eq!(packed.iter().collect::<Vec<_>>(), items);
        }

        #[test]
        fn whatever_decodes_has_as_many_items_as_it_claims(
            count in 0usize..5, stride in 0usize..3, bytes in vec(0u8..3, 0..8),
        ) {
            if let Ok(packed) = decode::<Packed>(&encode(&(count, stride, bytes))) {
                prop_assert_eq!(packed.iter().count(), count);
            }
        }
    }
}
