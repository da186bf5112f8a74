//! Blocks that have arrived, but do not count yet.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::Racs;
use super::block::{Block, BlockId};
use super::tree::Tree;
use crate::log::Cx;
use crate::{BatchId, ReplicaId, Tuning};

/// A block that may lack its parent, batches that it refers to, or bundles that it names.
pub(super) struct Arrival {
    pub block: Block,
    pub references: Vec<BatchId>,
    pub from: ReplicaId,
    /// A commit proves a block's bundles available, so it need not wait for them.
    pub committed: bool,
}

impl Arrival {
    pub fn whole(block: Block, from: ReplicaId) -> Self {
        Self {
            block,
            references: Vec::new(),
            from,
            committed: false,
        }
    }

    fn size(&self) -> usize {
        self.block.size() + size_of_val(&self.references[..])
    }

    /// Fills in what it can, and says whether the block now counts.
    pub fn is_ready(&mut self, tree: &Tree, cx: &mut Cx<Racs>) -> bool {
        if !self.references.is_empty()
            && let Some(batches) = cx.resolve(&self.references)
        {
            self.block.payload.batches.splice(..0, batches);
            self.references = Vec::new();
        }
        self.references.is_empty()
            && tree.holds(self.block.parent)
            && (self.committed || cx.holds(&self.block.payload, self.from))
    }
}

pub(super) struct Waiting {
    arrivals: BTreeMap<BlockId, Arrival>,
    bytes: usize,
    /// Past this, the latest rounds are dropped. They can be fetched once the gap is filled.
    max_bytes: usize,
}

impl Waiting {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            arrivals: BTreeMap::new(),
            bytes: 0,
            max_bytes: tuning.flight_bytes().max(1 << 20),
        }
    }

    pub fn contains(&self, id: BlockId) -> bool {
        self.arrivals.contains_key(&id)
    }

    pub fn insert(&mut self, arrival: Arrival) {
        self.remove(arrival.block.id);
        self.bytes += arrival.size();
        self.arrivals.insert(arrival.block.id, arrival);
        while self.bytes > self.max_bytes
            && let Some((_, latest)) = self.arrivals.pop_last()
        {
            self.bytes -= latest.size();
        }
    }

    pub fn remove(&mut self, id: BlockId) -> Option<Arrival> {
        let arrival = self.arrivals.remove(&id)?;
        self.bytes -= arrival.size();
        Some(arrival)
    }

    /// Takes out the first block after `last` that is low enough for its parent to be held.
    pub fn take_next(&mut self, last: Option<BlockId>, tree: &Tree) -> Option<Arrival> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        let (&id, _) = self.arrivals.range((start, Bound::Unbounded)).next()?;
        (id.round <= tree.top() + 1).then(|| self.remove(id))?
    }

    /// The newest block of `id`'s chain that only a fetch can supply.
    pub fn gap(&self, mut id: BlockId, tree: &Tree) -> Option<BlockId> {
        while tree.lacks(id) {
            match self.arrivals.get(&id) {
                Some(arrival) if arrival.references.is_empty() => id = arrival.block.parent,
                _ => return Some(id),
            }
        }
        None
    }
}
