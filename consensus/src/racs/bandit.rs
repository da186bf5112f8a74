//! Chooses k, the length of a fallback chain.
//!
//! Each arm is a k, and its cost is the commit latency to expect from it: how long a view that
//! ends in a fallback takes, times the number of such views that the backlog needs. An arm that
//! has not been tried lately is assumed to be as quick as it could be, so it gets its turn as soon
//! as it might win.

use std::time::Duration;

const ARMS: [u8; 4] = [2, 4, 8, 16];
pub(super) const FIRST_K: u8 = ARMS[0];
/// What was learnt counts half after this long.
const HALF_LIFE: Duration = Duration::from_secs(10);
/// An estimate whose weight has faded below this is forgotten.
const LEAST_WEIGHT: f64 = 0.1;
/// The most weight of an estimate, so that it follows a change within a few fallbacks.
const MOST_WEIGHT: f64 = 4.0;
/// Another arm must promise this share of the cost, or replicas would undo each other's choices.
const MARGIN: f64 = 0.9;

#[derive(Default)]
pub(super) struct Bandit {
    /// For each arm, the seconds from the last progress to the end of a fallback.
    durations: [Estimate; ARMS.len()],
    /// How many fallback blocks the waiting commands would fill, at the end of a fallback.
    backlog: Estimate,
    last_progress: Duration,
}

/// A mean that fades with time.
#[derive(Clone, Copy, Default)]
struct Estimate {
    mean: f64,
    weight: f64,
    updated: Duration,
}

impl Estimate {
    fn weight_at(&self, now: Duration) -> f64 {
        let half_lives = now.saturating_sub(self.updated).as_secs() / HALF_LIFE.as_secs();
        self.weight / f64::from(1 << half_lives.min(16))
    }

    fn add(&mut self, sample: f64, now: Duration) {
        self.weight = (self.weight_at(now) + 1.0).min(MOST_WEIGHT);
        self.mean += (sample - self.mean) / self.weight;
        self.updated = now;
    }

    fn at(&self, now: Duration) -> Option<f64> {
        (self.weight_at(now) >= LEAST_WEIGHT).then_some(self.mean)
    }
}

impl Bandit {
    pub fn note_commit(&mut self, now: Duration) {
        self.last_progress = now;
    }

    /// Takes the outcome of a fallback that has just ended.
    pub fn note_fallback(&mut self, k: u8, backlog: f64, now: Duration) {
        let took = now.saturating_sub(std::mem::replace(&mut self.last_progress, now));
        if let Some(arm) = ARMS.iter().position(|arm| *arm == k) {
            self.durations[arm].add(took.as_secs_f64(), now);
        }
        self.backlog.add(backlog, now);
    }

    /// The k to use in place of `current`.
    pub fn choose(&self, current: u8, now: Duration) -> u8 {
        let Some(backlog) = self.backlog.at(now) else {
            return FIRST_K;
        };
        let cost = |k: u8| self.duration(k, now) * (backlog / f64::from(k)).max(1.0);
        // One step at a time, since only a neighbour's guess rests on much.
        let near = ARMS
            .into_iter()
            .filter(|k| k / 2 == current || k * 2 == current);
        let best = near.min_by(|a, b| cost(*a).total_cmp(&cost(*b)));
        best.filter(|k| cost(*k) < MARGIN * cost(current))
            .unwrap_or(current)
    }

    /// The measured duration, or else the least that the other arms allow: a longer chain takes
    /// no less time, and a shorter one no less than its share.
    fn duration(&self, k: u8, now: Duration) -> f64 {
        let arms = ARMS.iter().zip(&self.durations);
        let tried = arms.filter_map(|(arm, estimate)| Some((*arm, estimate.at(now)?)));
        let own = tried.clone().find(|(arm, _)| *arm == k);
        let bounds = tried.map(|(arm, took)| took * (f64::from(k) / f64::from(arm)).min(1.0));
        own.map_or_else(|| bounds.fold(0.0, f64::max), |(_, took)| took)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs fallbacks of 0.5 s and 0.1 s a block, while `load` blocks of commands arrive a second.
    fn run(bandit: &mut Bandit, now: &mut Duration, load: f64) -> Vec<u8> {
        let (mut k, mut backlog) = (FIRST_K, 0.0);
        let step = |_| {
            let took = 0.5 + 0.1 * f64::from(k);
            *now += Duration::from_secs_f64(took);
            backlog += load * took;
            bandit.note_fallback(k, backlog, *now);
            backlog = (backlog - f64::from(k)).max(0.0);
            k = bandit.choose(k, *now);
            k
        };
        (0..60).map(step).collect()
    }

    #[test]
    fn a_light_load_keeps_the_shortest_chain() {
        let ks = run(&mut Bandit::default(), &mut Duration::default(), 0.5);
        assert_eq!(ks, [2; 60]);
    }

    #[test]
    fn a_heavy_load_gets_a_chain_that_carries_it_until_calm_returns() {
        let (mut bandit, mut now) = (Bandit::default(), Duration::ZERO);
        let ks = run(&mut bandit, &mut now, 5.5);
        assert_eq!(ks[40..], [8; 20]);
        assert_eq!(bandit.choose(8, now + Duration::from_secs(60)), 2);
    }
}
