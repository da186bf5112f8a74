//! Chooses k, the length of a fallback chain.
//!
//! Each arm is a k, and its cost is the commit latency that clients saw with it, queueing included.
//! The arm with the lowest confidence bound is played, so one that is untried, or whose results
//! have faded, gets a turn.

use std::time::Duration;

use super::block::Round;

const ARMS: [u8; 4] = [2, 4, 8, 16];
pub(super) const FIRST_K: u8 = ARMS[0];
/// What was learnt counts half after this long.
const HALF_LIFE: Duration = Duration::from_secs(60);
/// After this long with no fallback, all is forgotten.
const CALM: Duration = Duration::from_secs(20);
/// An arm is not left before it has results from this many views.
const LEAST_VIEWS: f64 = 2.0;
/// How far one view's cost may be off.
const NOISE: f64 = 0.15;
/// Another arm must be this much cheaper, or replicas would undo each other's choices.
const MARGIN: f64 = 0.05;

#[derive(Default)]
pub(super) struct Bandit {
    arms: [Arm; ARMS.len()],
    last: Option<Fallback>,
}

/// The start of a fallback.
#[derive(Clone, Copy)]
struct Fallback {
    began: Duration,
    k: u8,
    commit: Round,
    /// Whether the one before had the same k, and something was committed since.
    steady: bool,
}

#[derive(Clone, Copy, Default)]
struct Arm {
    /// The mean logarithm of latency, so that one slow replica's clients do not decide.
    cost: f64,
    /// How many views that rests on.
    views: f64,
}

impl Arm {
    fn lower_bound(self) -> f64 {
        self.cost - NOISE / self.views.sqrt()
    }
}

impl Bandit {
    /// Notes that a fallback begins. It gives the last one's k, if the latency since then says
    /// something about that k. It does not where fallbacks are rare, nor where commands were left
    /// waiting by another k or by the coin's bad luck.
    pub fn note_fallback(&mut self, k: u8, commit: Round, now: Duration) -> Option<u8> {
        let last = self.recent_fallback(now);
        let age = |last: Fallback| now.saturating_sub(last.began);
        let kept = last.map_or(0.0, |last| {
            0.5f64.powf(age(last).div_duration_f64(HALF_LIFE))
        });
        self.arms.iter_mut().for_each(|arm| arm.views *= kept);
        self.last = Some(Fallback {
            began: now,
            k,
            commit,
            steady: last.is_some_and(|last| last.k == k && last.commit < commit),
        });
        last.filter(|last| last.steady).map(|last| last.k)
    }

    /// Takes the mean latency of one replica's clients over one view.
    pub fn note_latency(&mut self, k: u8, latency: Duration, replicas: usize) {
        if let Some(arm) = place(k).map(|place| &mut self.arms[place]) {
            let share = 1.0 / replicas as f64;
            let cost = latency.as_secs_f64().max(1e-6).ln();
            arm.views += share;
            arm.cost += (cost - arm.cost) * share / arm.views;
        }
    }

    /// The k to use in place of `current`.
    pub fn choose(&self, current: u8, now: Duration) -> u8 {
        let (Some(_), Some(playing)) = (self.recent_fallback(now), place(current)) else {
            return FIRST_K;
        };
        if self.arms[playing].views < LEAST_VIEWS {
            return current;
        }
        // Latency falls and then rises with k, so only the best arm's neighbours can beat it.
        let tried = (0..ARMS.len()).filter(|place| self.arms[*place].views > 0.0);
        let best = cheapest(tried, |place| self.arms[place].cost).unwrap_or(playing);
        let near = (0..ARMS.len()).filter(|place| place.abs_diff(best) <= 1);
        let margin = |place| if place == playing { MARGIN } else { 0.0 };
        let choice = cheapest(near, |place| self.arms[place].lower_bound() - margin(place));
        choice.map_or(current, |place| ARMS[place])
    }

    /// The last fallback, unless calm has followed it.
    fn recent_fallback(&self, now: Duration) -> Option<Fallback> {
        self.last.filter(|last| now < last.began + CALM)
    }
}

fn place(k: u8) -> Option<usize> {
    ARMS.iter().position(|arm| *arm == k)
}

fn cheapest(places: impl Iterator<Item = usize>, cost: impl Fn(usize) -> f64) -> Option<usize> {
    places.min_by(|a, b| cost(*a).total_cmp(&cost(*b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays 200 fallbacks, one every `gap`, with a latency in ms for each arm.
    fn play(bandit: &mut Bandit, gap: Duration, latencies: [u64; 4]) -> Vec<u8> {
        let mut k = FIRST_K;
        let view = |number: u32| {
            if let Some(k) = bandit.note_fallback(k, Round(number.into()), gap * number) {
                let latency = Duration::from_millis(latencies[place(k).unwrap()]);
                bandit.note_latency(k, latency, 1);
            }
            k = bandit.choose(k, gap * number);
            k
        };
        (0..200).map(view).collect()
    }

    #[test]
    fn it_mostly_plays_the_quickest_arm() {
        for (latencies, best) in [
            ([500, 700, 1000, 1600], 2),
            ([2000, 1300, 900, 1400], 8),
            ([9000, 5000, 3000, 2000], 16),
        ] {
            let ks = play(&mut Bandit::default(), Duration::from_secs(1), latencies);
            let share = ks.iter().filter(|k| **k == best).count();
            assert!(share >= 160, "{ks:?}");
        }
    }

    #[test]
    fn a_view_counts_only_after_one_that_committed_with_the_same_k() {
        let mut bandit = Bandit::default();
        let fallbacks = [(2, 0), (2, 1), (2, 1), (2, 2), (4, 3), (4, 4), (4, 5)];
        let note = |(k, commit)| bandit.note_fallback(k, Round(commit), Duration::ZERO);
        let counted = [None, None, Some(2), None, Some(2), None, Some(4)];
        assert_eq!(fallbacks.map(note), counted);
    }

    #[test]
    fn rare_fallbacks_explore_nothing() {
        let ks = play(&mut Bandit::default(), CALM, [9000, 5000, 3000, 2000]);
        assert_eq!(ks, [2; 200]);
    }

    #[test]
    fn a_calm_spell_brings_k_back() {
        let (mut bandit, second) = (Bandit::default(), Duration::from_secs(1));
        play(&mut bandit, second, [9000, 5000, 3000, 2000]);
        assert_eq!(bandit.choose(16, 200 * second), 16);
        assert_eq!(bandit.choose(16, 200 * second + CALM), 2);
    }
}
