//! The receiving end of transfers from one peer.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Chunk, Message};
use crate::state_file::StateWriter;
use crate::{Malformed, StateFiles};

#[derive(Default)]
pub(super) struct Download {
    checksum: u64,
    /// Stays once the bytes are handed on, since the sender may ask again.
    taken: usize,
    parcel: Option<Received>,
}

pub(super) struct Received {
    pub file: Option<StateWriter>,
    pub bytes: Vec<u8>,
}

impl Download {
    /// Adds a chunk if it is the next one, or the first of another parcel. `max_size` bounds the
    /// part that stays in memory.
    pub fn append(
        &mut self,
        chunk: &Chunk,
        max_size: usize,
        files: Option<&Arc<dyn StateFiles>>,
    ) -> Result<bool, Malformed> {
        let Chunk {
            size,
            offset,
            filed,
            ..
        } = *chunk;
        let fits = size.checked_sub(filed).is_some_and(|rest| rest <= max_size)
            && (filed == 0 || files.is_some())
            && offset <= size
            && chunk.bytes.len() <= size - offset;
        Malformed::unless(fits, "a transfer is too large, or a chunk is outside it")?;
        if offset == 0 {
            (self.checksum, self.taken) = (chunk.checksum, 0);
            self.parcel = Some(Received {
                file: files.filter(|_| filed > 0).map(StateWriter::new),
                bytes: Vec::new(),
            });
        }
        let is_next = (self.checksum, self.taken) == (chunk.checksum, offset);
        let Some(Received { file, bytes }) = self.parcel.as_mut().filter(|_| is_next) else {
            return Ok(false);
        };
        let mut rest = &chunk.bytes[..];
        if let Some(file) = file.as_mut().filter(|_| offset < filed) {
            let first;
            (first, rest) = rest.split_at(rest.len().min(filed - offset));
            file.append(first);
        }
        bytes.extend_from_slice(rest);
        self.taken += chunk.bytes.len();
        Ok(true)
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

    /// The parcel, once there are `size` bytes of it.
    pub fn take_whole(&mut self, size: usize) -> Result<Option<Received>, Malformed> {
        let whole = self.parcel.take_if(|_| self.taken >= size);
        let intact = (whole.iter()).all(|whole| self.checksum == xxh3_64(&whole.bytes));
        Malformed::unless(intact, "a transfer does not match its checksum")?;
        Ok(whole)
    }

    pub fn is_unfinished(&self) -> bool {
        self.parcel.is_some()
    }
}
