//! Halts a run before it takes more memory than there is. A failed allocation would end the process.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use racs_consensus::{Packed, Packer, Pieces, StateMachine};

use crate::footprint::Footprint;
use crate::replica::Halt;
use crate::world::World;

/// A step takes a few megabytes at most, unless a store makes or installs a whole snapshot.
const STEPS_BETWEEN_LOOKS: u32 = 16;
/// What a byte of a snapshot takes in a store, with the smallest keys and values.
const RESTORED_BYTE: f64 = 4.0;
const NO_ROOM: &str = "the simulation ran out of memory";

/// Says whether the process can take so many more bytes.
pub type Room = Box<dyn Fn(u64) -> bool>;

pub(crate) struct Guard {
    /// `None` if there is no bound.
    room: Option<Room>,
    footprint: Footprint,
    steps: Cell<u32>,
}

impl Guard {
    pub fn new(footprint: Footprint, room: Option<Room>) -> Rc<Self> {
        Rc::new(Self {
            room,
            footprint,
            steps: Cell::new(0),
        })
    }

    /// As [`World::run_until`], while there is room left to check the history.
    pub fn run_until(&self, world: &mut World, limit: Duration) -> Result<(), Halt> {
        if self.room.is_none() {
            return world.run_until(limit);
        }
        while world.step(limit)?.is_some() {
            self.steps.set((self.steps.get() + 1) % STEPS_BETWEEN_LOOKS);
            if self.steps.get() == 0 {
                let check = self.footprint.check(world.commands_made());
                self.ask(check).map_err(|_| Halt(NO_ROOM.into()))?;
            }
        }
        Ok(())
    }

    pub fn ask_for_stores(&self) -> Result<(), Halt> {
        (self.ask(self.footprint.stores())).map_err(|_| Halt(NO_ROOM.into()))
    }

    /// A store that asks before it takes much at once.
    pub fn store(self: &Rc<Self>, store: Box<dyn StateMachine>) -> Box<dyn StateMachine> {
        Box::new(Guarded {
            store,
            guard: self.clone(),
            applied: 0,
        })
    }

    fn ask(&self, bytes: f64) -> io::Result<()> {
        match self.room.as_ref().is_none_or(|room| room(bytes as u64)) {
            true => Ok(()),
            false => Err(io::Error::other(NO_ROOM)),
        }
    }
}

struct Guarded {
    store: Box<dyn StateMachine>,
    guard: Rc<Guard>,
    applied: u64,
}

impl StateMachine for Guarded {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        self.applied += commands.len() as u64;
        self.store.apply(commands, results)
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        self.guard
            .ask(self.guard.footprint.whole_snapshot(self.applied))?;
        self.store.snapshot()
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.guard.ask(RESTORED_BYTE * snapshot.len() as f64)?;
        self.store.restore(snapshot)
    }

    fn begin_snapshot(&mut self, number: u64) -> io::Result<bool> {
        self.store.begin_snapshot(number)
    }

    fn next_piece(&mut self, number: u64, size: usize) -> io::Result<Option<Vec<u8>>> {
        self.guard.ask(size as f64)?;
        self.store.next_piece(number, size)
    }

    fn restore_pieces(&mut self, pieces: Pieces) -> io::Result<()> {
        let ask = |piece: &Bytes| self.guard.ask(RESTORED_BYTE * piece.len() as f64);
        let mut pieces = pieces.map(|piece| piece.and_then(|piece| ask(&piece).map(|()| piece)));
        self.store.restore_pieces(&mut pieces)
    }
}
