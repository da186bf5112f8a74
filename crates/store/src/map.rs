//! The store as a hash table in memory.

mod snapshot;

use std::hash::{BuildHasher, Hasher};
use std::io;

use foldhash::fast::SeedableRandomState;
use hashbrown::HashTable;
use prefetch_index::prefetch_index;
use racs_consensus::{Packed, Packer, Pieces, StateMachine, codec};

use self::snapshot::Snapshot;
use crate::command::{GET, PUT, split};
use crate::small::Small;
use crate::{Bounded, Cas, Command, Outcome};

/// How many commands have their entries fetched from memory together.
const GROUP: usize = 64;
/// A table that grows moves all its entries at once. With many, each is small enough for that.
const TABLES: usize = 1024;

/// A map from bytes to bytes. Its snapshot, and each piece of one, is an encoded [`Packed`] of keys
/// and values in turn.
pub struct MapStore {
    tables: Box<[HashTable<Entry>; TABLES]>,
    hasher: SeedableRandomState,
    snapshots: Vec<Snapshot>,
}

impl Default for MapStore {
    fn default() -> Self {
        Self::with_hasher(SeedableRandomState::default())
    }
}

/// A table uses the lowest and the highest bits of a hash itself.
#[inline]
fn table_of(hash: u64) -> usize {
    (hash >> 32) as usize % TABLES
}

#[inline]
fn hash(state: &SeedableRandomState, key: &[u8]) -> u64 {
    let mut hasher = state.build_hasher();
    hasher.write(key);
    hasher.finish()
}

/// A key and its value, which never straddle two cache lines.
#[repr(align(32))]
struct Entry(Small, Small);

/// A key with its hash.
#[derive(Clone, Copy)]
struct Key<'a> {
    bytes: &'a [u8],
    hash: u64,
}

impl Key<'_> {
    #[inline]
    fn is_in(self) -> impl Fn(&Entry) -> bool {
        move |Entry(key, _)| key.equals(self.bytes)
    }
}

impl MapStore {
    /// A store whose snapshots have the same bytes in every run. It has no defence against keys
    /// that were chosen to collide.
    pub fn deterministic() -> Self {
        Self::with_hasher(SeedableRandomState::fixed())
    }

    fn with_hasher(hasher: SeedableRandomState) -> Self {
        Self {
            tables: Box::new([const { HashTable::new() }; TABLES]),
            hasher,
            snapshots: Vec::new(),
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.find(self.key(key))
    }

    /// Applies one command.
    #[inline]
    pub fn execute(&mut self, command: Command) -> Outcome<'_> {
        if !self.snapshots.is_empty() && !matches!(command, Command::Get(_)) {
            self.preserve(command.key());
        }
        self.execute_hashed(command, hash(&self.hasher, command.key()))
    }

    pub fn compare_and_set(&mut self, cas: Cas) -> Outcome<'_> {
        self.execute(match self.get(cas.key) == cas.from {
            true => Command::Put(cas.key, cas.to),
            false => Command::Get(cas.key),
        })
    }

    #[inline(always)]
    fn execute_hashed(&mut self, command: Command, hash: u64) -> Outcome<'_> {
        let key = |bytes| Key { bytes, hash };
        match command {
            Command::Get(bytes) => self
                .find(key(bytes))
                .map_or(Outcome::Missing, Outcome::Value),
            Command::Put(bytes, value) => {
                self.put(key(bytes), value);
                Outcome::Done
            }
            Command::Del(bytes) => Outcome::Integer(self.remove(key(bytes)).into()),
            Command::Exists(bytes) => Outcome::Integer(self.find(key(bytes)).is_some().into()),
            Command::Incr(bytes, amount) => self.increment(key(bytes), amount),
        }
    }

    #[inline]
    fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let hash = hash(&self.hasher, bytes);
        Key { bytes, hash }
    }

    #[inline]
    fn find(&self, key: Key) -> Option<&[u8]> {
        let found = self.tables[table_of(key.hash)].find(key.hash, key.is_in());
        found.map(|Entry(_, value)| value.get())
    }

    #[inline]
    fn put(&mut self, key: Key, value: &[u8]) {
        match self.tables[table_of(key.hash)].find_mut(key.hash, key.is_in()) {
            Some(Entry(_, old)) => old.set(value),
            None => self.insert(key, value),
        }
    }

    fn insert(&mut self, key: Key, value: &[u8]) {
        let entry = Entry(Small::new(key.bytes), Small::new(value));
        let rehash = |entry: &Entry| hash(&self.hasher, entry.0.get());
        self.tables[table_of(key.hash)].insert_unique(key.hash, entry, rehash);
    }

    fn remove(&mut self, key: Key) -> bool {
        let found = self.tables[table_of(key.hash)].find_entry(key.hash, key.is_in());
        found.map(|entry| drop(entry.remove())).is_ok()
    }

    /// Follows Redis, down to its messages, so that the two stores give the same results.
    fn increment(&mut self, key: Key, amount: i64) -> Outcome<'static> {
        let text = self.find(key).unwrap_or(b"0");
        let number = str::from_utf8(text).ok().and_then(|t| t.parse().ok());
        let Some(old) = number.filter(|n: &i64| n.to_string().as_bytes() == text) else {
            return Outcome::Error("value is not an integer or out of range");
        };
        let Some(new) = old.checked_add(amount) else {
            return Outcome::Error("increment or decrement would overflow");
        };
        self.put(key, new.to_string().as_bytes());
        Outcome::Integer(new)
    }

    /// Starts to fetch a command's entry into the cache, and returns its key's hash. No branch
    /// depends on the entry, so the processor waits for many at once.
    #[inline(always)]
    pub(crate) fn prefetch(&self, command: &[u8]) -> u64 {
        let key = split(command).map_or(&[][..], |(_, key, _)| key);
        let hash = hash(&self.hasher, key);
        if let Some(entry) = self.tables[table_of(hash)].find(hash, |_| true) {
            prefetch_index(std::slice::from_ref(entry), 0);
        }
        hash
    }

    /// Reads and overwrites of a key that exists stay in the caller's loop.
    #[inline(always)]
    fn apply_hashed(&mut self, command: &[u8], hash: u64, results: &mut Packer) {
        if let Some((operation @ (GET | PUT), bytes, new)) = split(command)
            && let Some(Entry(_, value)) =
                self.tables[table_of(hash)].find_mut(hash, Key { bytes, hash }.is_in())
        {
            if operation == GET {
                Outcome::Value(value.get()).push(results);
            } else {
                value.set(new);
                Outcome::Done.push(results);
            }
        } else {
            self.apply_other(command, hash, results);
        }
    }

    #[inline(never)]
    fn apply_other(&mut self, command: &[u8], hash: u64, results: &mut Packer) {
        if let Some(bounded) = Bounded::decode(command) {
            return bounded.apply(self, results);
        }
        match Command::decode(command) {
            Some(command) => self.execute_hashed(command, hash).push(results),
            None => Cas::decode(command)
                .map_or(Outcome::MALFORMED, |cas| self.compare_and_set(cas))
                .push(results),
        }
    }
}

impl StateMachine for MapStore {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        if !self.snapshots.is_empty() {
            let writes = commands.iter().map(crate::access).filter(|a| a.writes);
            writes.for_each(|access| self.preserve(access.key));
        }
        let (mut ahead, mut behind) = (commands.iter(), commands.iter());
        let mut hashes = [0; GROUP];
        for _ in 0..commands.len().div_ceil(GROUP) {
            for (hash, command) in hashes.iter_mut().zip(&mut ahead) {
                *hash = self.prefetch(command);
            }
            for (hash, command) in hashes.iter().zip(&mut behind) {
                self.apply_hashed(command, *hash, results);
            }
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        let entries = self.tables.iter().flatten();
        let items = entries.flat_map(|Entry(key, value)| [key.get(), value.get()]);
        Ok(codec::encode(&items.collect::<Packed>()).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.tables.iter_mut().for_each(HashTable::clear);
        self.add_piece(snapshot)
    }

    fn begin_snapshot(&mut self, number: u64) -> io::Result<bool> {
        self.snapshots.push(Snapshot::new(number));
        Ok(true)
    }

    fn next_piece(&mut self, number: u64, size: usize) -> io::Result<Option<Vec<u8>>> {
        Ok(self.take_piece(number, size))
    }

    fn restore_pieces(&mut self, mut pieces: Pieces) -> io::Result<()> {
        self.tables.iter_mut().for_each(HashTable::clear);
        (&mut pieces).try_for_each(|piece| self.add_piece(&piece?))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_batch_gives_what_its_commands_give_one_by_one(
            commands in vec(vec(prop_oneof![Just(0), Just(0x21), Just(0x40), any::<u8>()], 0..4), 0..3 * GROUP),
        ) {
            let (mut single, mut expected) = (MapStore::default(), Packer::default());
            for bytes in &commands {
                match (Command::decode(bytes), Cas::decode(bytes)) {
                    (Some(command), _) => single.execute(command),
                    (_, Some(cas)) => single.compare_and_set(cas),
                    _ => Outcome::MALFORMED,
                }
                .push(&mut expected);
            }
            let mut results = Packer::default();
            MapStore::default().apply(&Packed::from_iter(&commands), &mut results).unwrap();
            prop_assert_eq!(results.finish(), expected.finish());
        }

        #[test]
        fn it_behaves_as_a_map_across_a_snapshot(
            steps in vec((0usize..20, proptest::option::of(vec(any::<u8>(), 0..20))), 0..60),
        ) {
            let (mut store, mut model) = (MapStore::default(), BTreeMap::new());
            for (length, value) in steps {
                let key = vec![7; length];
                if let Some(value) = value {
                    prop_assert_eq!(store.execute(Command::Put(&key, &value)), Outcome::Done);
                    model.insert(key, value);
                } else {
                    let removed = Outcome::Integer(model.remove(&key).is_some().into());
                    prop_assert_eq!(store.execute(Command::Del(&key)), removed);
                }
            }
            let mut copy = MapStore::default();
            copy.execute(Command::Put(b"", b"replaced"));
            copy.restore(&store.snapshot().unwrap()).unwrap();
            for key in (0..20).map(|length| vec![7; length]) {
                prop_assert_eq!(copy.get(&key), model.get(&key).map(Vec::as_slice));
            }
        }
    }

    #[test]
    fn a_compare_and_set_swaps_or_says_what_it_found() {
        let mut store = MapStore::default();
        for (from, to, outcome) in [
            (Some(&b""[..]), b"a", Outcome::Missing),
            (None, b"b", Outcome::Done),
            (None, b"c", Outcome::Value(b"b")),
            (Some(b"b"), b"d", Outcome::Done),
            (Some(b"b"), b"e", Outcome::Value(b"d")),
        ] {
            assert_eq!(store.compare_and_set(Cas::new(b"k", from, to)), outcome);
        }
    }

    #[test]
    fn incr_counts_only_plain_decimal_numbers() {
        let mut store = MapStore::default();
        assert_eq!(store.execute(Command::Incr(b"n", 1)), Outcome::Integer(1));
        assert_eq!(store.execute(Command::Incr(b"n", 1)), Outcome::Integer(2));
        for text in ["+1", "01", "", "x", "9223372036854775807"] {
            store.execute(Command::Put(b"n", text.as_bytes()));
            let outcome = store.execute(Command::Incr(b"n", 1));
            assert!(matches!(outcome, Outcome::Error(_)), "{text}");
            assert_eq!(store.get(b"n"), Some(text.as_bytes()));
        }
    }
}
