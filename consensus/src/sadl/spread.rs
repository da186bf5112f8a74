//! Spreads this replica's own chain, and acknowledges the others'.

use std::collections::VecDeque;
use std::time::Duration;

use super::chain::{Chain, progress};
use crate::backoff::earliest;
use crate::batching::{Budget, Pace};
use crate::log::{Bundle, Io, PoolMessage, SadlMessage, Tip};
use crate::{Backoff, Batch, Config, ReplicaId};

/// With early tips no commit waits for an acknowledgement, so it can wait for a bundle to ride on.
const LAZY_PROGRESS: Duration = Duration::from_millis(4);

pub(super) struct Spread {
    waiting: VecDeque<Batch>,
    waiting_total: Budget,
    pace: Pace,
    /// How much of the own chain each replica holds.
    acknowledged: Vec<Tip>,
    /// The peers that should be sent this replica's progress, and by when.
    owed: Vec<bool>,
    owed_by: Option<Duration>,
    delay: Duration,
    /// Runs while own bundles are unapplied and none becomes so.
    reminder: Backoff,
    applied: Tip,
}

impl Spread {
    pub fn new(config: &Config, early_tips: bool) -> Self {
        let lazy = early_tips && config.tuning.sadl_window >= 64;
        Self {
            waiting: VecDeque::new(),
            waiting_total: Budget::default(),
            pace: Pace::default(),
            acknowledged: vec![Tip(0); config.replicas],
            owed: vec![false; config.replicas],
            owed_by: None,
            delay: if lazy { LAZY_PROGRESS } else { Duration::ZERO },
            reminder: Backoff::new(&config.tuning),
            applied: Tip(0),
        }
    }

    pub fn submit(&mut self, batch: Batch) {
        self.waiting_total.add(&batch);
        self.waiting.push_back(batch);
    }

    pub fn acknowledge(&mut self, peer: ReplicaId, held: Tip) {
        self.acknowledged[peer] = self.acknowledged[peer].max(held);
    }

    pub fn forget_peer(&mut self, peer: ReplicaId) {
        self.acknowledged[peer] = Tip(0);
    }

    pub fn owe_progress(&mut self, peer: ReplicaId, now: Duration) {
        self.owed[peer] = true;
        self.owed_by.get_or_insert(now + self.delay);
    }

    /// Sends the bundles that the window allows, and then whatever progress is still owed.
    pub fn flush(&mut self, chains: &mut [Chain], io: &mut Io) {
        let me = io.config.id;
        self.pace.clear_deadline();
        self.update_available(&mut chains[me], io);
        while let Some(bundle) = self.next_bundle(&chains[me], io) {
            io.persist(&bundle);
            chains[me].insert(bundle.clone());
            self.update_available(&mut chains[me], io);
            let message = SadlMessage::Bundle(bundle, progress(chains, me));
            io.send(io.config.peers(), PoolMessage::Sadl(message));
            self.owed.fill(false);
            self.owed_by = None;
        }
        if self.owed_by.take_if(|due| *due <= io.now).is_some() {
            let message = SadlMessage::Progress(progress(chains, me));
            let owed = io.config.peers().filter(|peer| self.owed[*peer]);
            io.send(owed, PoolMessage::Sadl(message));
            self.owed.fill(false);
        }
        self.remind(chains, io);
    }

    /// Asks for another flush if a commit has opened the window since the last one.
    pub fn resume(&mut self, own: &Chain, io: &mut Io) {
        if self.room(own, io).is_some() {
            self.pace.wait(io.now);
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.pace.deadline(), self.owed_by, self.reminder.deadline()])
    }

    /// A bundle is available once a majority holds it. All are told, or the last one before a
    /// lull would never be ordered.
    fn update_available(&mut self, own: &mut Chain, io: &Io) {
        self.acknowledged[io.config.id] = own.held;
        let acknowledged = self.acknowledged.iter().copied();
        let available = io.config.reached_by_majority(acknowledged).min(own.held);
        assert!(own.available <= own.held, "an origin holds its own chain");
        if available > own.available {
            own.available = available;
            io.config
                .peers()
                .for_each(|peer| self.owe_progress(peer, io.now));
        }
    }

    /// What a bundle may carry, if one waits and the window has room for it.
    fn room(&mut self, own: &Chain, io: &mut Io) -> Option<Budget> {
        let tuning = &io.config.tuning;
        let in_flight = own.held.0.saturating_sub(own.available.0) as usize;
        io.throttle.settle(io.now, in_flight);
        if self.waiting.is_empty() || in_flight >= tuning.sadl_window {
            return None;
        }
        (io.throttle).allows(io.now, Budget::share(tuning, tuning.sadl_window))
    }

    fn next_bundle(&mut self, own: &Chain, io: &mut Io) -> Option<Bundle> {
        let limit = self.room(own, io)?;
        if !(self.pace).allows(self.waiting_total.fills(limit), io.now, &io.config.tuning) {
            return None;
        }
        let (mut batches, mut used) = (Vec::new(), Budget::default());
        while let Some(batch) = self.waiting.pop_front_if(|b| used.try_add(b, limit)) {
            self.waiting_total.remove(&batch);
            batches.push(batch);
        }
        io.note_broadcast(used.bytes);
        Some(Bundle {
            origin: io.config.id,
            number: own.held + 1,
            batches,
        })
    }

    /// Makes up for lost messages: peers answer with their progress, and fetch what they lack.
    fn remind(&mut self, chains: &[Chain], io: &mut Io) {
        let own = &chains[io.config.id];
        if std::mem::replace(&mut self.applied, own.applied) != own.applied {
            self.reminder.stop();
        }
        self.reminder.run_while(own.applied < own.held, io.now);
        if self.reminder.fire(io.now) {
            let message = SadlMessage::Reminder(progress(chains, io.config.id));
            io.send(io.config.peers(), PoolMessage::Sadl(message));
        }
    }
}
