//! Becoming leader: a poll, which changes nothing, and then phase 1 for all open slots.

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::{Ballot, Body, Proposal, Report, Slot};
use super::slots::MAX_OPEN_SLOTS;
use super::{Cx, MultiPaxos, State};
use crate::election::PRE_VOTE;
use crate::log::Payload;
use crate::replica_set::ReplicaSet;
use crate::{Config, Malformed, ReplicaId};

pub struct Campaign {
    /// For each slot, the value accepted at the highest ballot that anybody reported.
    highest: BTreeMap<Slot, Proposal>,
    acceptors: Vec<Reported>,
    reminder_due: Duration,
}

/// How far one acceptor's report has come.
#[derive(Clone, Copy, Default)]
struct Reported {
    through: Slot,
    commit: Slot,
    whole: bool,
}

impl Campaign {
    fn merge(&mut self, from: ReplicaId, accepted: impl Iterator<Item = Proposal>) {
        let through = &mut self.acceptors[from].through;
        for proposal in accepted {
            *through = proposal.slot.max(*through);
            let known = self.highest.get(&proposal.slot);
            if known.is_none_or(|known| known.ballot < proposal.ballot) {
                self.highest.insert(proposal.slot, proposal);
            }
        }
    }

    /// The last slot that may have been chosen, once a majority has reported on all after
    /// `commit`. An acceptor that has committed more does not count: it left those slots out.
    fn last_slot(&self, commit: Slot, config: &Config) -> Option<Slot> {
        let acceptors = self.acceptors.iter();
        let counted = acceptors.filter(|reported| reported.whole && reported.commit <= commit);
        let last = counted.clone().map(|reported| reported.through).max();
        last.filter(|_| counted.count() >= config.majority())
    }
}

impl MultiPaxos {
    /// Asks who else has lost the leader. A cut-off replica thus never raises its ballot.
    pub(super) fn poll(&mut self, cx: &mut Cx) {
        cx.out().count("poll", 1);
        self.state = State::Polling(ReplicaSet::default());
        self.send_poll(cx.config().peers(), cx);
        self.on_support(cx.config().id, self.promise, cx);
    }

    pub(super) fn send_poll(&self, peers: impl IntoIterator<Item = ReplicaId>, cx: &mut Cx) {
        let commit = self.slots.commit();
        cx.multicast(peers, &self.message(Body::Poll { commit }));
    }

    /// A replica that would first need a snapshot gets no support, since another can lead sooner.
    pub(super) fn on_poll(&self, from: ReplicaId, commit: Slot, cx: &mut Cx) {
        let follows = self.leader.is_some() && self.timer.leader_is_alive(cx.now());
        let leads = matches!(self.state, State::Leader(_));
        // A long report can outlast every timeout. Those who are done with theirs must not start
        // a rival campaign, which would be just as long.
        let reports = cx.now() < self.reporting_until;
        if !follows && !leads && !reports && commit >= self.slots.base() {
            cx.send(from, &self.message(Body::Support));
        }
    }

    pub(super) fn on_support(&mut self, from: ReplicaId, promise: Ballot, cx: &mut Cx) {
        if let State::Polling(mut supporters) = self.state {
            supporters.insert(from);
            self.raise_promise(promise, cx);
            self.state = State::Polling(supporters);
            if supporters.is_majority(cx.config()) {
                self.prepare(cx);
            }
        }
    }

    /// Starts phase 1 at a new ballot. Each try waits longer at random, so that duels end.
    pub(super) fn prepare(&mut self, cx: &mut Cx) {
        let (config, after) = (cx.config(), self.slots.commit());
        self.raise_promise(self.promise.next_own(config), cx);
        cx.out()
            .event("election", format!("ballot {}", self.promise));
        self.timer.back_off();
        self.timer.restart(cx.now());
        let mut campaign = Campaign {
            highest: BTreeMap::new(),
            acceptors: vec![Reported::default(); config.replicas],
            reminder_due: cx.now() + config.tuning.heartbeat(),
        };
        campaign.merge(config.id, self.slots.accepted_after(after).cloned());
        campaign.acceptors[config.id].whole = true;
        self.state = State::Preparing(campaign);
        cx.broadcast(&self.message(Body::Prepare { after }));
    }

    pub(super) fn ask_for_report(&self, peer: ReplicaId, cx: &mut Cx) {
        if let State::Preparing(campaign) = &self.state {
            let after = campaign.acceptors[peer].through.max(self.slots.commit());
            cx.send(peer, &self.message(Body::Prepare { after }));
        }
    }

    pub(super) fn on_promise(
        &mut self,
        from: ReplicaId,
        report: Report,
        cx: &mut Cx,
    ) -> Result<(), Malformed> {
        let State::Preparing(campaign) = &mut self.state else {
            return Ok(());
        };
        let near = |proposal: &Proposal| proposal.slot <= report.commit + MAX_OPEN_SLOTS;
        let sound = report.accepted.iter().all(near);
        Malformed::unless(sound, "a value was accepted too far past the commit")?;
        let before = campaign.acceptors[from].through;
        if report.after > before.max(self.slots.commit()) {
            return Ok(());
        }
        campaign.merge(from, report.accepted.into_iter());
        let reported = &mut campaign.acceptors[from];
        reported.commit = reported.commit.max(report.commit);
        reported.whole |= !report.more;
        if !reported.whole && reported.through > before {
            self.timer.restart(cx.now());
            self.ask_for_report(from, cx);
            self.remind_finished_acceptors(cx);
        }
        Ok(())
    }

    /// Without polls, only a sign of life keeps those who have reported from becoming rivals
    /// while a long report is still coming.
    fn remind_finished_acceptors(&mut self, cx: &mut Cx) {
        if let State::Preparing(campaign) = &mut self.state
            && !cx.options().flag(&PRE_VOTE)
            && campaign.reminder_due <= cx.now()
        {
            campaign.reminder_due = cx.now() + cx.config().tuning.heartbeat();
            let finished = (cx.config().peers()).filter(|peer| campaign.acceptors[*peer].whole);
            for peer in Vec::from_iter(finished) {
                self.ask_for_report(peer, cx);
            }
        }
    }

    /// Ends phase 1 if it can, and otherwise catches up with an acceptor that is ahead.
    pub(super) fn lead_if_prepared(&mut self, cx: &mut Cx) {
        let State::Preparing(campaign) = &mut self.state else {
            return;
        };
        let commit = self.slots.commit();
        if let Some(last) = campaign.last_slot(commit, cx.config()) {
            // Nothing can have been chosen in a gap. A no-op there lets later slots commit.
            let value = |slot| campaign.highest.remove(&Slot(slot)).map(|p| p.payload);
            let values = (commit.0 + 1..=last.0).map(value);
            let inherited: Vec<Payload> = values.map(Option::unwrap_or_default).collect();
            self.become_leader(inherited, cx);
        } else if !self.learner.is_fetching()
            && let Some(peer) = campaign.acceptors.iter().position(|r| r.commit > commit)
        {
            let commit = campaign.acceptors[peer].commit;
            self.learner.catch_up_with(peer, commit);
        }
    }
}
