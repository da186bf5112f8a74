//! The receiving end of transfers from one peer.

use xxhash_rust::xxh3::xxh3_64;

use super::{Chunk, Message};
use crate::Malformed;

#[derive(Default)]
pub(super) struct Download {
    checksum: u64,
    /// Stays once the bytes are handed on, since the sender may ask again.
    taken: usize,
    bytes: Vec<u8>,
}

impl Download {
    /// Adds a chunk if it is the next one, or the first of another parcel.
    pub fn append(&mut self, chunk: &Chunk, max_size: usize) -> Result<bool, Malformed> {
        let Chunk { size, offset, .. } = *chunk;
        let fits = size <= max_size && offset <= size && chunk.bytes.len() <= size - offset;
        Malformed::unless(fits, "a transfer is too large, or a chunk is outside it")?;
        if offset == 0 {
            (self.checksum, self.bytes) = (chunk.checksum, Vec::new());
        }
        let is_next = (self.checksum, self.bytes.len()) == (chunk.checksum, offset);
        if is_next {
            self.bytes.extend_from_slice(&chunk.bytes);
            self.taken = self.bytes.len();
        }
        Ok(is_next)
    }

    pub fn acknowledgement(&self) -> Message {
        let (checksum, offset) = (self.checksum, self.taken);
        Message::Taken { checksum, offset }
    }

    pub fn answer_probe(&self, checksum: u64, sent: usize, attempt: u32) -> Message {
        let is_current = checksum == self.checksum;
        let offset = if is_current { self.taken } else { 0 };
        if offset >= sent {
            return self.acknowledgement();
        }
        Message::Missing {
            checksum,
            offset,
            attempt,
        }
    }

    /// The bytes, once there are `size` of them.
    pub fn take_whole(&mut self, size: usize) -> Result<Option<Vec<u8>>, Malformed> {
        if self.bytes.len() < size {
            return Ok(None);
        }
        let whole = std::mem::take(&mut self.bytes);
        let intact = self.checksum == xxh3_64(&whole);
        Malformed::unless(intact, "a transfer does not match its checksum")?;
        Ok(Some(whole))
    }

    pub fn is_unfinished(&self) -> bool {
        !self.bytes.is_empty()
    }
}
