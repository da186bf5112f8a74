//! The store as a hash table in memory.

use std::hash::{BuildHasher, Hasher};
use std::io;

use foldhash::fast::SeedableRandomState;
use hashbrown::HashTable;
use racs_consensus::{Packed, Packer, StateMachine, codec};

use crate::small::Small;
use crate::{Command, Outcome};

/// A map from bytes to bytes. Its snapshot is an encoded [`Packed`] of keys and values in turn.
#[derive(Default)]
pub struct MapStore {
    table: HashTable<(Small, Small)>,
    hasher: SeedableRandomState,
}

#[inline]
fn hash(state: &SeedableRandomState, key: &[u8]) -> u64 {
    let mut hasher = state.build_hasher();
    hasher.write(key);
    hasher.finish()
}

impl MapStore {
    /// A store whose snapshots have the same bytes in every run. It has no defence against keys
    /// that were chosen to collide.
    pub fn deterministic() -> Self {
        Self {
            table: HashTable::new(),
            hasher: SeedableRandomState::fixed(),
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = hash(&self.hasher, key);
        let found = self.table.find(hash, |entry| entry.0.get() == key);
        found.map(|(_, value)| value.get())
    }

    /// Applies one command.
    #[inline]
    pub fn execute(&mut self, command: Command) -> Outcome<'_> {
        match command {
            Command::Get(key) => self.get(key).map_or(Outcome::Missing, Outcome::Value),
            Command::Put(key, value) => {
                self.put(key, value);
                Outcome::Done
            }
            Command::Del(key) => Outcome::Integer(self.remove(key).into()),
            Command::Exists(key) => Outcome::Integer(self.get(key).is_some().into()),
            Command::Incr(key, amount) => self.increment(key, amount),
        }
    }

    #[inline]
    fn put(&mut self, key: &[u8], value: &[u8]) {
        let hashed = hash(&self.hasher, key);
        match self.table.find_mut(hashed, |entry| entry.0.get() == key) {
            Some((_, old)) => old.set(value),
            None => {
                let entry = (Small::new(key), Small::new(value));
                let rehash = |entry: &(Small, Small)| hash(&self.hasher, entry.0.get());
                self.table.insert_unique(hashed, entry, rehash);
            }
        }
    }

    fn remove(&mut self, key: &[u8]) -> bool {
        let hash = hash(&self.hasher, key);
        let found = self.table.find_entry(hash, |entry| entry.0.get() == key);
        found.map(|entry| drop(entry.remove())).is_ok()
    }

    /// Follows Redis, down to its messages, so that the two stores give the same results.
    fn increment(&mut self, key: &[u8], amount: i64) -> Outcome<'static> {
        let text = self.get(key).unwrap_or(b"0");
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
}

impl StateMachine for MapStore {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for bytes in commands.iter() {
            match Command::decode(bytes) {
                Some(command) => self.execute(command).push(results),
                None => Outcome::MALFORMED.push(results),
            }
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        let items = self.table.iter().flat_map(|(k, v)| [k.get(), v.get()]);
        Ok(codec::encode(&items.collect::<Packed>()).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        let packed: Packed = codec::decode(snapshot).map_err(io::Error::other)?;
        self.table.clear();
        let mut items = packed.iter();
        while let (Some(key), Some(value)) = (items.next(), items.next()) {
            self.put(key, value);
        }
        Ok(())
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
