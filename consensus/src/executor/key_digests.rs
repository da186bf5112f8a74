//! Digests for a protocol that orders the writes to each key, but not those to different keys.

use std::cmp::Reverse;
use std::collections::VecDeque;

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::prefetch::{GROUP, prefetch};
use crate::{Access, Batch, DigestPoint};

/// Past this many written keys, only a sample is followed: the same one at every replica.
const MAX_KEYS: usize = 110_000;
const BUSIEST_POINTS: usize = 1024;
const RECENT_POINTS: usize = 1024;

pub(super) struct KeyDigests {
    access: fn(&[u8]) -> Access<'_>,
    pub chains: Chains,
    recent: VecDeque<DigestPoint>,
}

/// Equal at replicas that applied the same writes, in the same order on each key.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Chains {
    /// By the hash of the key. The hasher is fixed, so that a simulation's snapshots repeat.
    keys: HashMap<u64, Chain, FixedState>,
    /// A key is followed if its hash ends in this many zero bits.
    thinned: u8,
    writes: u64,
    /// Names the set of all writes, whatever their order.
    set: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Chain {
    writes: u64,
    #[serde(with = "postcard::fixint::le")]
    digest: u64,
}

impl Chain {
    fn point(self, key: u64) -> DigestPoint {
        DigestPoint {
            stream: key,
            position: self.writes,
            digest: self.digest,
        }
    }
}

impl KeyDigests {
    pub fn new(access: fn(&[u8]) -> Access<'_>) -> Self {
        Self {
            access,
            chains: Chains::default(),
            recent: VecDeque::new(),
        }
    }

    pub fn add(&mut self, batch: &Batch) {
        let id = [batch.id.client.to_le_bytes(), batch.id.seq.to_le_bytes()];
        let seed = xxh3_64(id.as_flattened());
        let (mut commands, mut writes) = (batch.commands.iter(), [(0, &[][..]); GROUP]);
        for _ in 0..batch.commands.len().div_ceil(GROUP) {
            // Reads are left out with no branch, since none could be predicted.
            let mut count = 0;
            for command in commands.by_ref().take(GROUP) {
                let access = (self.access)(command);
                writes[count] = (xxh3_64(access.key), command);
                count += usize::from(access.writes);
            }
            (writes[..count].iter()).for_each(|(key, _)| prefetch(&self.chains.keys, *key));
            for (key, command) in &writes[..count] {
                if let Some(point) = self.chains.add(*key, xxh3_64_with_seed(command, seed)) {
                    self.recent.push_back(point);
                }
            }
        }
        let excess = self.recent.len().saturating_sub(RECENT_POINTS);
        self.recent.drain(..excess);
    }

    /// The latest writes, the keys that were written most, and one point for all followed keys,
    /// which meets those of the replicas that applied the same set of writes.
    pub fn points(&self) -> impl Iterator<Item = DigestPoint> {
        let Chains {
            keys, writes, set, ..
        } = &self.chains;
        let mut busiest: Vec<_> = keys.iter().map(|(key, chain)| chain.point(*key)).collect();
        let whole = (*writes > 0).then(|| DigestPoint {
            stream: *set,
            position: *writes,
            digest: busiest.iter().fold(0, |all, point| all ^ point.digest),
        });
        if busiest.len() > BUSIEST_POINTS {
            busiest.select_nth_unstable_by_key(BUSIEST_POINTS, |p| (Reverse(p.position), p.stream));
            busiest.truncate(BUSIEST_POINTS);
        }
        self.recent.iter().copied().chain(busiest).chain(whole)
    }
}

impl Chains {
    fn follows(thinned: u8, key: u64) -> bool {
        key.trailing_zeros() >= u32::from(thinned)
    }

    #[inline]
    fn add(&mut self, key: u64, write: u64) -> Option<DigestPoint> {
        self.writes = self.writes.wrapping_add(1);
        self.set = self.set.wrapping_add(write);
        if !Self::follows(self.thinned, key) {
            return None;
        }
        let chain = self.keys.entry(key).or_default();
        chain.writes = chain.writes.wrapping_add(1);
        chain.digest = xxh3_64_with_seed(&chain.digest.to_le_bytes(), write);
        let point = chain.point(key);
        while self.keys.len() > MAX_KEYS {
            self.thinned += 1;
            self.keys.retain(|key, _| Self::follows(self.thinned, *key));
        }
        Some(point)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BatchId;

    /// A command is a key of four bytes and a value. With no value it is a read.
    fn access(command: &[u8]) -> Access<'_> {
        Access {
            key: &command[..4],
            writes: command.len() > 4,
            known_result: None,
        }
    }

    fn digests(commands: impl IntoIterator<Item = (u32, &'static str)>) -> KeyDigests {
        let bytes = |(key, value): (u32, &str)| [&key.to_le_bytes(), value.as_bytes()].concat();
        let mut digests = KeyDigests::new(access);
        digests.add(&Batch {
            id: BatchId { client: 1, seq: 0 },
            oldest_open: 0,
            commands: commands.into_iter().map(bytes).collect(),
        });
        digests
    }

    fn agree(a: &KeyDigests, b: &KeyDigests) -> bool {
        let place = |p: &DigestPoint| (p.stream, p.position);
        let seen: HashMap<_, _, FixedState> = a.points().map(|p| (place(&p), p.digest)).collect();
        b.points().all(|p| {
            seen.get(&place(&p))
                .is_none_or(|digest| *digest == p.digest)
        })
    }

    #[test]
    fn only_the_order_of_writes_to_one_key_matters() {
        let first = digests([(1, "a"), (2, "b"), (1, ""), (1, "c")]);
        let commuted = digests([(2, "b"), (1, "a"), (1, "c")]);
        assert!(agree(&first, &commuted));
        assert_eq!(first.points().last(), commuted.points().last());
        assert!(agree(&first, &digests([(1, "a")])));
        assert!(!agree(&first, &digests([(1, "c"), (2, "b"), (1, "a")])));
    }

    #[test]
    fn an_early_swap_on_a_quiet_key_still_shows_at_the_end() {
        let busy = || (0..9000).map(|n| (1 + n % 3000, "x"));
        let first = digests([(0, "a"), (0, "b")].into_iter().chain(busy()));
        let swapped = digests([(0, "b"), (0, "a")].into_iter().chain(busy()));
        assert!(!agree(&first, &swapped));
    }

    #[test]
    fn the_sample_is_bounded_and_the_same_in_any_order() {
        let writes = || (0..MAX_KEYS as u32 + 9).map(|key| (key, "x"));
        let (up, down) = (digests(writes()), digests(writes().rev()));
        assert!(up.chains.keys.len() < MAX_KEYS);
        assert_eq!(up.points().last(), down.points().last());
    }
}
