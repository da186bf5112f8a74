//! How long a lane waits for a link that seems dead.
//!
//! A link that is only congested seems dead too. Leaving it would lose all that is on it, and
//! congest the next. So the more a lane has carried lately, the longer it waits.

use std::time::Duration;

/// A second of waiting for so many recent bytes.
const BYTES_PER_SECOND: f64 = 1e6;
const LONGEST: Duration = Duration::from_secs(3);
/// Bytes count as recent for about this long.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Patience {
    recent_bytes: f64,
    waited: Duration,
}

impl Patience {
    pub fn note_sent(&mut self, bytes: usize) {
        self.recent_bytes += bytes as f64;
    }

    /// Call it once in each `tick`.
    pub fn runs_out(&mut self, is_broken: bool, tick: Duration) -> bool {
        self.recent_bytes *= 1.0 - tick.div_duration_f64(MEMORY);
        self.waited = match is_broken {
            true => self.waited + tick,
            false => Duration::ZERO,
        };
        let limit = (self.recent_bytes / BYTES_PER_SECOND).min(LONGEST.as_secs_f64());
        self.waited.as_secs_f64() > limit
    }
}
