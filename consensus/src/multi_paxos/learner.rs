//! A learner commits slots in order, and fetches the chosen values that it lacks.

use std::time::Duration;

use super::message::{Body, Record, Slot};
use super::slots::Open;
use super::{Cx, MultiPaxos, State};
use crate::batching::first_bytes;
use crate::log::Payload;
use crate::{Backoff, Config, ReplicaId};

/// What was heard of commits at the promised ballot.
pub struct Learner {
    /// The leader's commit.
    notice: Slot,
    /// A peer, and a slot up to which it has committed.
    source: Option<(ReplicaId, Slot)>,
    /// Runs while a fetch is unanswered.
    retry: Backoff,
}

impl Learner {
    pub fn new(config: &Config) -> Self {
        Self {
            notice: Slot(0),
            source: None,
            retry: Backoff::new(&config.tuning),
        }
    }

    /// Fetches up to `commit` from `peer`.
    pub fn catch_up_with(&mut self, peer: ReplicaId, commit: Slot) {
        let earlier = self.source.replace((peer, commit));
        if earlier.is_some_and(|(source, _)| source != peer) {
            self.retry.stop();
        }
    }

    pub fn is_fetching(&self) -> bool {
        self.retry.deadline().is_some()
    }

    pub fn link_up(&mut self, peer: ReplicaId) {
        if self.source.is_some_and(|(source, _)| source == peer) {
            self.retry.stop();
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.retry.deadline()
    }
}

impl MultiPaxos {
    pub(super) fn commit_while(&mut self, is_chosen: impl Fn(&Open) -> bool, cx: &mut Cx) {
        while let Some(payload) = self.slots.take_next_if(&is_chosen) {
            cx.commit(&payload);
            self.slots.choose(payload);
        }
    }

    pub(super) fn on_commit_notice(&mut self, leader: ReplicaId, commit: Slot, cx: &mut Cx) {
        self.learner.notice = self.learner.notice.max(commit);
        self.learner.catch_up_with(leader, self.learner.notice);
        self.commit_noticed(cx);
    }

    /// A notice covers only values accepted at its own ballot. One from an earlier ballot may
    /// have lost its slot.
    fn commit_noticed(&mut self, cx: &mut Cx) {
        let (ballot, notice) = (self.promise, self.learner.notice);
        let noticed = |open: &Open| open.proposal.ballot == ballot && open.proposal.slot <= notice;
        self.commit_while(noticed, cx);
    }

    pub(super) fn fetch_missing(&mut self, cx: &mut Cx) {
        let (after, retry) = (self.slots.commit(), &mut self.learner.retry);
        let Some((source, commit)) = self.learner.source.filter(|(_, commit)| *commit > after)
        else {
            return retry.stop();
        };
        if retry.deadline().is_none() || retry.fire(cx.now()) {
            retry.run_while(true, cx.now());
            let open = self.slots.accepted_after(after + 1);
            let mut current = open.filter(|proposal| proposal.ballot == self.promise);
            let until = current.next().map_or(commit, |p| Slot(p.slot.0 - 1));
            cx.out().count("fetch", 1);
            cx.send(source, &self.message(Body::Fetch { after, until }));
        }
    }

    pub(super) fn on_fetch(&self, from: ReplicaId, after: Slot, until: Slot, cx: &mut Cx) {
        let Some(kept) = self.slots.chosen_after(after) else {
            return cx.offer_snapshot(from);
        };
        let wanted = (after.0..until.0).zip(kept).map(|(_, payload)| payload);
        let past_limit = cx.config().tuning.catch_up_bytes() + 1;
        let (payloads, _) = first_bytes(wanted.cloned(), past_limit, Payload::size);
        if !payloads.is_empty() {
            cx.send_history(from, &self.message(Body::Chosen { after, payloads }));
        }
    }

    pub(super) fn on_chosen(&mut self, after: Slot, payloads: Vec<Payload>, cx: &mut Cx) {
        let before = self.slots.commit();
        for (offset, payload) in (1..).zip(payloads) {
            self.learn(after + offset, payload, cx);
        }
        if self.slots.commit() > before {
            self.after_catching_up(cx);
        }
    }

    /// Commits a chosen value if its slot is next.
    pub(super) fn learn(&mut self, slot: Slot, payload: Payload, cx: &mut Cx) {
        if slot == self.slots.commit() + 1 {
            cx.persist(|| Record::Chosen {
                slot,
                payload: payload.clone(),
            });
            cx.commit(&payload);
            self.slots.choose(payload);
        }
    }

    /// Commits what waited behind a gap, and lets the next fetch leave at once.
    pub(super) fn after_catching_up(&mut self, cx: &mut Cx) {
        self.learner.retry.stop();
        match self.state {
            State::Leader(_) => self.commit_chosen(cx),
            State::Preparing(_) => self.timer.restart(cx.now()),
            State::Follower | State::Polling(_) => self.commit_noticed(cx),
        }
    }
}
