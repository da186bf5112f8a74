//! When to give up on a view and fall back: by the measured round trips, and by progress.

use std::time::Duration;

use super::cost::{majority_round_trip, seconds};
use crate::Delays;
use crate::log::Cx;
use crate::peak::Peak;
use crate::racs::Racs;
use crate::racs::block::{Round, View};

/// A handover takes less than these together, and so gets its chance first.
const LEAST: Duration = Duration::from_millis(300);
const ROUND_TRIPS: f64 = 4.0;
const WARM_UPS: f64 = 2.0;
/// The most that each of the two may add, in seconds.
const MOST: f64 = 5.0;
/// A heavy load makes a change of leader dear, but a dead leader must still go.
const MOST_FOR_SILENCE: Duration = Duration::from_secs(2);
/// The longest round trip counts for one to two such times.
const MEMORY: Duration = Duration::from_secs(2);

pub(in crate::racs) struct Timer {
    /// To a majority, in seconds.
    round_trip: Peak,
    for_load: Duration,
    /// The view and the commit, and since when they have stayed the same.
    state: (View, Round),
    stalled_since: Duration,
}

impl Timer {
    pub fn new(cx: &Cx<Racs>) -> Self {
        Self {
            round_trip: Peak::default(),
            for_load: Duration::ZERO,
            state: Default::default(),
            stalled_since: cx.now() + cx.config().tuning.start_grace(),
        }
    }

    pub(super) fn note_delays(&mut self, delays: &Delays, warm_up: f64, cx: &Cx<Racs>) {
        let round_trip = seconds(majority_round_trip(cx.config().id, delays, cx.config()));
        self.round_trip.note(round_trip, cx.now(), MEMORY);
        self.for_load = Duration::from_secs_f64((WARM_UPS * warm_up).min(MOST));
    }

    /// When the timer fires, if the leader was last heard at `heard`.
    pub fn due(&mut self, heard: Duration, state: (View, Round), cx: &Cx<Racs>) -> Duration {
        if std::mem::replace(&mut self.state, state) != state {
            self.stalled_since = self.stalled_since.max(cx.now());
        }
        let tuning = &cx.config().tuning;
        let round_trips = (ROUND_TRIPS * self.round_trip.get()).min(MOST);
        let timeout = LEAST + Duration::from_secs_f64(round_trips);
        let silent = heard + timeout + tuning.heartbeat() + self.for_load.min(MOST_FOR_SILENCE);
        // Under SADL a command waits for a bundle, and then for a block.
        let patience = timeout + self.for_load + 2 * tuning.batch_time;
        let stalled = |since| self.stalled_since.max(since) + patience;
        (cx.waiting_since()).map_or(silent, |since| silent.min(stalled(since)))
    }
}
