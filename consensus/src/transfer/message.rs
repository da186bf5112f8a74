//! What the two ends of a transfer say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Asks for a new snapshot, since an older one may be too old to catch up from.
    Begin,
    /// "I have this parcel up to `offset`."
    Taken { checksum: u64, offset: usize },
    /// Of a snapshot.
    Chunk(Chunk),
    /// Of an answer to a fetch.
    AnswerChunk(Chunk),
    /// "Do you have this parcel up to `sent`?"
    Probe {
        checksum: u64,
        sent: usize,
        attempt: u32,
    },
    /// "No, only up to `offset`."
    Missing {
        checksum: u64,
        offset: usize,
        attempt: u32,
    },
    /// "I do not wait for a snapshot from you."
    Unwanted { checksum: u64 },
    /// "I am being sent a snapshot of this size, and will need all that follows it." Every peer is
    /// told, since any may lead by then.
    Pulling { size: usize },
    /// "Your snapshot is still being written."
    Preparing,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Chunk {
    /// Of the parcel, and also its name.
    pub checksum: u64,
    pub size: usize,
    /// So many of the parcel's first bytes are a state file. The rest has their checksum.
    pub filed: usize,
    pub offset: usize,
    pub bytes: Bytes,
}

impl std::fmt::Debug for Chunk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "at {} of {}", self.offset, self.size)
    }
}
