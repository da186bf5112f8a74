//! What a log orders.

use serde::{Deserialize, Serialize};

use crate::Batch;
use crate::codec::counter;

/// What an entry costs beside its payload, so that bounds hold for empty ones too.
const OVERHEAD_BYTES: usize = 160;

counter! {
    /// The number of a bundle in one replica's SADL chain. The first is 1.
    pub Tip
}

/// The content of a block, entry or slot. The default is a no-op.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payload {
    /// The commands themselves. Empty under SADL.
    pub batches: Vec<Batch>,
    /// Under SADL, how far to apply each replica's chain.
    pub tips: Vec<Tip>,
    /// Whether `tips` may name bundles that no majority holds yet.
    pub early: bool,
}

impl Payload {
    /// The memory that an entry with it takes, roughly, and at least its encoded size.
    pub fn size(&self) -> usize {
        let batches = self.batches.iter().map(Batch::size);
        OVERHEAD_BYTES + size_of_val(&self.tips[..]) + batches.sum::<usize>()
    }
}

impl std::fmt::Debug for Payload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (self.tips.is_empty(), self.early) {
            (true, _) => write!(f, "{:?}", self.batches),
            (false, false) => write!(f, "tips {:?}", self.tips),
            (false, true) => write!(f, "early tips {:?}", self.tips),
        }
    }
}
