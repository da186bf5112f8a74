//! The faults that a replica carries out itself: a slow disk, and a clock at the wrong speed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The state of one replica's host.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conditions {
    /// How much longer each sync takes.
    pub sync_delay: Duration,
    /// How fast its timers run. A sound clock has 1.
    pub clock_speed: f64,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            sync_delay: Duration::ZERO,
            clock_speed: 1.0,
        }
    }
}

/// Turns true time into what a replica's protocol is told. It never goes back.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// The true time of its last change, and what it showed then.
    changed: Duration,
    shown: Duration,
    speed: f64,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            changed: Duration::ZERO,
            shown: Duration::ZERO,
            speed: 1.0,
        }
    }
}

impl Clock {
    #[inline]
    pub fn read(&self, now: Duration) -> Duration {
        self.shown + scaled(now.saturating_sub(self.changed), self.speed)
    }

    /// A true time at which it shows `due`, or a nanosecond or two more.
    #[inline]
    pub fn reaches(&self, due: Duration) -> Duration {
        let wait = scaled(due.saturating_sub(self.shown), self.speed.recip());
        // Rounding must not wake a replica before its timer is due.
        let margin = if self.speed == 1.0 {
            0.0
        } else {
            2.0 + 2.0 / self.speed
        };
        (self.changed + Duration::from_nanos(margin as u64)).saturating_add(wait)
    }

    /// Returns whether that is a change.
    pub fn set_speed(&mut self, now: Duration, speed: f64) -> bool {
        (self.shown, self.changed) = (self.read(now), now);
        std::mem::replace(&mut self.speed, speed) != speed
    }

    pub fn jump(&mut self, by: Duration) {
        self.shown += by;
    }
}

#[inline]
fn scaled(time: Duration, factor: f64) -> Duration {
    match factor {
        1.0 => time,
        _ => Duration::try_from_secs_f64(time.as_secs_f64() * factor).unwrap_or(Duration::MAX),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_timer_is_due_when_its_replica_wakes(
            changed in 0..100_000_000_000_000u64,
            wait in 1..4_000_000_000_000u64,
            speed in 0.01..100.0,
        ) {
            let (mut clock, changed) = (Clock::default(), Duration::from_nanos(changed));
            clock.set_speed(changed, speed);
            prop_assert_eq!(clock.read(changed), changed);
            let due = changed + Duration::from_nanos(wait);
            let shown = clock.read(clock.reaches(due));
            prop_assert!(shown >= due && shown - due < Duration::from_micros(1));
        }
    }
}
