//! Halts a run before it takes more memory than there is. A failed allocation would end the process.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use racs_consensus::{Packed, Packer, StateMachine};

use crate::footprint::Footprint;
use crate::replica::Halt;
use crate::world::World;

/// A step takes a few megabytes at most, unless it is one of a store's leaps.
const STEPS_BETWEEN_LOOKS: u32 = 16;
const NO_ROOM: &str = "the simulation ran out of memory";

/// Says whether the process can take so many more bytes.
pub type Room = Box<dyn Fn(u64) -> bool>;

pub(crate) struct Guard {
    /// `None` if there is no bound.
    room: Option<Room>,
    footprint: Footprint,
    /// The most commands that a store has applied, as of the last look.
    applied: Cell<u64>,
    steps: Cell<u32>,
}

impl Guard {
    pub fn new(footprint: Footprint, room: Option<Room>) -> Rc<Self> {
        Rc::new(Self {
            room,
            footprint,
            applied: Cell::new(0),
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

    /// A store that asks before it takes much at once.
    pub fn store(self: &Rc<Self>, store: Box<dyn StateMachine>) -> Box<dyn StateMachine> {
        Box::new(Guarded {
            store,
            guard: self.clone(),
            applied: 0,
            next_look: 0,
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
    next_look: u64,
}

impl StateMachine for Guarded {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        let guard = &self.guard;
        self.applied += commands.len() as u64;
        if self.applied > self.next_look {
            self.next_look = self.applied + self.applied / 32;
            guard.applied.set(guard.applied.get().max(self.applied));
            guard.ask(guard.footprint.leaps(self.applied).0)?;
        }
        self.store.apply(commands, results)
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        self.guard.ask(self.guard.footprint.leaps(self.applied).1)?;
        self.store.snapshot()
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.applied = self.guard.applied.get();
        let (table, _) = self.guard.footprint.leaps(self.applied);
        self.guard.ask(2.0 * (table + snapshot.len() as f64))?;
        self.store.restore(snapshot)
    }
}
