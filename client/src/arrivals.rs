//! The Poisson schedule: when each command is due.

use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Exp1, Gamma};

/// Fewer times than this are drawn one by one.
const FEWEST_SKIPPED: f64 = 1000.0;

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

    /// Takes most of the times up to `now` with one draw, if there are many, and spaces them evenly.
    /// Drawing each would let commands that are only shed take the CPU from a local cluster.
    pub(crate) fn skip_due(&mut self, now: u64, most: usize, dues: &mut Vec<u64>) {
        let mean = self.mean_due(now.min(self.end));
        let count = (mean - 4.0 * mean.sqrt()).min(most as f64).floor();
        if count >= FEWEST_SKIPPED
            && let Ok(sum_of_gaps) = Gamma::new(count, self.mean_gap)
        {
            let (first, span) = (self.next as u64, sum_of_gaps.sample(&mut self.rng));
            let gap = (span.min((self.end - first) as f64) / count) as u64;
            dues.extend((0..count as u64).map(|place| first + place * gap));
            self.next += span;
        }
    }

    /// About when `count` more commands will have become due.
    pub(crate) fn expected_after(&self, count: usize) -> u64 {
        (self.next + count.saturating_sub(1) as f64 * self.mean_gap) as u64
    }

    /// A number that the commands due by `now` seldom exceed, to size a buffer.
    pub(crate) fn most_likely_due(&self, now: u64) -> usize {
        let mean = self.mean_due(now);
        (mean + 3.0 * mean.sqrt() + 1.0) as usize
    }

    /// How many commands after the next one are due by `now`, on average.
    fn mean_due(&self, now: u64) -> f64 {
        (now as f64 - self.next).max(0.0) / self.mean_gap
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
    fn skipping_keeps_the_rate_and_the_order() {
        let rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let (mut arrivals, mut dues) = (Arrivals::new(1e7, 100_000_000, rng), Vec::new());
        for now in (0..=101).map(|ms| ms * 1_000_000) {
            let before = dues.len();
            arrivals.skip_due(now, usize::MAX, &mut dues);
            assert_eq!(dues.len() > before + 9000, (1..=100_000_000).contains(&now));
            dues.extend(std::iter::from_fn(|| arrivals.pop_due(now)));
        }
        assert!(dues.is_sorted() && dues.len().abs_diff(1_000_000) < 4000);
    }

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
