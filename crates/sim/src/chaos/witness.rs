//! Watches every command that any replica applies, and trusts nothing of the protocol's.
//!
//! No two commands of a run have the same bytes. So the first replica to reach a position decides
//! what stands there, and one comparison shows both a fork and a command that is applied twice.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::rc::Rc;

use bytes::Bytes;
use racs_consensus::{Order, Packed, Packer, Pieces, StateMachine, codec};
use racs_store::{Cas, Command};

use super::failure::{Check, FailedCheck};

/// A command's key and value, as the numbers that the client wrote.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Name {
    writes: bool,
    key: u64,
    value: u64,
}

/// A place in the one log, or among the writes to one key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Place {
    key: Option<u64>,
    position: u64,
}

/// What the cluster as a whole has applied.
pub(super) struct Ledger {
    order: Order,
    /// Reads then have no place, and may be run again.
    reads_bypass: bool,
    commands: HashMap<Place, (Name, usize)>,
    places: HashMap<Name, Place>,
    /// How many places each replica has been through.
    progress: Vec<u64>,
    /// The first thing that went wrong.
    pub violation: Option<FailedCheck>,
}

impl Ledger {
    pub fn new(order: Order, reads_bypass: bool, replicas: usize) -> Self {
        Self {
            order,
            reads_bypass,
            commands: HashMap::new(),
            places: HashMap::new(),
            progress: vec![0; replicas],
            violation: None,
        }
    }

    /// How many commands any replica has applied.
    pub fn applied(&self) -> u64 {
        self.places.len() as u64
    }

    /// How many commands a replica lacks that all must apply.
    pub fn lag(&self, replica: usize) -> u64 {
        self.commands.len() as u64 - self.progress[replica]
    }

    fn record(&mut self, replica: usize, name: Name, positions: &mut Positions) {
        let key = (self.order == Order::ByKey).then_some(name.key);
        let position = positions.entry(key).or_default();
        let place = Place {
            key,
            position: *position,
        };
        if self.reads_bypass && !name.writes {
            self.places.insert(name, place);
            return;
        }
        // Reads of one key commute, so they share the place of the next write.
        if name.writes || key.is_none() {
            *position += 1;
            self.progress[replica] += 1;
            let (first, by) = *self.commands.entry(place).or_insert((name, replica));
            if first != name {
                self.violation
                    .get_or_insert(Check::Agreement.failed(format!(
                        "replicas disagree at {place}: {by} applied {first}, and {replica} {name}"
                    )));
            }
        }
        let first = *self.places.entry(name).or_insert(place);
        if first != place {
            self.violation
                .get_or_insert(Check::ExactlyOnce.failed(format!(
                    "{name} was applied at {first}, and by replica {replica} again at {place}"
                )));
        }
    }
}

type Positions = BTreeMap<Option<u64>, u64>;

/// A store that reports to the ledger. Its positions travel in its snapshots.
pub(super) struct Witness {
    replica: usize,
    store: Box<dyn StateMachine>,
    positions: Positions,
    /// The positions of each snapshot that has given no piece yet.
    first_pieces: BTreeMap<u64, Bytes>,
    ledger: Rc<RefCell<Ledger>>,
}

impl Witness {
    pub fn new(replica: usize, store: Box<dyn StateMachine>, ledger: Rc<RefCell<Ledger>>) -> Self {
        ledger.borrow_mut().progress[replica] = 0;
        Self {
            replica,
            store,
            positions: Positions::new(),
            first_pieces: BTreeMap::new(),
            ledger,
        }
    }
}

impl StateMachine for Witness {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter() {
            let name = Name::of(command).ok_or_else(|| io::Error::other("a damaged command"))?;
            (self.ledger.borrow_mut()).record(self.replica, name, &mut self.positions);
        }
        self.store.apply(commands, results)
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(codec::encode(&(&self.positions, Bytes::from(self.store.snapshot()?))).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.restore_pieces(&mut std::iter::once(Ok(Bytes::copy_from_slice(snapshot))))
    }

    fn begin_snapshot(&mut self, number: u64) -> io::Result<bool> {
        let streams = self.store.begin_snapshot(number)?;
        let first = streams.then(|| (number, codec::encode(&(&self.positions, Bytes::new()))));
        self.first_pieces.extend(first);
        Ok(streams)
    }

    fn next_piece(&mut self, number: u64, size: usize) -> io::Result<Option<Vec<u8>>> {
        match self.first_pieces.remove(&number) {
            Some(first) => Ok(Some(first.into())),
            None => self.store.next_piece(number, size),
        }
    }

    fn restore_pieces(&mut self, pieces: Pieces) -> io::Result<()> {
        let first = pieces.next().transpose()?.unwrap_or_default();
        let whole: Bytes;
        (self.positions, whole) = codec::decode(&first).map_err(io::Error::other)?;
        self.ledger.borrow_mut().progress[self.replica] = self.positions.values().sum();
        match whole.is_empty() {
            true => self.store.restore_pieces(pieces),
            false => self.store.restore(&whole),
        }
    }
}

impl Name {
    fn of(bytes: &[u8]) -> Option<Self> {
        let (writes, key, value) = match Command::decode(bytes) {
            Some(Command::Put(key, value)) => (true, key, value),
            Some(read) => {
                // A read's padding holds its number too, and begins where the key ends.
                let value_at = read.key().as_ptr_range().end.addr() - bytes.as_ptr().addr();
                (false, read.key(), &bytes[value_at..])
            }
            None => Cas::decode(bytes).map(|cas| (true, cas.key, cas.to))?,
        };
        Some(Self {
            writes,
            key: u64::from_le_bytes(key.try_into().ok()?),
            value: u64::from_le_bytes(*value.first_chunk()?),
        })
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.writes {
            true => write!(f, "put({}, {})", self.key, self.value),
            false => write!(f, "get({}) number {}", self.key, self.value),
        }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "position {}", self.position)?;
        self.key.map_or(Ok(()), |key| write!(f, " of key {key}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each replica applies puts, given by key and value.
    fn violation(order: Order, replicas: &[&[(u64, u64)]]) -> Option<String> {
        let mut ledger = Ledger::new(order, false, replicas.len());
        for (replica, puts) in replicas.iter().enumerate() {
            let (mut positions, writes) = (Positions::new(), true);
            for &(key, value) in *puts {
                ledger.record(replica, Name { writes, key, value }, &mut positions);
            }
        }
        let (check, failure) = ledger.violation?;
        Some(format!("{}: {failure}", check.name()))
    }

    #[test]
    fn a_fork_and_a_second_application_are_found() {
        let swapped: [&[_]; 2] = [&[(1, 1), (2, 2)], &[(2, 2), (1, 1)]];
        assert!(
            violation(Order::Total, &swapped)
                .unwrap()
                .starts_with("agreement: is unsafe: replicas disagree")
        );
        assert_eq!(violation(Order::ByKey, &swapped), None);
        for order in [Order::Total, Order::ByKey] {
            let twice = violation(order, &[&[(1, 1), (1, 2), (1, 1)]]);
            let twice = twice.unwrap();
            assert!(twice.starts_with("exactly once") && twice.contains("again at position 2"));
        }
    }
}
