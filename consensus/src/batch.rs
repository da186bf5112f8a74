//! What clients send and get back.

use serde::{Deserialize, Serialize};

use crate::Packed;

/// The most bytes of commands in one batch.
pub const MAX_BATCH_BYTES: usize = 2 << 20;
/// What a batch costs beside its commands, so that bounds hold for tiny batches too.
const OVERHEAD_BYTES: usize = 96;

/// Names a batch. A batch is applied once, however often and wherever it is submitted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchId {
    /// Never used by another client of the cluster, or by this one after it forgets its `seq`.
    pub client: u64,
    /// Counts up by one from batch to batch.
    #[serde(deserialize_with = "crate::codec::bounded")]
    pub seq: u64,
}

/// Commands from one client, applied in order. Its unanswered batches may apply in any order.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Batch {
    pub id: BatchId,
    /// The client's lowest unanswered `seq`. Replicas forget their replies to earlier ones.
    pub oldest_open: u64,
    /// At least one, and the same each time that the batch is submitted.
    pub commands: Packed,
}

impl Batch {
    /// The memory that it takes, roughly.
    pub fn size(&self) -> usize {
        OVERHEAD_BYTES + self.commands.bytes().len()
    }
}

/// Results for a batch. The same results may come more than once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    pub id: BatchId,
    /// The places in the batch of the commands that this answers, or `None` for all of them.
    pub part: Option<Vec<u32>>,
    /// One for each command answered. With none, they were applied but their results are lost.
    pub results: Packed,
}

impl Reply {
    /// The memory that it takes, roughly.
    pub fn size(&self) -> usize {
        let places = self.part.as_deref().map_or(0, size_of_val);
        OVERHEAD_BYTES + places + self.results.bytes().len()
    }
}

impl std::fmt::Debug for BatchId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "c{}#{}", self.client, self.seq)
    }
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.id.fmt(f)
    }
}
