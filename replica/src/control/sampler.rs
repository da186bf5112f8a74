//! Takes a [`Reading`] at the end of every bucket of the run.

use std::time::{Duration, Instant};

use racs_results::BUCKET_NS;
use rustix::time::{ClockId, clock_gettime};
use tokio::time::{Interval, MissedTickBehavior, interval_at};

use super::Reading;

const BUCKET: Duration = Duration::from_nanos(BUCKET_NS as u64);

pub struct Sampler {
    window: Instant,
    pub ticks: Interval,
    /// The time of the last reading, and the CPU time that the process had used by then.
    last: (Instant, Duration),
}

impl Sampler {
    pub fn new(window: Instant) -> Self {
        let now = Instant::now();
        let left = BUCKET_NS - nanos_between(window, now).rem_euclid(BUCKET_NS);
        let mut ticks = interval_at((now + Duration::from_nanos(left as u64)).into(), BUCKET);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let last = (now, cpu_time());
        Self {
            window,
            ticks,
            last,
        }
    }

    /// Adds what the runtime does not know.
    pub fn stamp(&mut self, reading: &mut Reading) {
        let (now, used) = (Instant::now(), cpu_time());
        let (then, used_then) = std::mem::replace(&mut self.last, (now, used));
        reading.sample.index = nanos_between(self.window, now).div_euclid(BUCKET_NS) - 1;
        let elapsed = (now - then).max(BUCKET / 10);
        reading.sample.cpu_share = used.saturating_sub(used_then).div_duration_f64(elapsed);
    }
}

fn cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}

pub fn nanos_between(from: Instant, to: Instant) -> i64 {
    let (after, before) = (
        to.saturating_duration_since(from),
        from.saturating_duration_since(to),
    );
    after.as_nanos() as i64 - before.as_nanos() as i64
}
