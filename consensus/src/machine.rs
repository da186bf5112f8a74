//! The state that a cluster replicates.

use std::io;

use crate::{Packed, Packer};

/// Deterministic state. An error from any method stops the replica.
pub trait StateMachine {
    /// Applies the commands in order, and pushes one result for each. A command that makes no
    /// sense must get a result that says so: it reaches every replica, so it must not be an error.
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()>;

    /// Names the commands of the very next calls to `apply`, so that a machine behind a socket can
    /// send them all at once. `apply` may also come without this.
    fn expect(&mut self, _upcoming: &mut dyn Iterator<Item = &Packed>) -> io::Result<()> {
        Ok(())
    }

    /// The whole state.
    fn snapshot(&mut self) -> io::Result<Vec<u8>>;

    /// Replaces the whole state with a snapshot from any replica.
    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()>;
}

impl<S: StateMachine + ?Sized> StateMachine for Box<S> {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        (**self).apply(commands, results)
    }

    fn expect(&mut self, upcoming: &mut dyn Iterator<Item = &Packed>) -> io::Result<()> {
        (**self).expect(upcoming)
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        (**self).snapshot()
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        (**self).restore(snapshot)
    }
}

/// What a command touches, for protocols that order only conflicting commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access<'a> {
    pub key: &'a [u8],
    pub writes: bool,
    /// The command's result, if it does not depend on the state.
    pub known_result: Option<&'static [u8]>,
}

impl Access<'_> {
    /// Makes every command conflict with every other, which is safe for any state machine.
    pub fn everything(_command: &[u8]) -> Access<'_> {
        Access {
            key: &[],
            writes: true,
            known_result: None,
        }
    }
}
