//! Gives out the map as it was at one moment, while it goes on changing.
//!
//! A snapshot goes through the tables in order. A key that is about to change in a table that it
//! has not reached goes into the very next piece, so only the key need be remembered.

use std::collections::{BTreeMap, HashSet};
use std::io;

use racs_consensus::{Packed, Packer, codec};

use super::{Entry, MapStore, TABLES, table_of};

pub(super) struct Snapshot {
    number: u64,
    next_table: usize,
    piece: Packer,
    /// By table, the keys that have been given out already or were absent.
    changed: BTreeMap<usize, HashSet<Box<[u8]>>>,
}

impl Snapshot {
    pub fn new(number: u64) -> Self {
        Self {
            number,
            next_table: 0,
            piece: Packer::default(),
            changed: BTreeMap::new(),
        }
    }

    fn add(&mut self, Entry(key, value): &Entry) {
        self.piece.push(key.get());
        self.piece.push(value.get());
    }
}

impl MapStore {
    /// Must come before any change to the key.
    #[cold]
    pub(super) fn preserve(&mut self, key: &[u8]) {
        let key = self.key(key);
        let table = table_of(key.hash);
        for snapshot in self.snapshots.iter_mut().filter(|s| s.next_table <= table) {
            if (snapshot.changed.entry(table).or_default()).insert(key.bytes.into())
                && let Some(entry) = self.tables[table].find(key.hash, key.is_in())
            {
                snapshot.add(entry);
            }
        }
    }

    pub(super) fn take_piece(&mut self, number: u64, size: usize) -> Option<Vec<u8>> {
        let place = self.snapshots.iter().position(|s| s.number == number)?;
        let snapshot = &mut self.snapshots[place];
        let full = snapshot.piece.size() + size;
        while snapshot.piece.size() < full && snapshot.next_table < TABLES {
            let changed = snapshot.changed.remove(&snapshot.next_table);
            for entry in &self.tables[snapshot.next_table] {
                if changed
                    .as_ref()
                    .is_none_or(|keys| !keys.contains(entry.0.get()))
                {
                    snapshot.add(entry);
                }
            }
            snapshot.next_table += 1;
        }
        if snapshot.piece.is_empty() {
            self.snapshots.remove(place);
            return None;
        }
        Some(codec::encode(&snapshot.piece.finish()).into())
    }

    pub(super) fn add_piece(&mut self, piece: &[u8]) -> io::Result<()> {
        let packed: Packed = codec::decode(piece).map_err(io::Error::other)?;
        let mut items = packed.iter();
        while let (Some(key), Some(value)) = (items.next(), items.next()) {
            self.put(self.key(key), value);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use racs_consensus::StateMachine;

    use super::*;
    use crate::Command;

    fn change(store: &mut MapStore, (key, value): (u8, u8)) {
        let (key, text, mut bytes) = ([key], value.to_string(), Vec::new());
        let command = match value % 4 {
            0 => Command::Del(&key),
            1 => Command::Incr(&key, 1),
            _ => Command::Put(&key, text.as_bytes()),
        };
        command.encode(&mut bytes);
        match value < 128 {
            true => drop(store.execute(command)),
            false => (store.apply(&Packed::from_iter([bytes]), &mut Packer::default())).unwrap(),
        }
    }

    fn contents(store: &MapStore) -> Vec<Option<Vec<u8>>> {
        (0..40)
            .map(|key| store.get(&[key]).map(Vec::from))
            .collect()
    }

    proptest! {
        #[test]
        fn two_snapshots_each_hold_the_moment_at_which_they_began(
            changes in vec((0..40u8, any::<u8>()), 200), starts in [0..100usize, 0..100usize],
        ) {
            let (mut store, mut taken) = (MapStore::deterministic(), Vec::new());
            for (step, one) in changes.into_iter().enumerate() {
                for _ in starts.iter().filter(|start| **start == step) {
                    store.begin_snapshot(taken.len() as u64).unwrap();
                    taken.push((contents(&store), Vec::new()));
                }
                change(&mut store, one);
                for (number, (_, pieces)) in (0..).zip(&mut taken) {
                    pieces.extend(store.next_piece(number, 1).unwrap());
                }
            }
            prop_assert!(store.snapshots.is_empty());
            for (expected, pieces) in taken {
                store.restore_pieces(&mut pieces.into_iter().map(|piece| Ok(piece.into()))).unwrap();
                prop_assert_eq!(contents(&store), expected);
            }
        }
    }
}
