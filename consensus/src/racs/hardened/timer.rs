//! When to give up on a view and fall back: by the measured round trips, and by progress.

use std::time::Duration;

use super::cost::majority_round_trip;
use crate::Delays;
use crate::log::Cx;
use crate::peak::Peak;
use crate::racs::Racs;
use crate::racs::block::{Round, View};

/// A handover takes less than this, with `ROUND_TRIPS` to a majority, and so gets its chance first.
const LEAST: Duration = Duration::from_millis(300);
const ROUND_TRIPS: f64 = 4.0;
/// No delay puts the fallback off for longer.
const MOST: Duration = Duration::from_secs(5);
/// The longest round trip counts for one to two such times.
const MEMORY: Duration = Duration::from_secs(2);

pub(in crate::racs) struct Timer {
    /// To a majority, in seconds.
    round_trip: Peak,
    /// The view and the commit, and since when commands have waited for either to change.
    state: (View, Round),
    stalled_since: Duration,
}

impl Timer {
    pub fn new(cx: &Cx<Racs>) -> Self {
        Self {
            round_trip: Peak::default(),
            state: Default::default(),
            stalled_since: cx.now() + cx.config().tuning.start_grace(),
        }
    }

    pub fn note_delays(&mut self, delays: &Delays, cx: &Cx<Racs>) {
        let micros = majority_round_trip(cx.config().id, delays, cx.config());
        self.round_trip
            .note(f64::from(micros) / 1e6, cx.now(), MEMORY);
    }

    /// When the timer fires, if the leader was last heard at `heard`.
    pub fn due(&mut self, heard: Duration, state: (View, Round), cx: &Cx<Racs>) -> Duration {
        let (tuning, now) = (&cx.config().tuning, cx.now());
        let round_trips = Duration::from_secs_f64(ROUND_TRIPS * self.round_trip.get());
        let timeout = (LEAST + round_trips).min(MOST);
        let silent = heard + timeout + tuning.heartbeat();
        let waiting_since = cx.waiting_since();
        if std::mem::replace(&mut self.state, state) != state {
            self.stalled_since = self.stalled_since.max(now);
        }
        // Under SADL a command waits for a bundle, and then for a block.
        let stalled = |since| self.stalled_since.max(since) + timeout + 2 * tuning.batch_time;
        waiting_since.map_or(silent, |since| silent.min(stalled(since)))
    }
}
