//! The state that a cluster replicates.

use std::io;

use bytes::Bytes;

use crate::{Packed, Packer};

/// The pieces of a snapshot, in order.
pub type Pieces<'a> = &'a mut dyn Iterator<Item = io::Result<Bytes>>;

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

    /// Begins a snapshot of the state as it is now, which `next_piece` gives out while further
    /// commands are applied. Two may be under way, each with its `number`.
    ///
    /// A small state needs none of this. After `false`, its `snapshot` is the only piece.
    fn begin_snapshot(&mut self, _number: u64) -> io::Result<bool> {
        Ok(false)
    }

    /// About `size` more bytes of that snapshot, or `None` at its end.
    fn next_piece(&mut self, _number: u64, _size: usize) -> io::Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Replaces the whole state with the pieces from any replica. No snapshot is under way.
    fn restore_pieces(&mut self, pieces: Pieces) -> io::Result<()> {
        match &pieces.collect::<io::Result<Vec<_>>>()?[..] {
            [whole] => self.restore(whole),
            pieces => self.restore(&pieces.concat()),
        }
    }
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

    fn begin_snapshot(&mut self, number: u64) -> io::Result<bool> {
        (**self).begin_snapshot(number)
    }

    fn next_piece(&mut self, number: u64, size: usize) -> io::Result<Option<Vec<u8>>> {
        (**self).next_piece(number, size)
    }

    fn restore_pieces(&mut self, pieces: Pieces) -> io::Result<()> {
        (**self).restore_pieces(pieces)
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
