//! A byte string that needs no allocation while it is short.

const INLINE: usize = 14;

/// Sixteen bytes, so that a short key and its value fill half a cache line.
pub(crate) enum Small {
    Inline(u8, [u8; INLINE]),
    /// Boxed twice to keep the pointer thin.
    Heap(Box<Box<[u8]>>),
}

impl Small {
    pub fn new(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE];
        match inline.get_mut(..bytes.len()) {
            Some(used) => {
                used.copy_from_slice(bytes);
                Self::Inline(bytes.len() as u8, inline)
            }
            None => Self::Heap(Box::new(bytes.into())),
        }
    }

    #[inline]
    pub fn get(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Heap(bytes) => bytes,
        }
    }

    /// Replaces the content, in place where the length stays.
    #[inline]
    pub fn set(&mut self, new: &[u8]) {
        let old = match self {
            Self::Inline(length, bytes) => &mut bytes[..usize::from(*length)],
            Self::Heap(bytes) => &mut ***bytes,
        };
        match old.len() == new.len() {
            true => old.copy_from_slice(new),
            false => *self = Self::new(new),
        }
    }
}
