//! The highest of the latest values.

use std::time::Duration;

#[derive(Default)]
pub(crate) struct Peak {
    /// Of this period, and of the one before.
    values: [f64; 2],
    period_end: Duration,
}

impl Peak {
    pub fn note(&mut self, value: f64, now: Duration, period: Duration) {
        if now >= self.period_end {
            (self.values, self.period_end) = ([0.0, self.values[0]], now + period);
        }
        self.values[0] = self.values[0].max(value);
    }

    pub fn get(&self) -> f64 {
        self.values[0].max(self.values[1])
    }
}
