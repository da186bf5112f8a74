//! Which keys are checked. All clients of a run work out the same.
//!
//! A key is checked whole or not at all. When a run has too many operations, one key in every few
//! is taken. The busiest key is where a stale read is likeliest to show, so it is taken too, for as
//! long as there is room.

use crate::keys::busiest;
use crate::{Load, Options};

/// The warm-up may add this much to the limit, so that a window of that size is checked whole.
const WARMUP_ALLOWANCE: f64 = 1.5;
/// The share of the limit that the busiest key gets on top.
const BUSIEST_SHARE: f64 = 0.25;

#[derive(Debug)]
pub(crate) struct Sample {
    /// The keys with all these bits set. No distribution gives them more than their share.
    mask: u64,
    busiest: u64,
    /// When the busiest key is left out, counted from the start of the warm-up.
    busiest_until: u64,
}

impl Sample {
    pub const ALL: Self = Self {
        mask: 0,
        busiest: 0,
        busiest_until: u64::MAX,
    };

    pub fn new(load: &Load, options: &Options) -> Self {
        let (limit, seconds) = (options.max_checked as f64, load.warmup + load.duration);
        let operations = load.rate * seconds.as_secs_f64();
        let in_window = load.rate * load.duration.as_secs_f64();
        if in_window.max(operations / WARMUP_ALLOWANCE) <= limit {
            return Self::ALL;
        }
        let (busiest, share) = busiest(load);
        let fitting = BUSIEST_SHARE * limit / (share * operations);
        Self {
            mask: ((operations / limit).ceil().min(1e18) as u64).next_power_of_two() - 1,
            busiest,
            busiest_until: match fitting < 1.0 {
                true => seconds.mul_f64(fitting).as_nanos() as u64,
                false => u64::MAX,
            },
        }
    }

    /// Whether an operation that is called at this time is checked.
    #[inline]
    pub fn holds(&self, key: u64, call: u64) -> bool {
        match key == self.busiest {
            true => call < self.busiest_until,
            false => key & self.mask == self.mask,
        }
    }

    /// The key that is not checked to the end, and when it is left out.
    pub fn cut(&self) -> Option<(u64, u64)> {
        (self.busiest_until < u64::MAX).then_some((self.busiest, self.busiest_until))
    }
}

/// About what share of a load's commands is checked.
pub fn checked_share(load: &Load, options: &Options) -> f64 {
    let sample = Sample::new(load, options);
    let seconds = (load.warmup + load.duration).as_secs_f64();
    let of_busiest = busiest(load).1 * (sample.busiest_until as f64 / 1e9 / seconds).min(1.0);
    (1.0 / (sample.mask as f64 + 1.0) + of_busiest).min(1.0)
}
