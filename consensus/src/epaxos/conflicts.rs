//! Which instances used which keys lately. Keys are known by their hashes: a collision only adds
//! a conflict, and the same one at every replica.

use foldhash::fast::RandomState;
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use xxhash_rust::xxh3::xxh3_64;

use super::contended::Contended;
use super::instance::{Cut, Id, Proposal, Row};
use crate::prefetch::{GROUP, prefetch};
use crate::{Access, Config};

/// The index is swept once it has twice the keys that the last sweep left, and this many more.
const SWEEP_SLACK: usize = 4096;

pub struct Conflicts {
    access: fn(&[u8]) -> Access<'_>,
    /// Instances that the index may have dropped. They count as conflicting with everything.
    floor: Cut,
    keys: HashMap<u64, Use, RandomState>,
    sweep_at: usize,
    contended: Contended,
    /// One proposal's keys. With all hashed first, their cache misses overlap.
    scratch: Vec<(u64, bool)>,
}

/// The last instances of one row that wrote a key and that touched it, and then other rows'.
struct Use {
    row: Row,
    wrote: u64,
    touched: u64,
    next: Option<Box<Use>>,
}

impl Use {
    fn new(id: Id, writes: bool) -> Self {
        Self {
            row: id.row,
            wrote: if writes { id.index } else { 0 },
            touched: id.index,
            next: None,
        }
    }

    fn all(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |one| one.next.as_deref())
    }

    /// Notes a use in its row's entry, or else in one that has sunk below the floor.
    #[inline]
    fn note(&mut self, id: Id, writes: bool, floor: &Cut) {
        let has_row = self.all().any(|one| one.row == id.row);
        let mut one = self;
        loop {
            if one.row == id.row || (!has_row && one.touched <= floor[one.row]) {
                break;
            }
            one = one.next.get_or_insert_with(|| Self::new(id, writes).into());
        }
        if one.row != id.row {
            (one.row, one.wrote, one.touched) = (id.row, 0, 0);
        }
        one.touched = one.touched.max(id.index);
        if writes {
            one.wrote = one.wrote.max(id.index);
        }
    }
}

impl Conflicts {
    pub fn new(config: &Config) -> Self {
        Self {
            access: config.access,
            floor: Cut::empty(config.replicas),
            keys: HashMap::default(),
            sweep_at: SWEEP_SLACK,
            contended: Contended::default(),
            scratch: Vec::new(),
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

    /// Notes an instance's keys, and adds to `deps` all noted instances that conflict with it.
    pub fn add(&mut self, id: Id, proposal: &Proposal, deps: &mut Cut) {
        deps.unite(&self.floor);
        let mut keys = std::mem::take(&mut self.scratch);
        (proposal.commands()).for_each(|command| keys.push(self.key(command)));
        for group in keys.chunks(GROUP) {
            group.iter().for_each(|&(key, _)| prefetch(&self.keys, key));
            for &(key, writes) in group {
                self.add_use(id, key, writes, deps);
            }
        }
        keys.clear();
        self.scratch = keys;
    }

    #[inline]
    fn add_use(&mut self, id: Id, key: u64, writes: bool, deps: &mut Cut) {
        let uses = match self.keys.entry(key) {
            Entry::Occupied(uses) => uses.into_mut(),
            Entry::Vacant(place) => {
                place.insert(Use::new(id, writes));
                return;
            }
        };
        for one in uses.all() {
            let last = one.row.at(if writes { one.touched } else { one.wrote });
            deps.add(last);
            if one.row.owner() != id.row.owner() && !self.floor.contains(last) {
                self.contended.insert(key);
            }
        }
        uses.note(id, writes, &self.floor);
    }

    /// Lets the index drop these instances.
    pub fn raise_floor(&mut self, cut: &Cut) {
        self.floor.unite(cut);
        if self.keys.len() >= self.sweep_at {
            let above = |one: &Use| one.touched > self.floor[one.row];
            self.keys.retain(|_, uses| uses.all().any(above));
            self.sweep_at = 2 * self.keys.len() + SWEEP_SLACK;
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
