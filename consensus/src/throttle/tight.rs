//! A tight window, and two ways to notice that it backs off from a delay and not from a queue.

use std::time::Duration;

use super::Sent;
use crate::peak::Peak;

/// The queue that it allows. It is short beside a router's buffer, so nothing is lost.
const QUEUE: Duration = Duration::from_millis(50);
/// More than full buffers in both directions add to a round trip.
const LONG_DELAY: Duration = Duration::from_millis(450);
/// A trial stretches the window by this much, and succeeds if the rate grows by `GAIN`.
const STRETCH: f64 = 1.5;
const GAIN: f64 = 1.3;
const MOST_STRETCHES: i32 = 12;
/// A slow start multiplies the window by this, until a round trip fails to raise the rate by
/// `RISE`. With less, it would hold back TCP's own.
const SLOW_START: f64 = 4.0;
const RISE: f64 = 1.25;
/// A period also lasts at least four round trips.
const LEAST_PERIOD: Duration = Duration::from_millis(500);
/// The periods between a trial that fails and the next. They double up to this.
const LONGEST_REST: u32 = 16;

fn with_queue(round_trip: Duration) -> Duration {
    round_trip + QUEUE.max(round_trip / 4)
}

pub(super) struct Tight {
    /// What was sent earlier meets the queue of a loose window.
    since: Duration,
    /// In bytes a second, over the last round trips.
    rate: Peak,
    /// In a slow start: the rate of the last rise, and when that was.
    last_rise: Option<(f64, Duration)>,
    /// When the first of the answers came that were all later than `LONG_DELAY`.
    late_since: Option<Duration>,
    /// How many trials have shown that the link carries more.
    stretches: i32,
    /// At zero, this period is a trial.
    periods_to_trial: u32,
    rest: u32,
    period_start: Option<Duration>,
    period_bytes: usize,
    rate_of_last_period: f64,
    /// Whether an answer in this period came within the allowed queue, as none does under a delay.
    saw_short_round_trip: bool,
}

impl Tight {
    pub fn new(since: Duration) -> Self {
        Self {
            since,
            rate: Peak::default(),
            last_rise: None,
            late_since: None,
            stretches: 0,
            periods_to_trial: 2,
            rest: 2,
            period_start: None,
            period_bytes: 0,
            rate_of_last_period: 0.0,
            saw_short_round_trip: false,
        }
    }

    pub fn with_slow_start(self) -> Self {
        let last_rise = Some((0.0, Duration::ZERO));
        Self { last_rise, ..self }
    }

    pub fn rate(&self) -> f64 {
        self.rate.get()
    }

    /// In bytes.
    pub fn window(&self, least_bytes: usize, least_round_trip: Duration) -> f64 {
        let time = with_queue(least_round_trip);
        let stretch = match self.last_rise {
            Some(_) => SLOW_START,
            None => STRETCH.powi(self.stretches + i32::from(self.periods_to_trial == 0)),
        };
        stretch * (least_bytes as f64 + self.rate() * time.as_secs_f64())
    }

    /// Returns whether a long delay has lasted a whole round trip, in which a queue would drain.
    pub fn note_answer(&mut self, now: Duration, sent: &Sent, rate: f64, least: Duration) -> bool {
        self.rate.note(rate, now, least.max(QUEUE));
        if sent.at < self.since || sent.bytes == 0 {
            return false;
        }
        match self.last_rise {
            Some((before, _)) if rate > RISE * before => self.last_rise = Some((rate, now)),
            Some((_, at)) if sent.at > at => self.last_rise = None,
            _ => {}
        }
        let round_trip = now.saturating_sub(sent.at);
        self.period_bytes += sent.bytes;
        self.saw_short_round_trip |= round_trip <= with_queue(least);
        let period = now.saturating_sub(*self.period_start.get_or_insert(now));
        if period >= LEAST_PERIOD.max(4 * round_trip) {
            self.period_start = Some(now);
            self.end_period(period);
        }
        self.late_since = (round_trip > least + LONG_DELAY).then(|| self.late_since.unwrap_or(now));
        self.late_since.is_some_and(|since| sent.at >= since)
    }

    /// Finds a shorter delay by trial: on a link that is full, sending more does not help.
    fn end_period(&mut self, period: Duration) {
        let rate = std::mem::take(&mut self.period_bytes) as f64 / period.as_secs_f64();
        let has_grown = rate >= GAIN * std::mem::replace(&mut self.rate_of_last_period, rate);
        if std::mem::take(&mut self.saw_short_round_trip) {
            (self.stretches, self.periods_to_trial) = (0, self.rest.max(2));
        } else if self.periods_to_trial > 0 {
            self.periods_to_trial -= 1;
        } else if has_grown {
            (self.stretches, self.rest) = (MOST_STRETCHES.min(self.stretches + 1), 1);
        } else {
            // One step back, in case the last success was luck.
            self.stretches = (self.stretches - 1).max(0);
            self.rest = LONGEST_REST.min(2 * self.rest);
            self.periods_to_trial = self.rest;
        }
    }
}
