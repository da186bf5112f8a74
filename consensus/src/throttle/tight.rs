//! A tight window, and how it notices that it backs off from a delay and not from a queue.

use std::time::Duration;

use super::gauge::Gauge;

/// The queue that it allows. It is short beside a router's buffer, so nothing is lost.
const QUEUE: Duration = Duration::from_millis(50);
/// More than a full buffer adds to a journey.
const LONG_DELAY: Duration = Duration::from_millis(450);
/// A link with no queue to speak of is taken to be this much faster than it has shown.
const IDLE_GAIN: f64 = 1.25;
/// A slow start multiplies the window by this, until a round trip fails to raise the rate by
/// `RISE`. With less, it would hold back TCP's own.
const SLOW_START: f64 = 4.0;
const RISE: f64 = 1.25;
/// A wait is a delay if it outlasts this many round trips, while the rate falls to this share.
const DRAIN_ROUND_TRIPS: u32 = 3;
const FALL: f64 = 0.6;

#[derive(Default)]
pub(super) struct Tight {
    /// In a slow start: the rate of the last rise, and when that was.
    last_rise: Option<(f64, Duration)>,
    /// The part of every wait that no queue explains.
    delay: Duration,
    too_long: Option<TooLong>,
}

/// A time in which every wait was longer than `QUEUE`.
struct TooLong {
    since: Duration,
    first_rate: f64,
    shortest: Duration,
}

impl Tight {
    pub fn with_slow_start() -> Self {
        let last_rise = Some((0.0, Duration::ZERO));
        Self {
            last_rise,
            ..Self::default()
        }
    }

    /// How many bytes may have been broadcast by `now`, for one peer's sake.
    pub fn limit(&self, gauge: &Gauge, now: Duration) -> u64 {
        let gain = match self.last_rise {
            Some(_) => SLOW_START,
            None if gauge.wait < self.delay + QUEUE / 4 => IDLE_GAIN,
            None => 1.0,
        };
        gauge.limit(now, self.delay + QUEUE, gain)
    }

    /// The bytes that a slow start allows in flight, going by the answers alone.
    pub fn first_window(&self, round_trip: Duration) -> f64 {
        let rate = self.last_rise.map_or(0.0, |(rate, _)| rate);
        SLOW_START * rate * (round_trip + QUEUE).as_secs_f64()
    }

    pub fn note_rate(&mut self, now: Duration, sent: Duration, rate: f64) {
        match self.last_rise {
            Some((before, _)) if rate > RISE * before => self.last_rise = Some((rate, now)),
            Some((_, at)) if sent > at => self.last_rise = None,
            _ => {}
        }
    }

    /// Takes the gauge of the peer that has completed a majority for its last stamp. Returns whether
    /// it has found a long delay.
    pub fn note_majority(&mut self, now: Duration, gauge: &Gauge, least_bytes: usize) -> bool {
        let (sent, wait, rate) = (gauge.sent(), gauge.wait, gauge.rate);
        self.delay = self.delay.min(wait);
        if wait <= self.delay + QUEUE {
            self.too_long = None;
            return false;
        }
        let long = self.too_long.get_or_insert(TooLong {
            since: now,
            first_rate: rate,
            shortest: wait,
        });
        long.shortest = wait.min(long.shortest);
        if long.shortest > LONG_DELAY {
            return sent >= long.since;
        }
        let round_trip = now.saturating_sub(sent);
        let least_rate = 2.0 * least_bytes as f64 / round_trip.as_secs_f64();
        let has_backed_off = rate < least_rate.max(FALL * long.first_rate);
        if has_backed_off && sent >= long.since + DRAIN_ROUND_TRIPS * round_trip {
            (self.delay, self.too_long) = (long.shortest, None);
        }
        false
    }
}
