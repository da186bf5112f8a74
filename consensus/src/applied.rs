//! Which batches were applied, so that none is applied twice.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::BatchId;

/// Past this many clients, the one that has been quiet longest is forgotten.
pub(crate) const MAX_CLIENTS: usize = 16_384;
/// Past this many gaps in a client's numbers, the oldest gap counts as applied.
const MAX_GAPS: usize = 16_384;

/// The same at all replicas that applied the same batches in the same order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Applied {
    #[serde(deserialize_with = "crate::codec::bounded")]
    count: u64,
    clients: BTreeMap<u64, Session>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Session {
    /// The first and last `seq` of each unbroken run.
    runs: BTreeMap<u64, u64>,
    last_active: u64,
}

impl Applied {
    /// How many batches were applied.
    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn contains(&self, id: BatchId) -> bool {
        let run = |session: &Session| session.run_before(id.seq);
        let found = self.clients.get(&id.client).and_then(run);
        found.is_some_and(|(_, last)| id.seq <= last)
    }

    /// Notes a batch, and says whether it is new. A duplicate changes nothing.
    pub fn insert(&mut self, id: BatchId) -> bool {
        let session = self.clients.entry(id.client).or_default();
        if !session.insert(id.seq) {
            return false;
        }
        self.count += 1;
        session.last_active = self.count;
        if self.clients.len() > MAX_CLIENTS {
            let oldest = self.clients.values().map(|s| s.last_active).min();
            self.clients.retain(|_, s| Some(s.last_active) != oldest);
        }
        true
    }
}

impl Session {
    fn run_before(&self, seq: u64) -> Option<(u64, u64)> {
        let run = self.runs.range(..=seq).next_back();
        run.map(|(first, last)| (*first, *last))
    }

    fn insert(&mut self, seq: u64) -> bool {
        let first = match self.run_before(seq) {
            Some((_, last)) if seq <= last => return false,
            Some((first, last)) if last + 1 == seq => first,
            _ => seq,
        };
        let last = self.runs.remove(&(seq + 1)).unwrap_or(seq);
        self.runs.insert(first, last);
        if self.runs.len() > MAX_GAPS
            && let (Some((first, _)), Some((_, last))) =
                (self.runs.pop_first(), self.runs.pop_first())
        {
            self.runs.insert(first, last);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_behaves_as_a_set(ids in proptest::collection::vec((0u64..3, 0u64..30), 0..150)) {
            let (mut applied, mut set) = (Applied::default(), BTreeSet::new());
            for (client, seq) in ids {
                let id = BatchId { client, seq };
                prop_assert_eq!(applied.contains(id), set.contains(&id));
                prop_assert_eq!(applied.insert(id), set.insert(id));
            }
            prop_assert_eq!(applied.count(), set.len() as u64);
        }
    }

    #[test]
    fn clients_and_gaps_are_bounded() {
        let mut applied = Applied::default();
        for client in 0..=MAX_CLIENTS as u64 {
            applied.insert(BatchId { client, seq: 0 });
        }
        assert!(!applied.contains(BatchId { client: 0, seq: 0 }));
        assert_eq!(applied.clients.len(), MAX_CLIENTS);

        for seq in (0..=MAX_GAPS as u64).map(|n| 2 * n) {
            applied.insert(BatchId { client: 1, seq });
        }
        assert!(applied.contains(BatchId { client: 1, seq: 1 }));
        assert!(!applied.contains(BatchId { client: 1, seq: 3 }));
    }
}
