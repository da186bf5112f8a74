//! When a checkpoint is due, and when input must wait.

/// Sizes in bytes. The default is the real replica's, and any value from 0 up makes progress.
///
/// The *backlog* is what waits for the disk or for the state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// A checkpoint is due once the log has grown by more than this, and by more than twice the
    /// last checkpoint, so that a large state is not rewritten for little gain.
    pub checkpoint_after: usize,
    /// With a larger backlog, batches are left with their clients.
    pub clients_wait_above: usize,
    /// With a larger backlog, peers are not read. They go on without this replica if they can.
    pub peers_wait_above: usize,
    /// A state is written in pieces of about this size. Two to eight wait for the disk.
    pub piece_bytes: usize,
    /// Zeros written ahead of the log. A sync that changes no file size needs no journal commit.
    pub headroom: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            checkpoint_after: 32 << 20,
            clients_wait_above: 8 << 20,
            peers_wait_above: 64 << 20,
            piece_bytes: 256 << 10,
            headroom: 1 << 20,
        }
    }
}

impl Limits {
    #[inline]
    pub fn admits_clients(&self, backlog: usize) -> bool {
        backlog <= self.clients_wait_above
    }

    #[inline]
    pub fn admits_peers(&self, backlog: usize) -> bool {
        backlog <= self.peers_wait_above
    }

    pub(crate) fn checkpoint_is_due(&self, grown: usize, last_checkpoint: usize) -> bool {
        grown > self.checkpoint_after.max(2 * last_checkpoint)
    }
}
