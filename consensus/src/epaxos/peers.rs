//! What a replica knows of the others.

use std::time::Duration;

use super::instance::{Cut, Epoch, Id};
use super::message::Progress;
use crate::{Config, ReplicaId};

pub struct Peers {
    own_id: ReplicaId,
    /// The time between two reports, and between two looks at what is stuck.
    pub interval: Duration,
    /// By replica. This one's own is what it last told the others.
    pub reports: Vec<Progress>,
    heard: Vec<Option<Duration>>,
}

fn nothing(replicas: usize) -> Progress {
    let empty = Cut::empty(replicas);
    Progress {
        executed: empty.clone(),
        committed: empty.clone(),
        known: empty,
        epoch: Epoch(0),
    }
}

impl Peers {
    pub fn new(config: &Config) -> Self {
        let (least, most) = (Duration::from_millis(50), Duration::from_millis(250));
        Self {
            own_id: config.id,
            interval: config.tuning.heartbeat().clamp(least, most),
            reports: vec![nothing(config.replicas); config.replicas],
            heard: vec![None; config.replicas],
        }
    }

    /// For a peer that has lost its state.
    pub fn forget(&mut self, peer: ReplicaId) {
        (self.reports[peer], self.heard[peer]) = (nothing(self.heard.len()), None);
    }

    pub fn hear(&mut self, peer: ReplicaId, now: Duration) {
        self.heard[peer] = Some(now);
    }

    /// Whether a replica has spoken lately. One that has work to finish does so every interval.
    pub fn is_heard(&self, replica: ReplicaId, now: Duration) -> bool {
        let lately = |heard| now < heard + 3 * self.interval;
        replica == self.own_id || self.heard[replica].is_some_and(lately)
    }

    pub fn heard_count(&self, now: Duration) -> usize {
        let replicas = 0..self.heard.len();
        replicas.filter(|one| self.is_heard(*one, now)).count()
    }

    /// The reports of all other replicas.
    pub fn all(&self) -> impl Iterator<Item = (ReplicaId, &Progress)> + Clone {
        let reports = self.reports.iter().enumerate();
        reports.filter(|(peer, _)| *peer != self.own_id)
    }

    pub fn live(&self, now: Duration) -> impl Iterator<Item = (ReplicaId, &Progress)> + Clone {
        self.all()
            .filter(move |(peer, _)| self.is_heard(*peer, now))
    }

    pub fn all_joined(&self, epoch: Epoch) -> bool {
        self.all().all(|(_, report)| report.epoch >= epoch)
    }

    pub fn all_executed(&self, cut: &Cut) -> bool {
        self.all().all(|(_, report)| report.executed.covers(cut))
    }

    /// Whether a live peer has committed an instance.
    pub fn can_supply(&self, id: Id, now: Duration) -> bool {
        let mut live = self.live(now);
        live.any(|(_, report)| report.committed.contains(id))
    }
}
