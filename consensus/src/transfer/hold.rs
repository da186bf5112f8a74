//! Keeps history for a peer that pulls a snapshot, and then catches up from it.

use std::time::Duration;

/// History is kept at least this long after the snapshot.
const LINGER: Duration = Duration::from_secs(5);
/// Up to here, four times a snapshot's size is kept. Past it, memory matters more.
const SMALL: usize = 48 << 20;
/// Each further snapshot that the peer needs doubles what is kept, this many times.
const MAX_DOUBLINGS: u32 = 4;

#[derive(Clone, Copy, Default)]
pub(super) struct Hold {
    /// When it began, and when it ends.
    span: Option<(Duration, Duration)>,
    snapshot_bytes: usize,
    /// The snapshots that the peer has been sent.
    snapshots: u32,
}

impl Hold {
    /// What is kept while a snapshot is written, and its size is not known.
    pub const WHILE_TAKING: usize = 1 << 30;

    /// The longer a snapshot took, the longer its receiver needs for what has followed it.
    pub fn extend(&mut self, snapshot_bytes: Option<usize>, now: Duration) {
        let mut since = self.span.map_or(now, |(since, _)| since);
        if let Some(bytes) = snapshot_bytes.filter(|bytes| *bytes != self.snapshot_bytes) {
            since = if self.snapshots == 0 { since } else { now };
            (self.snapshot_bytes, self.snapshots) = (bytes, self.snapshots.saturating_add(1));
        }
        let until = now + LINGER + 4 * (now - since);
        self.span = Some((since, self.span.map_or(until, |(_, old)| old.max(until))));
    }

    /// Ends it if it is over.
    pub fn lasts(&mut self, now: Duration) -> bool {
        if self.span.is_some_and(|(_, until)| until <= now) {
            *self = Self::default();
        }
        self.span.is_some()
    }

    pub fn bytes(&self) -> usize {
        let size = self.snapshot_bytes.min(usize::MAX >> 8);
        let first = (size / 5).max(SMALL) << self.snapshots.saturating_sub(1).min(MAX_DOUBLINGS);
        first.min(4 * size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_state_holds_a_fifth_of_its_size_until_that_proves_too_little() {
        let (mut hold, at) = (Hold::default(), Duration::from_secs);
        hold.extend(None, at(0));
        hold.extend(Some(5 << 30), at(10));
        assert_eq!((hold.bytes(), hold.lasts(at(54))), (1 << 30, true));
        hold.extend(Some((5 << 30) + 1), at(54));
        assert_eq!(hold.bytes(), 2 << 30);
        assert_eq!((hold.lasts(at(59)), hold.bytes()), (false, 0));
        hold.extend(Some(1000), at(60));
        assert_eq!(hold.bytes(), 4000);
    }
}
