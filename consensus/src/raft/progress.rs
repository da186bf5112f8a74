//! What a leader knows of one follower.

use std::collections::VecDeque;
use std::time::Duration;

use super::message::Index;
use crate::transfer::{Departure, Window};
use crate::{ReplicaId, Tuning};

/// Offers of a snapshot are this far apart.
const OFFER_INTERVAL: Duration = Duration::from_secs(1);

pub struct Progress {
    pub peer: ReplicaId,
    /// Its log is the leader's up to here: the paper's `matchIndex`.
    pub matched: Index,
    /// The entry that the next `Append` follows: the paper's `nextIndex`, less one.
    pub sent: Index,
    /// While the place where the logs agree is unknown, `Append`s carry no entries.
    pub probing: bool,
    /// The highest commit that it was told and could verify.
    pub told_commit: Index,
    pub heartbeat_due: Duration,
    in_flight: VecDeque<Unanswered>,
    flight_bytes: usize,
    /// For entries that are committed already, and so in no hurry.
    history: Window,
    next_offer: Duration,
}

/// An `Append` with entries.
struct Unanswered {
    last: Index,
    bytes: usize,
    appended_before: u64,
    departure: Departure,
}

/// How many bytes the leader has appended in its term.
#[derive(Clone, Copy, Default)]
pub struct BytesAppended {
    pub total: u64,
    pub at_last_stream: u64,
}

impl Progress {
    /// Assumes that the follower has all up to `last`, which saves a round trip if it does (§5.3).
    pub fn new(peer: ReplicaId, last: Index, tuning: &Tuning) -> Self {
        Self {
            peer,
            matched: Index(0),
            sent: last,
            probing: false,
            told_commit: Index(0),
            heartbeat_due: Duration::ZERO,
            in_flight: VecDeque::new(),
            flight_bytes: 0,
            history: Window::new(tuning),
            next_offer: Duration::ZERO,
        }
    }

    /// The window is what the log has grown by in this follower's round trip, and a bit more. So
    /// one that lags always gains, but its backlog never leaves in one burst.
    pub fn has_room(&self, commit: Index, appended: BytesAppended, tuning: &Tuning) -> bool {
        let since = self
            .in_flight
            .front()
            .map_or(appended.at_last_stream, |oldest| oldest.appended_before);
        let growth = (appended.total - since) as usize;
        let window = match self.sent < commit {
            true => self.history.size().max(growth + self.history.least()),
            false => growth + tuning.catch_up_bytes(),
        };
        !self.probing && self.flight_bytes < window.min(tuning.flight_bytes())
    }

    /// The size at which its next `Append` is full.
    pub fn append_bytes(&self, commit: Index, tuning: &Tuning) -> usize {
        match self.sent < commit {
            true => (self.history.size() / 2).min(tuning.block_bytes),
            false => tuning.block_bytes,
        }
    }

    pub fn note_sent(&mut self, last: Index, bytes: usize, appended: BytesAppended, now: Duration) {
        assert!(
            self.matched <= self.sent,
            "a follower gets only what it may lack"
        );
        if last > self.sent {
            self.sent = last;
            self.flight_bytes += bytes;
            self.in_flight.push_back(Unanswered {
                last,
                bytes,
                appended_before: appended.at_last_stream,
                departure: self.history.depart(now, self.flight_bytes),
            });
        }
    }

    pub fn acknowledge(&mut self, matched: Index, now: Duration) {
        self.matched = self.matched.max(matched);
        self.next_offer = Duration::ZERO;
        if std::mem::take(&mut self.probing) || self.sent < self.matched {
            self.sent = self.matched;
        }
        while let Some(answered) = self.in_flight.pop_front_if(|append| append.last <= matched) {
            self.flight_bytes -= answered.bytes;
            self.history.acknowledge(answered.departure, now);
        }
    }

    /// Stops streaming, to ask whether the follower has the entry at `index`. The first probe and
    /// every step back leave at once. Others wait for the heartbeat.
    pub fn probe(&mut self, index: Index) {
        if !std::mem::replace(&mut self.probing, true) || index < self.sent {
            self.heartbeat_due = Duration::ZERO;
        }
        self.sent = index;
        self.matched = self.matched.min(index);
        self.told_commit = Index(0);
        self.in_flight.clear();
        self.flight_bytes = 0;
    }

    /// Whether to offer a snapshot now, given that one is needed.
    pub fn offer_is_due(&mut self, now: Duration) -> bool {
        let due = self.next_offer <= now;
        if due {
            self.next_offer = now + OFFER_INTERVAL;
        }
        due
    }

    /// A heartbeat shows what was lost, since it follows the last entry sent.
    pub fn link_up(&mut self) {
        self.history.reset();
        self.heartbeat_due = Duration::ZERO;
        self.next_offer = Duration::ZERO;
    }
}
