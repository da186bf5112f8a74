//! Replicas report their progress, fetch the commits that they missed, and forget old instances.

use std::time::Duration;

use super::EPaxos;
use super::instance::{Cut, Id, Phase};
use super::message::{Message, Progress, Step};
use super::table::Table;
use crate::batching::first_bytes;
use crate::codec::encode;
use crate::transfer::Topic;
use crate::{Backoff, Config, Output, ReplicaId};

/// The most instances of one row in a fetch.
const MAX_FETCHED: usize = 1024;

pub struct CatchUp {
    /// When to report, and to look at what is stuck. A settled cluster has no tick.
    pub tick: Option<Duration>,
    /// What live peers had committed at the last tick, which should have arrived by the next.
    overdue: Cut,
    /// The peer that was asked last, and how many instances were committed here then.
    asked: (ReplicaId, u64),
    /// Runs while a fetch is unanswered.
    unanswered: Backoff,
}

impl CatchUp {
    pub fn new(config: &Config) -> Self {
        Self {
            tick: None,
            overdue: Cut::empty(config.replicas),
            asked: (config.id, 0),
            unanswered: Backoff::new(&config.tuning),
        }
    }
}

impl EPaxos {
    pub(super) fn progress(&self) -> Progress {
        Progress {
            executed: self.table.executed.clone(),
            committed: self.table.committed.clone(),
            known: self.table.known.clone(),
            epoch: self.retention.epoch,
        }
    }

    pub(super) fn tick(&mut self, out: &mut Output) {
        if (self.catch_up.tick.take_if(|due| *due <= self.now)).is_none() {
            return;
        }
        self.report();
        self.watch_rows(out);
        let CatchUp {
            overdue,
            unanswered,
            asked,
            ..
        } = &mut self.catch_up;
        if self.table.committed.covers(overdue) {
            unanswered.stop();
        } else if self.transfer.is_arriving(self.now) {
            unanswered.restart(self.now);
        } else if unanswered.deadline().is_none() || unanswered.fire(self.now) {
            let next = asked.0 + 1;
            self.fetch(next, out);
        }
        self.catch_up.overdue = self.table.committed.clone();
        for (_, report) in self.peers.live(self.now) {
            self.catch_up.overdue.unite(&report.committed);
        }
    }

    /// Keeps the tick going until all replicas have executed all that any of them knows of.
    pub(super) fn schedule_tick(&mut self) {
        let mut reports = self.peers.reports.iter();
        if self.catch_up.tick.is_none() && reports.any(|r| r.executed != self.table.known) {
            self.catch_up.tick = Some(self.now + self.peers.interval);
        }
    }

    pub(super) fn report(&mut self) {
        let progress = self.progress();
        self.outbox.broadcast(Message::Progress(progress.clone()));
        self.peers.reports[self.config.id] = progress;
        self.unreported_bytes = 0;

        self.forget_old_instances(self.transfer.held_bytes());
    }

    pub(super) fn forget_old_instances(&mut self, held_bytes: usize) {
        let retained = self.config.tuning.retained_bytes + held_bytes;
        let everywhere = |cut: &Cut| self.peers.all_executed(cut);
        while let Some(cut) = self.retention.expire(everywhere, retained) {
            self.table.forget(&cut, |_, _| {});
        }
        // A peer's proposals depend on all that it has reported, so this floor changes none.
        let mut floor = self.table.executed.clone();
        for (_, report) in self.peers.live(self.now) {
            floor.intersect(&report.executed);
        }
        floor.unite(&self.table.forgotten);
        self.conflicts.raise_floor(&floor);
    }

    pub(super) fn on_progress(&mut self, from: ReplicaId, progress: Progress) {
        self.table.known.unite(&progress.known);
        // The report on a new link can be overtaken by a later one from the same flush.
        let report = &mut self.peers.reports[from];
        report.executed.unite(&progress.executed);
        report.committed.unite(&progress.committed);
        report.epoch = report.epoch.max(progress.epoch);
    }

    /// Asks the first live peer, counting from `first`, that has some of what is overdue.
    fn fetch(&mut self, first: ReplicaId, out: &mut Output) {
        let live = self.peers.live(self.now);
        let from_first = live.clone().filter(|(peer, _)| *peer >= first).chain(live);
        let wanted = from_first.into_iter().find_map(|(peer, report)| {
            let mut cut = self.catch_up.overdue.clone();
            cut.intersect(&report.committed);
            let missing = |last| self.table.missing(last).take(MAX_FETCHED);
            let mut ids: Vec<Id> = cut.tips().flat_map(missing).collect();
            // If the answer is cut short, every row should have got somewhere.
            ids.sort_by_key(|id| id.index - self.table.committed[id.row]);
            (!ids.is_empty()).then_some((peer, ids))
        });
        if let Some((peer, ids)) = wanted {
            self.outbox.send(peer, Message::Fetch(ids));
            self.catch_up.asked = (peer, self.table.committed.count());
            self.catch_up.unanswered.run_while(true, self.now);
            out.count("fetch", 1);
        }
    }

    pub(super) fn on_fetch(&mut self, from: ReplicaId, ids: Vec<Id>, out: &mut Output) {
        if ids.iter().any(|id| self.table.forgotten.contains(*id)) {
            let forgotten = Message::Forgotten(self.table.forgotten.clone());
            return self.outbox.send(from, forgotten);
        }
        if self.throttle.is_overloaded(self.now) {
            self.transfer.pace(from, self.now);
        }
        let (table, most) = (&self.table, self.config.tuning.burst_bytes());
        let answer = || {
            let commits = ids
                .into_iter()
                .filter_map(|id| table.commit_message(id, true));
            let (mut answer, _) = first_bytes(commits, most, Message::size);
            answer.push(Message::Fetched);
            encode(&answer)
        };
        self.transfer.answer(from, Topic::Log, answer, out);
    }

    pub(super) fn on_fetched(&mut self, from: ReplicaId, out: &mut Output) {
        let (asked, committed) = self.catch_up.asked;
        if from == asked && self.catch_up.unanswered.deadline().is_some() {
            self.catch_up.unanswered.stop();
            if self.table.committed.count() > committed {
                self.fetch(from, out);
            }
        }
    }

    pub(super) fn send_transfers(&mut self) {
        for (to, message) in self.transfer.outbox.drain(..) {
            self.outbox.send(to, Message::Transfer(message));
        }
    }
}

impl Table {
    /// An instance's commit, if it has one.
    pub(super) fn commit_message(&self, id: Id, with_proposal: bool) -> Option<Message> {
        let instance = self.get(id)?;
        let Phase::Committed(value) = &instance.phase else {
            return None;
        };
        let needed = with_proposal && instance.phase.needs_proposal();
        let proposal = instance.proposal.clone().filter(|_| needed);
        Some(Message::Step(id, Step::Commit(value.clone()), proposal))
    }
}
