//! Decides when to fetch the missing bundles of one chain, and from whom.

use std::time::Duration;

use super::chain::Chain;
use crate::log::{Io, Tip};
use crate::{Backoff, ReplicaId};

/// A bundle that consensus names is mostly on its way, so the first fetch waits this long.
const PATIENCE: Duration = Duration::from_millis(150);

pub(super) struct Repair {
    /// The highest bundle that is known to be needed here.
    pub needed: Tip,
    /// The peer to ask next.
    source: ReplicaId,
    /// Whether the last request is unanswered.
    asked: bool,
    /// Whether to ask without waiting.
    urgent: bool,
    /// Runs while something is missing and `held` stays the same.
    timer: Backoff,
    held: Tip,
}

impl Repair {
    pub fn new(origin: ReplicaId) -> Self {
        Self {
            needed: Tip(0),
            source: origin,
            asked: false,
            urgent: false,
            timer: Backoff::starting_at(PATIENCE),
            held: Tip(0),
        }
    }

    /// Notes that all up to `tip` is needed, and who may have it.
    pub fn need(&mut self, tip: Tip, holder: Option<ReplicaId>) {
        if tip > self.needed {
            self.needed = tip;
            if let Some(holder) = holder.filter(|_| !self.asked) {
                self.source = holder;
            }
        }
    }

    /// Notes that the origin's own messages skipped bundles up to `tip`, so waiting is no use.
    pub fn need_at_once(&mut self, tip: Tip, origin: ReplicaId) {
        self.need(tip, Some(origin));
        self.urgent = !self.asked;
    }

    /// Notes a useful answer. That peer is asked at once for whatever else is missing.
    pub fn answered(&mut self, by: ReplicaId) {
        (self.source, self.asked, self.urgent) = (by, false, true);
    }

    /// The peer to ask now, if any.
    pub fn due(&mut self, chain: &Chain, io: &Io) -> Option<ReplicaId> {
        let (now, config) = (io.now, io.config);
        let missing = chain.held < self.needed;
        let urgent = std::mem::take(&mut self.urgent);
        if std::mem::replace(&mut self.held, chain.held) != chain.held || !missing {
            self.timer.stop();
            self.asked = false;
        }
        if self.asked && io.transfer.is_arriving(now) {
            self.timer.stop();
        }
        self.timer.run_while(missing, now);
        if !(missing && (self.timer.fire(now) || urgent)) {
            return None;
        }
        if self.asked || self.source == config.id {
            self.source = config.peer_after(self.source)?;
        }
        self.asked = true;
        Some(self.source)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.timer.deadline()
    }
}
