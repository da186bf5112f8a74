//! One fault's way through a run: when it begins and heals, and whom it picks.

use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::index;

use crate::fault::{FaultKind, Milestone, ScheduledFault, Victim};

/// How often a fault that waits for a victim to lead looks. It is also the shortest break that
/// such a victim gets.
pub const LOOK_FOR_LEADER: Duration = Duration::from_millis(20);

/// Whom a fault lets go at one moment, and whom it then takes.
pub(crate) struct Turn {
    pub healed: Vec<usize>,
    pub struck: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct Timeline {
    pub fault: ScheduledFault,
    /// Whom it holds now.
    pub victims: Vec<usize>,
    /// When the victims next change.
    pub due: Option<Duration>,
    /// The victims of this epoch, and when the next begins.
    picked: Vec<usize>,
    next_epoch: Option<Duration>,
    /// When each of `victims` is let go, if they are struck only when they lead.
    releases: Vec<Duration>,
    end: Duration,
    heals_at_end: bool,
    window: Duration,
    /// How often its trigger's milestone has been reached, and by whom last.
    reached: usize,
    reached_by: Option<usize>,
    rng: ChaCha8Rng,
}

impl Timeline {
    /// Each fault has a generator of its own, keyed by `key`, so its victims depend neither on the
    /// other faults nor on how punctual the testbed is.
    pub fn new(fault: ScheduledFault, window: Duration, key: [u64; 3]) -> Self {
        let mut seed = [0; 32];
        for (bytes, word) in seed.chunks_exact_mut(8).zip(key) {
            bytes.copy_from_slice(&word.to_le_bytes());
        }
        let own_end = fault
            .duration
            .map(|length| fault.start.saturating_add(length));
        let own_end = own_end.filter(|&end| end <= window);
        Self {
            victims: Vec::new(),
            due: Some(fault.start),
            picked: Vec::new(),
            next_epoch: Some(fault.start),
            releases: Vec::new(),
            end: own_end.unwrap_or(window),
            heals_at_end: own_end.is_some() || fault.kind != FaultKind::Crash,
            window,
            reached: 0,
            reached_by: None,
            rng: ChaCha8Rng::from_seed(seed),
            fault,
        }
    }

    /// Whether this sets off its trigger. If so it is due now, and lasts as long as it would have.
    pub fn notice(&mut self, now: Duration, milestone: Milestone, replica: usize) -> bool {
        let (Some(trigger), Some(waited)) = (self.fault.trigger, now.checked_sub(self.fault.start))
        else {
            return false;
        };
        if milestone != trigger.milestone || waited >= trigger.within {
            return false;
        }
        (self.reached, self.reached_by) = (self.reached + 1, Some(replica));
        if self.reached == trigger.nth {
            self.due = Some(now);
            self.end = self.end.saturating_add(waited).min(self.window);
        }
        self.reached == trigger.nth
    }

    /// Makes the change that is due.
    pub fn turn(&mut self, due: Duration, replicas: usize, leader: usize) -> Turn {
        if due >= self.end {
            self.due = None;
            return self.hold(Vec::new());
        }
        if self.next_epoch.is_some_and(|next| next <= due) {
            let next_epoch = self.fault.epoch.map(|epoch| due.saturating_add(epoch));
            self.next_epoch = next_epoch.filter(|&next| next < self.end);
            self.picked = self.pick(replicas, leader);
        }
        if let Some(length) = self.fault.when_leading {
            return self.strike_leader(due, leader, length);
        }
        self.due = self.next_epoch.or(self.heals_at_end.then_some(self.end));
        self.hold(self.picked.clone())
    }

    fn hold(&mut self, struck: Vec<usize>) -> Turn {
        let healed = std::mem::replace(&mut self.victims, struck.clone());
        Turn { healed, struck }
    }

    fn strike_leader(&mut self, now: Duration, leader: usize, length: Duration) -> Turn {
        let strikes = self.picked.contains(&leader) && !self.victims.contains(&leader);
        let over = self.releases.partition_point(|&release| release <= now);
        self.releases.drain(..over);
        let healed = Vec::from_iter(self.victims.drain(..over));
        let struck = Vec::from_iter(strikes.then_some(leader));
        self.victims.extend(&struck);
        (self.releases).extend(strikes.then_some(now.saturating_add(length)));
        let changes = [
            self.next_epoch,
            self.releases.first().copied(),
            Some(self.end),
        ];
        self.due = Some((changes.into_iter().flatten()).fold(now + LOOK_FOR_LEADER, Duration::min));
        Turn { healed, struck }
    }

    fn pick(&mut self, replicas: usize, leader: usize) -> Vec<usize> {
        let mut victims = Vec::new();
        for victim in &self.fault.target {
            let mut sample = |count| index::sample(&mut self.rng, replicas, count);
            match *victim {
                Victim::Leader => victims.push(leader),
                Victim::Triggering => victims.extend(self.reached_by),
                Victim::Random => victims.extend(sample(1)),
                Victim::RandomMinority => victims.extend(sample((replicas - 1) / 2)),
                Victim::Follower => {
                    let others = index::sample(&mut self.rng, replicas - 1, 1).into_iter();
                    victims.extend(others.map(|other| other + usize::from(other >= leader)));
                }
                Victim::All => victims.extend(0..replicas),
                Victim::Replica(replica) => victims.push(replica),
            }
        }
        victims.sort_unstable();
        victims.dedup();
        victims
    }
}
