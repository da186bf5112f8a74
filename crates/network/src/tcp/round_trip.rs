//! Estimates the round trip, and from it the retransmission timeout.

use super::{MILLISECOND, NEVER, Nanos, SECOND};

/// Linux holds the variance to this, so that a timeout is never less than 200 ms too late.
pub const LEAST_MARGIN: Nanos = 200 * MILLISECOND;
const FIRST_TIMEOUT: Nanos = SECOND;
const LONGEST_TIMEOUT: Nanos = 120 * SECOND;

#[derive(Clone, Debug)]
pub struct RoundTrip {
    pub smoothed: Nanos,
    pub least: Nanos,
    pub latest: Nanos,
    pub timeout: Nanos,
    /// Four times the mean deviation.
    deviation: Nanos,
    /// Its highest value in this round, which ends when `round_end` is acknowledged.
    peak_deviation: Nanos,
    round_end: u64,
    /// Follows the deviation up at once, and down only round by round.
    margin: Nanos,
}

impl RoundTrip {
    pub fn unknown() -> Self {
        Self {
            smoothed: 0,
            least: NEVER,
            latest: 0,
            timeout: FIRST_TIMEOUT,
            deviation: 0,
            peak_deviation: LEAST_MARGIN,
            round_end: 0,
            margin: LEAST_MARGIN,
        }
    }

    /// `acknowledged` and `sent` are the bytes so far. A sample also ends any back-off.
    pub fn sample(&mut self, sample: Nanos, acknowledged: u64, sent: u64) {
        if self.least == NEVER {
            (self.smoothed, self.deviation) = (sample, 2 * sample);
        } else {
            let error = sample as i64 - self.smoothed as i64;
            let mut change = error.abs() - self.deviation as i64 / 4;
            if error < 0 && change > 0 {
                // A round trip that falls is little reason to wait longer.
                change /= 8;
            }
            self.smoothed = self.smoothed.saturating_add_signed(error / 8);
            self.deviation = self.deviation.saturating_add_signed(change);
        }
        self.peak_deviation = self.peak_deviation.max(self.deviation);
        self.margin = self.margin.max(self.peak_deviation);
        if acknowledged > self.round_end {
            self.margin -= (self.margin - self.peak_deviation) / 4;
            (self.peak_deviation, self.round_end) = (LEAST_MARGIN, sent);
        }
        (self.latest, self.least) = (sample, self.least.min(sample));
        self.timeout = (self.smoothed + self.margin).min(LONGEST_TIMEOUT);
    }

    pub fn back_off(&mut self) {
        self.timeout = (2 * self.timeout).min(LONGEST_TIMEOUT);
    }
}
