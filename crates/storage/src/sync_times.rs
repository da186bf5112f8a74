//! How long a log's syncs take.

use std::time::Duration;

#[derive(Debug, Default)]
pub struct SyncTimes {
    /// When the running sync began.
    began: Option<Duration>,
    /// Of those that have ended since the mean was last taken.
    total: Duration,
    count: u32,
}

impl SyncTimes {
    pub fn begin(&mut self, now: Duration) {
        self.began = Some(now);
    }

    pub fn end(&mut self, now: Duration) {
        if let Some(began) = self.began.take() {
            self.total += now.saturating_sub(began);
            self.count = self.count.saturating_add(1);
        }
    }

    /// The mean since the last call, or the age of the running sync if none has ended.
    pub fn take_mean_ms(&mut self, now: Duration) -> Option<f64> {
        let mean = std::mem::take(&mut self.total).checked_div(std::mem::take(&mut self.count));
        let running = self.began.map(|began| now.saturating_sub(began));
        mean.or(running).map(|time| time.as_secs_f64() * 1e3)
    }
}
