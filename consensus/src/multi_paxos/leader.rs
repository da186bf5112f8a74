//! A leader runs phase 2 for many slots at once, and resends what its heartbeats show was lost.

use std::time::Duration;

use super::learner::Learner;
use super::message::{Beat, Body, Slot};
use super::{Cx, MultiPaxos, State};
use crate::ReplicaId;
use crate::backoff::earliest;
use crate::election::CheckQuorum;
use crate::log::Payload;

pub struct Leader {
    /// The last slot in which an earlier ballot may have chosen a value.
    pub inherited: Slot,
    check_quorum: CheckQuorum,
    /// The commit that was last sent to all.
    announced: Slot,
    heartbeat_due: Duration,
    beats: u64,
    /// For each peer, the last beat before the last resend. Answers up to it tell nothing new.
    resent_after: Vec<u64>,
}

impl Leader {
    pub fn hear(&mut self, peer: ReplicaId, cx: &Cx) {
        (self.check_quorum).hear_forward(peer, cx.now(), cx.has_backlog());
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([Some(self.heartbeat_due), self.check_quorum.deadline()])
    }
}

impl MultiPaxos {
    /// Takes over, and proposes again the values of the slots that follow the commit.
    pub(super) fn become_leader(&mut self, inherited: Vec<Payload>, cx: &mut Cx) {
        let (config, commit) = (cx.config(), self.slots.commit());
        self.state = State::Leader(Leader {
            inherited: commit + inherited.len() as u64,
            check_quorum: CheckQuorum::new(config, cx.options(), cx.now() + self.timer.timeout()),
            announced: commit,
            heartbeat_due: cx.now(),
            beats: 0,
            resent_after: vec![0; config.replicas],
        });
        self.learner = Learner::new(config);
        self.learn_leader(config.id, cx);
        cx.rebase(&inherited);
        for (offset, payload) in (1..).zip(inherited) {
            self.propose_at(commit + offset, payload, cx);
        }
    }

    pub(super) fn resign_without_quorum(&mut self, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state
            && leader.check_quorum.fails(cx.now(), cx.config())
        {
            let detail = format!("no majority answers at ballot {}", self.promise);
            cx.out().event("resign", detail);
            self.step_down(cx);
        }
    }

    pub(super) fn propose(&mut self, cx: &mut Cx) {
        while let State::Leader(_) = self.state
            && let Some(payload) = cx.next_payload(self.slots.open_count(), self.slots.open_bytes())
        {
            self.propose_at(self.slots.last() + 1, payload, cx);
        }
    }

    pub(super) fn propose_at(&mut self, slot: Slot, payload: Payload, cx: &mut Cx) {
        let State::Leader(leader) = &mut self.state else {
            return;
        };
        let owner = self.promise.owner(cx.config());
        assert_eq!(owner, cx.config().id, "a leader uses its own ballot");
        let proposed = self.slots.accepted_ballot(slot) == Some(self.promise);
        assert!(!proposed, "a ballot has one value for a slot");
        leader.announced = self.slots.commit();
        self.send_accept(cx.config().peers(), slot, &payload, cx);
        self.accept(slot, payload, cx);
        self.slots.note_accepted(cx.config().id, slot, slot);
        self.commit_chosen(cx);
    }

    fn send_accept(
        &self,
        peers: impl IntoIterator<Item = ReplicaId>,
        slot: Slot,
        payload: &Payload,
        cx: &mut Cx,
    ) {
        let accept = Body::Accept {
            slot,
            payload: payload.clone(),
            commit: self.slots.commit(),
        };
        cx.multicast(peers, &self.message(accept));
    }

    pub(super) fn on_accepted(&mut self, from: ReplicaId, first: Slot, last: Slot, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state {
            leader.check_quorum.hear(from, cx.now());
            self.slots.note_accepted(from, first, last);
            self.commit_chosen(cx);
        }
    }

    pub(super) fn commit_chosen(&mut self, cx: &mut Cx) {
        let config = cx.config();
        self.commit_while(|open| open.acceptors.is_majority(config), cx);
    }

    /// Sends a heartbeat if one is due, or else a commit that no `Accept` has carried. Followers
    /// answer their own clients, so they must hear of it at once.
    pub(super) fn announce(&mut self, cx: &mut Cx) {
        let State::Leader(leader) = &mut self.state else {
            return;
        };
        let commit = self.slots.commit();
        let news = std::mem::replace(&mut leader.announced, commit) < commit;
        if leader.heartbeat_due <= cx.now() {
            leader.heartbeat_due = cx.now() + cx.config().tuning.heartbeat();
            self.send_heartbeat(cx.config().peers(), cx);
        } else if news {
            cx.broadcast(&self.message(Body::Commit(commit)));
        }
    }

    pub(super) fn send_heartbeat(
        &mut self,
        peers: impl IntoIterator<Item = ReplicaId>,
        cx: &mut Cx,
    ) {
        if let State::Leader(leader) = &mut self.state {
            leader.beats += 1;
            let beat = Beat {
                number: leader.beats,
                last: self.slots.last(),
            };
            let commit = self.slots.commit();
            cx.multicast(peers, &self.message(Body::Heartbeat { beat, commit }));
        }
    }

    /// Links keep order, so an `Accept` that was sent before the beat and is still unanswered is
    /// lost. No timer could tell that from a slow link, which resending would make slower.
    pub(super) fn on_alive(&mut self, from: ReplicaId, beat: Beat, cx: &mut Cx) {
        let State::Leader(leader) = &mut self.state else {
            return;
        };
        leader.check_quorum.hear(from, cx.now());
        let open = self.slots.open_after(self.slots.commit());
        let earlier = open.take_while(|open| open.proposal.slot <= beat.last);
        let mut lost = earlier.filter(|o| !o.acceptors.contains(from)).peekable();
        if beat.number > leader.resent_after[from] && lost.peek().is_some() {
            leader.resent_after[from] = leader.beats;
            for proposal in lost.map(|open| &open.proposal) {
                cx.out().count("resend", 1);
                self.send_accept([from], proposal.slot, &proposal.payload, cx);
            }
        }
    }
}
