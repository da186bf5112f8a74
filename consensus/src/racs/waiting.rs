//! Blocks that have arrived, but do not count yet.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use super::Racs;
use super::block::{Block, BlockId, Round, View};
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
    /// The first arrival of each run in which one proposer's whole blocks follow each other. With
    /// these, `gap` need not walk a run.
    run_starts: BTreeSet<Place>,
    bytes: usize,
    /// Past this, the latest rounds are dropped. They can be fetched once the gap is filled.
    max_bytes: usize,
}

/// A block's name, in an order that keeps a run together.
type Place = (View, u8, ReplicaId, Round);

fn place(id: BlockId) -> Place {
    (id.view, id.level, id.proposer, id.round)
}

impl Waiting {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            arrivals: BTreeMap::new(),
            run_starts: BTreeSet::new(),
            bytes: 0,
            max_bytes: tuning.flight_bytes().max(1 << 20),
        }
    }

    pub fn contains(&self, id: BlockId) -> bool {
        self.arrivals.contains_key(&id)
    }

    pub fn insert(&mut self, arrival: Arrival) {
        let id = arrival.block.id;
        self.remove(id);
        self.bytes += arrival.size();
        self.arrivals.insert(id, arrival);
        self.update_runs(id);
        while self.bytes > self.max_bytes
            && let Some((&latest, _)) = self.arrivals.last_key_value()
        {
            self.remove(latest);
        }
    }

    pub fn remove(&mut self, id: BlockId) -> Option<Arrival> {
        let arrival = self.arrivals.remove(&id)?;
        self.bytes -= arrival.size();
        self.update_runs(id);
        Some(arrival)
    }

    fn update_runs(&mut self, changed: BlockId) {
        for round in [changed.round, changed.round + 1] {
            let id = BlockId { round, ..changed };
            let continues = |arrival: &Arrival| {
                let parent = arrival.block.parent;
                let round = parent.round + 1;
                let follows = id == BlockId { round, ..parent };
                follows && arrival.references.is_empty() && self.contains(parent)
            };
            match self.arrivals.get(&id).is_none_or(continues) {
                true => self.run_starts.remove(&place(id)),
                false => self.run_starts.insert(place(id)),
            };
        }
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
            if !self.contains(id) {
                return Some(id);
            }
            let start = self.run_starts.range(..=place(id)).next_back();
            id.round = start.expect("every run has a start").3;
            let first = &self.arrivals[&id];
            if !first.references.is_empty() {
                return tree.lacks(id).then_some(id);
            }
            if tree.lacks(id) {
                id = first.block.parent;
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn id(round: u64, view: u64) -> BlockId {
        BlockId {
            round: Round(round),
            view: View(view),
            ..BlockId::default()
        }
    }

    proptest! {
        #[test]
        fn the_gap_is_where_a_walk_block_by_block_ends(
            changes in vec((1..12u64, 0..2u64, 0..10), 0..80),
            root in 0..6u64,
        ) {
            let (mut waiting, mut tree) = (Waiting::new(&Tuning::default()), Tree::default());
            if root > 0 {
                tree.skip_to(id(root, 0));
            }
            for (round, view, kind) in changes {
                let block = Block {
                    id: id(round, view),
                    parent: id(round - 1, if kind == 0 { 0 } else { view }),
                    is_final: false,
                    k: None,
                    payload: Default::default(),
                };
                let mut arrival = Arrival::whole(block, 0);
                arrival.references.extend((kind == 1).then_some(BatchId { client: 0, seq: 0 }));
                match kind {
                    2 => drop(waiting.remove(id(round, view))),
                    _ => waiting.insert(arrival),
                }
            }
            for tip in (1..12).flat_map(|round| [id(round, 0), id(round, 1)]) {
                let whole = |id| waiting.arrivals.get(&id).filter(|a| a.references.is_empty());
                let mut end = tip;
                while tree.lacks(end) && let Some(arrival) = whole(end) {
                    end = arrival.block.parent;
                }
                prop_assert_eq!(waiting.gap(tip, &tree), tree.lacks(end).then_some(end));
            }
        }
    }
}
