//! When a client was served, and when it waited in vain. Downtime is worked out from this.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::{BUCKET_NS, DOWNTIME_GAP_NS};

/// Commands that are due closer together than this count as one.
const RESOLUTION_NS: i64 = 2_000_000;
/// Only the first commands of a gap say when it began.
const MOST_WAITING: usize = 1 << 16;

/// How one client's commands, or its writes alone, were served.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Service {
    /// In order of time.
    pub gaps: Vec<Gap>,
    /// For each bucket with a success, in order: its start, and the lowest latency of those due in it.
    pub fastest_ns: Vec<(i64, i64)>,
}

impl Service {
    /// Whether the client had any such command.
    pub fn was_asked(&self) -> bool {
        !self.fastest_ns.is_empty() || self.gaps.iter().any(|gap| gap.due_ns.is_some())
    }
}

/// More than [`DOWNTIME_GAP_NS`] in which none of a client's commands succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    pub from_ns: i64,
    /// `i64::MAX` if no success followed.
    pub until_ns: i64,
    /// When the first command was due that is newer than all that had succeeded.
    pub due_ns: Option<i64>,
    /// The latency that most of the last successes stayed within.
    pub usual_ns: i64,
}

#[derive(Debug)]
pub(crate) struct ServiceRecorder {
    service: Service,
    /// When the commands were due that are newer than all that have succeeded.
    waiting: VecDeque<i64>,
    /// The time of the last successes, and when the newest of those was due.
    last_success: i64,
    newest_due: Option<i64>,
    /// The latencies of the last moments with a success, the newest first.
    recent: VecDeque<i64>,
}

impl ServiceRecorder {
    const RECENT: usize = 8;

    pub fn new(start_ns: i64) -> Self {
        Self {
            service: Service::default(),
            waiting: VecDeque::new(),
            last_success: start_ns,
            newest_due: None,
            recent: VecDeque::new(),
        }
    }

    /// The times must rise.
    #[inline]
    pub fn offered(&mut self, due: i64) {
        let is_new = (self.waiting.back()).is_none_or(|last| due >= last + RESOLUTION_NS);
        if is_new && self.waiting.len() < MOST_WAITING {
            self.waiting.push_back(due);
        }
    }

    #[inline]
    pub fn ok(&mut self, due: i64, now: i64) {
        if now != self.last_success {
            self.move_to(now);
        }
        self.newest_due = self.newest_due.max(Some(due));
    }

    pub fn finish(mut self) -> Service {
        self.move_to(i64::MAX);
        self.service
    }

    fn move_to(&mut self, now: i64) {
        if let Some(due) = self.newest_due.take() {
            self.note_success(due, self.last_success - due);
        }
        if now.saturating_sub(self.last_success) > DOWNTIME_GAP_NS {
            let mut recent = Vec::from(self.recent.clone());
            recent.sort_unstable();
            let upper_quartile = recent.get(recent.len().saturating_sub(1) * 3 / 4);
            self.service.gaps.push(Gap {
                from_ns: self.last_success,
                until_ns: now,
                due_ns: self.waiting.front().copied(),
                usual_ns: upper_quartile.copied().unwrap_or(0),
            });
        }
        self.last_success = now;
    }

    fn note_success(&mut self, due: i64, latency: i64) {
        while self.waiting.pop_front_if(|older| *older <= due).is_some() {}
        self.recent.truncate(Self::RECENT - 1);
        self.recent.push_front(latency);
        let (start, fastest) = (
            due - due.rem_euclid(BUCKET_NS),
            &mut self.service.fastest_ns,
        );
        match fastest.last_mut() {
            Some((last, least)) if *last == start => *least = latency.min(*least),
            // A command that newer ones overtook was not among the fastest.
            Some((last, _)) if *last > start => {}
            _ => fastest.push((start, latency)),
        }
    }
}
