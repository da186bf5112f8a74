//! Which instances used which keys lately. Keys are known by their hashes: a collision only adds
//! a conflict, and the same one at every replica.

use std::hash::BuildHasher;
use std::hint::select_unpredictable;

use foldhash::fast::RandomState;
use hashbrown::{HashMap, HashTable};
use prefetch_index::prefetch_index;
use xxhash_rust::xxh3::xxh3_64;

use super::contended::Contended;
use super::instance::{Cut, Id, Proposal, Row};
use crate::prefetch::GROUP;
use crate::{Access, Config};

/// The index is swept once it has twice the uses that the last sweep left, and this many more.
const SWEEP_SLACK: usize = 4096;

pub struct Conflicts {
    access: fn(&[u8]) -> Access<'_>,
    /// Instances that the index may have dropped. They count as conflicting with everything.
    floor: Cut,
    /// By the key alone, so that one look-up finds all its rows.
    uses: HashTable<Use>,
    hasher: RandomState,
    sweep_at: usize,
    contended: Contended,
}

/// The last instances of one row that wrote a key and that touched it.
#[repr(align(32))]
struct Use {
    key: u64,
    row: Row,
    wrote: u64,
    touched: u64,
}

impl Conflicts {
    pub fn new(config: &Config) -> Self {
        Self {
            access: config.access,
            floor: Cut::empty(config.replicas),
            uses: HashTable::new(),
            hasher: RandomState::default(),
            sweep_at: SWEEP_SLACK,
            contended: Contended::default(),
        }
    }

    /// The hash of a command's key, and whether it writes.
    #[inline]
    fn key(&self, command: &[u8]) -> (u64, bool) {
        let access = (self.access)(command);
        (xxh3_64(access.key), access.writes)
    }

    /// Whether two replicas have had conflicting commands on this one's key at the same time.
    pub fn is_contended(&self, command: &[u8]) -> bool {
        let (key, _) = self.key(command);
        self.contended.contains(key)
    }

    /// Notes an instance's keys, and adds to `deps` all noted instances of other rows that
    /// conflict with it.
    pub fn add(&mut self, id: Id, proposal: &Proposal, deps: &mut Cut) {
        deps.unite(&self.floor);
        let mut group = [(0, false); GROUP];
        for piece in &proposal.pieces {
            let mut commands = piece.batch.commands.iter();
            for first in (0..piece.batch.commands.len()).step_by(GROUP) {
                let group = &mut group[..GROUP.min(piece.batch.commands.len() - first)];
                for (used, command) in group.iter_mut().zip(&mut commands) {
                    *used = self.key(command);
                }
                // With all hashed first, their cache misses overlap.
                for (key, _) in &*group {
                    if let Some(one) = self.uses.find(self.hasher.hash_one(key), |_| true) {
                        prefetch_index(std::slice::from_ref(one), 0);
                    }
                }
                for &(key, writes) in &*group {
                    self.add_use(id, key, writes, deps);
                }
            }
        }
    }

    #[inline]
    fn add_use(&mut self, id: Id, key: u64, writes: bool, deps: &mut Cut) {
        let (hash, wrote) = (self.hasher.hash_one(key), u64::from(writes) * id.index);
        let mut is_noted = false;
        for one in self.uses.iter_hash_mut(hash).filter(|one| one.key == key) {
            if one.row == id.row {
                (one.touched, one.wrote) = (one.touched.max(id.index), one.wrote.max(wrote));
                is_noted = true;
                continue;
            }
            let last = (one.row).at(select_unpredictable(writes, one.touched, one.wrote));
            deps.add(last);
            if one.row.owner() != id.row.owner() && !self.floor.contains(last) {
                self.contended.insert(key);
            }
        }
        if !is_noted {
            let (row, touched) = (id.row, id.index);
            let new = Use {
                key,
                row,
                wrote,
                touched,
            };
            (self.uses).insert_unique(hash, new, |one| self.hasher.hash_one(one.key));
        }
    }

    /// Lets the index drop these instances.
    pub fn raise_floor(&mut self, cut: &Cut) {
        self.floor.unite(cut);
        if self.uses.len() >= self.sweep_at {
            self.uses.retain(|one| one.touched > self.floor[one.row]);
            self.sweep_at = 2 * self.uses.len() + SWEEP_SLACK;
            // One backlog would otherwise leave the index too large for the cache.
            (self.uses).shrink_to(self.sweep_at, |one| self.hasher.hash_one(one.key));
        }
    }

    /// A test for whether another proposal really conflicts with this one. `add` may name more.
    pub fn exact(&self, proposal: &Proposal) -> impl Fn(&Proposal) -> bool {
        let mut written: HashMap<u64, bool, RandomState> = HashMap::default();
        for (key, writes) in proposal.commands().map(|command| self.key(command)) {
            *written.entry(key).or_default() |= writes;
        }
        let epoch = proposal.epoch;
        move |other| {
            let mut keys = other.commands().map(|command| self.key(command));
            epoch.0.abs_diff(other.epoch.0) >= 2
                || keys.any(|(key, writes)| written.get(&key).is_some_and(|w| *w || writes))
        }
    }
}
