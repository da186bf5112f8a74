//! A timer for resending.

use std::time::Duration;

use crate::Tuning;

/// Waits twice as long each time that it fires, so that resending cannot feed congestion.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    wait: Duration,
    due: Option<Duration>,
}

impl Backoff {
    /// A stopped timer. Its first wait is the view timeout, kept between 200 ms and 1 s.
    pub fn new(tuning: &Tuning) -> Self {
        let (least, most) = (Duration::from_millis(200), Duration::from_secs(1));
        Self::starting_at(tuning.view_timeout.clamp(least, most))
    }

    /// A stopped timer whose waits go from `first` to eight times that.
    pub fn starting_at(first: Duration) -> Self {
        Self {
            first,
            wait: first,
            due: None,
        }
    }

    /// Starts anew with the first wait.
    pub fn restart(&mut self, now: Duration) {
        self.wait = self.first;
        self.due = Some(now + self.wait);
    }

    /// Keeps it running while `needed`, and stopped otherwise.
    pub fn run_while(&mut self, needed: bool, now: Duration) {
        match (needed, self.due) {
            (true, None) => self.restart(now),
            (true, Some(_)) => {}
            (false, _) => self.stop(),
        }
    }

    pub fn stop(&mut self) {
        self.due = None;
    }

    /// Whether the wait is over. If so, a longer one begins.
    pub fn fire(&mut self, now: Duration) -> bool {
        let fires = self.due.is_some_and(|due| due <= now);
        if fires {
            self.wait = (2 * self.wait).min(8 * self.first);
            self.due = Some(now + self.wait);
        }
        fires
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.due
    }
}

/// The earliest of some deadlines.
pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Duration>>) -> Option<Duration> {
    deadlines.into_iter().flatten().min()
}
