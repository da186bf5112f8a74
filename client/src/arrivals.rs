//! The Poisson schedule: when each command is due.

use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Exp1};

/// Times in nanoseconds with exponential gaps, up to an end. Nothing that a server does moves them.
#[derive(Debug)]
pub(crate) struct Arrivals {
    rng: Xoshiro256PlusPlus,
    mean_gap: f64,
    /// Kept as a float, so that rounding does not bias gaps of a few nanoseconds.
    next: f64,
    end: u64,
}

impl Arrivals {
    pub(crate) fn new(per_second: f64, end: u64, rng: Xoshiro256PlusPlus) -> Self {
        let mut arrivals = Self {
            rng,
            mean_gap: 1e9 / per_second,
            next: 0.0,
            end,
        };
        arrivals.step();
        arrivals
    }

    /// Goes on from `start`, at another rate and to another end.
    pub(crate) fn resume(&mut self, per_second: f64, start: u64, end: u64) {
        (self.mean_gap, self.next, self.end) = (1e9 / per_second, start as f64, end);
        self.step();
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<u64> {
        Some(self.next as u64).filter(|&due| due < self.end)
    }

    /// Takes the next time, if it is not after `now`.
    #[inline]
    pub(crate) fn pop_due(&mut self, now: u64) -> Option<u64> {
        let due = self.peek().filter(|&due| due <= now)?;
        self.step();
        Some(due)
    }

    /// About when `count` more commands will have become due.
    pub(crate) fn expected_after(&self, count: usize) -> u64 {
        (self.next + count.saturating_sub(1) as f64 * self.mean_gap) as u64
    }

    /// A number that the commands due by `now` seldom exceed, to size a buffer.
    pub(crate) fn most_likely_due(&self, now: u64) -> usize {
        let mean = (now as f64 - self.next).max(0.0) / self.mean_gap;
        (mean + 3.0 * mean.sqrt() + 1.0) as usize
    }

    #[inline]
    fn step(&mut self) {
        let gap: f64 = Exp1.sample(&mut self.rng);
        self.next += gap * self.mean_gap;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;

    #[test]
    fn counts_have_the_mean_and_the_variance_of_a_poisson_process() {
        let rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut arrivals = Arrivals::new(50_000.0, 2_000_000_000, rng);
        let mut per_ms = [0.0; 2000];
        while let Some(due) = arrivals.pop_due(u64::MAX) {
            per_ms[due as usize / 1_000_000] += 1.0;
        }
        let mean = per_ms.iter().sum::<f64>() / 2000.0;
        let variance = per_ms.iter().map(|n| (n - mean) * (n - mean)).sum::<f64>() / 2000.0;
        assert!((49.5..50.5).contains(&mean), "{mean}");
        assert!((45.0..55.0).contains(&variance), "{variance}");
    }
}
