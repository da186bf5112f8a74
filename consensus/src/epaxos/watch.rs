//! Notices a row that has stopped committing, and decides who acts on it and when.

use std::time::Duration;

use super::EPaxos;
use super::commit::Resend;
use super::instance::{Id, LANES, Row};
use super::round::Stage;
use crate::Output;

/// A replica takes over no instance sooner than this, however short the view timeout.
const LEAST_PATIENCE: Duration = Duration::from_millis(200);
/// Patience doubles with each attempt, this many times.
const MAX_DOUBLINGS: u32 = 3;
/// On full links a lost packet silences an owner for a timeout, so waits grow by this factor.
const OVERLOAD_PATIENCE: u32 = 4;
/// The most instances of a row that one attempt takes on.
const MAX_INSTANCES: usize = 1024;

#[derive(Clone, Default)]
pub struct Watch {
    /// How far the row had committed at the last look.
    committed: u64,
    /// For how long nothing has happened, and how far the row was known before. The time is
    /// counted in ticks, so that a replica that was itself held up blames nobody for it.
    stalled: Option<(Duration, u64)>,
    /// Attempts since a command last committed. No-ops do not count as success: an owner that is
    /// only slow must in the end be given time.
    attempts: u32,
}

impl Watch {
    /// Gives another replica's recovery time to finish.
    pub fn defer(&mut self) {
        if let Some((waited, _)) = &mut self.stalled {
            *waited = Duration::ZERO;
        }
    }
}

impl EPaxos {
    pub(super) fn watch_rows(&mut self, out: &mut Output) {
        let has_majority = self.peers.heard_count(self.now) >= self.quorums.slow;
        for row in self.table.rows() {
            let (committed, known) = (self.table.committed[row], self.table.known[row]);
            let patience = self.patience(row);
            let watch = &mut self.watches[row.number()];
            if std::mem::replace(&mut watch.committed, committed) != committed {
                watch.stalled = None;
                let last = self.table.get(row.at(committed));
                if last.is_none_or(|last| last.decided().is_some()) {
                    watch.attempts = 0;
                }
            }
            // Without a majority, taking over could only spoil the work of those who have one.
            if committed == known || !(has_majority || row.owner() == self.config.id) {
                continue;
            }
            if let Some((waited, _)) = &mut watch.stalled {
                *waited += self.peers.interval;
            }
            let (waited, old) = *watch.stalled.get_or_insert((Duration::ZERO, known));
            if waited >= patience * (1 << watch.attempts) {
                watch.attempts = MAX_DOUBLINGS.min(watch.attempts + 1);
                watch.stalled = Some((Duration::ZERO, known));
                let alive = self.peers.is_heard(row.owner(), self.now);
                self.resend_or_recover(row.at(if alive { old } else { known }), out);
            }
        }
    }

    /// Whether its own instances are stuck for want of a majority. If it can still be heard, each
    /// further one would hold up the others until they have recovered it.
    pub(super) fn is_cut_off(&self) -> bool {
        let stuck = |row: Row| {
            let watch = &self.watches[row.number()];
            watch.attempts > 0 && self.table.committed[row] < self.table.known[row]
        };
        LANES
            .iter()
            .any(|lane| stuck(Row::of(self.config.id, *lane)))
            && self.peers.heard_count(self.now) < self.quorums.slow
    }

    /// The owner acts first. The others follow one by one, and much later if they still hear it:
    /// it is then mostly overloaded, and a takeover only adds to the load.
    fn patience(&self, row: Row) -> Duration {
        let timeout = self.config.tuning.view_timeout.max(LEAST_PATIENCE);
        let n = self.config.replicas;
        let ring = (row.owner()..).map(|replica| replica % n);
        let earlier = ring.take_while(|replica| *replica != self.config.id);
        let heard = earlier.filter(|replica| self.peers.is_heard(*replica, self.now));
        let halves = heard.map(|replica| if replica == row.owner() { 6 } else { 1 });
        let patience = timeout + timeout * halves.sum::<u32>() / 2;
        match self.throttle.is_overloaded(self.now) {
            true => OVERLOAD_PATIENCE * patience,
            false => patience,
        }
    }

    /// Repeats this replica's requests for the open instances up to `last`, and recovers the rest.
    fn resend_or_recover(&mut self, last: Id, out: &mut Output) {
        let missing = self.table.missing(last);
        let unfetchable = missing.filter(|id| !self.peers.can_supply(*id, self.now));
        let stuck: Vec<Id> = unfetchable.take(MAX_INSTANCES).collect();
        // A validation needs every member of its quorum, so it starts anew with a new one.
        let (going, lost): (Vec<Id>, Vec<Id>) = stuck.into_iter().partition(|id| {
            let stage = self.rounds.get(id).map(|round| &round.stage);
            stage.is_some_and(|stage| !matches!(stage, Stage::Validate { .. }))
        });
        for peer in self.config.peers() {
            self.resend(peer, going.iter().copied(), Resend::Bare);
        }
        if let (Some(first), Some(last)) = (lost.first(), lost.last()) {
            out.event("takeover", format!("instances {first:?} to {last:?}"));
        }
        for id in lost {
            self.recover(id, out);
        }
    }
}
