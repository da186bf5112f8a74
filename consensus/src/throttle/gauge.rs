//! Measures the queue on the way to one peer, and how fast it drains.
//!
//! A round trip cannot show that queue, since the answer waits behind all that the peer sends. So a
//! *stamp* travels with the commands, and the peer reports when it came. The two clocks need not
//! agree: a stamp's journey is only compared with the fastest one.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The rate is a mean over a round trip, and at least this time.
const RATE_TIME: Duration = Duration::from_millis(250);
const MOST_ARRIVALS: usize = 32;
/// The link is trusted to drain for this long after the next report was due.
const SILENCE: Duration = Duration::from_millis(100);
/// Two clocks drift apart by less than this share of the time.
const DRIFT: f64 = 1e-4;
/// TCP takes longer to speed up on a long path, and what it then catches up floods the link. So a
/// peer is left no further behind than this, while its rate grows by `GAIN` in every `GAIN_TIME`.
const MOST_LAG: Duration = Duration::from_millis(300);
const GAIN: f64 = 1.1;
const GAIN_TIME: Duration = Duration::from_millis(1500);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Stamp(Stamp),
    /// With the time of its arrival, in microseconds.
    Arrived(Stamp, u64),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub micros: u64,
    /// All that was broadcast before it.
    pub bytes: u64,
    /// Whether a tight window holds its sender back. It lets a new leader know what awaits it.
    pub is_held_back: bool,
}

impl Stamp {
    pub fn sent(self) -> Duration {
        Duration::from_micros(self.micros)
    }
}

#[derive(Clone, Default)]
pub(super) struct Gauge {
    last: Stamp,
    round_trip: Duration,
    /// The least that the peer's clock was ahead of a stamp, in seconds.
    least_journey: Option<f64>,
    /// How much longer the last stamp took.
    pub wait: Duration,
    /// When the latest stamps came, by the peer's clock, and their `bytes`.
    arrivals: VecDeque<(Duration, u64)>,
    /// In bytes a second.
    pub rate: f64,
    lag: Lag,
}

#[derive(Clone, Copy, Default)]
enum Lag {
    #[default]
    None,
    /// Its rate last rose at this time, and to this.
    Gaining(Duration, f64),
    /// Its link is slower than the others', or delayed.
    Lasting,
}

impl Gauge {
    pub fn note_arrival(&mut self, stamp: Stamp, arrival: Duration, now: Duration) {
        let sent = stamp.sent();
        let journey = arrival.as_secs_f64() - sent.as_secs_f64();
        let drift = DRIFT * sent.saturating_sub(self.sent()).as_secs_f64();
        let least = (self.least_journey).map_or(journey, |least| journey.min(least + drift));
        self.least_journey = Some(least);
        (self.last, self.round_trip) = (stamp, now.saturating_sub(sent));
        self.wait = Duration::from_secs_f64(journey - least).min(self.round_trip);
        self.measure_rate(arrival);
        self.judge_lag(now);
    }

    fn measure_rate(&mut self, arrival: Duration) {
        self.arrivals.push_back((arrival, self.last.bytes));
        while self.arrivals.len() > MOST_ARRIVALS
            || (self.arrivals.get(1))
                .is_some_and(|(time, _)| *time + RATE_TIME.max(self.round_trip) <= arrival)
        {
            self.arrivals.pop_front();
        }

        let (first_arrival, first_bytes) = self.arrivals[0];
        let time = arrival
            .saturating_sub(first_arrival)
            .max(super::STAMP_INTERVAL);
        self.rate = self.last.bytes.saturating_sub(first_bytes) as f64 / time.as_secs_f64();
    }

    fn judge_lag(&mut self, now: Duration) {
        let gaining = Lag::Gaining(now, self.rate);
        self.lag = match self.lag {
            _ if self.wait < MOST_LAG / 3 => Lag::None,
            Lag::None => gaining,
            Lag::Gaining(_, rate) if self.rate > GAIN * rate => gaining,
            Lag::Gaining(since, _) if now > since + GAIN_TIME => Lag::Lasting,
            lag => lag,
        };
    }

    /// Whether to wait for this peer, though a majority has room.
    pub fn needs_a_rest(&self, now: Duration, sent_bytes: u64) -> bool {
        let is_heard =
            self.arrivals.len() > 1 && now < self.sent() + self.round_trip + MOST_LAG + 2 * SILENCE;
        is_heard
            && !matches!(self.lag, Lag::Lasting)
            && sent_bytes >= self.limit(now, MOST_LAG, 1.0)
    }

    /// When the last stamp that was reported had left.
    pub fn sent(&self) -> Duration {
        self.last.sent()
    }

    /// How many bytes may have been broadcast by `now`, if the next is to wait at most `wait`. The
    /// link is taken to be `gain` times as fast as it has been.
    pub fn limit(&self, now: Duration, wait: Duration, gain: f64) -> u64 {
        let since = (now.saturating_sub(self.sent())).min(self.round_trip + SILENCE);
        let time = (since + wait).saturating_sub(self.wait);
        (self.last.bytes).saturating_add((gain * self.rate * time.as_secs_f64()) as u64)
    }
}
