//! Elections: first a PreVote, which changes nothing, and then the vote itself.

use super::message::{Body, EntryId, Term};
use super::{Cx, Raft, State};
use crate::ReplicaId;
use crate::election::Replicas;

impl Raft {
    /// While this holds, nobody gets a vote: one replica's bad link must not depose a leader.
    pub(super) fn has_live_leader(&self, cx: &Cx) -> bool {
        let recent = self.leader.is_some() && self.timer.leader_is_alive(cx.now());
        recent || matches!(self.state, State::Leader(_))
    }

    /// Asks who would vote for this replica. A cut-off replica thus never raises its term.
    pub(super) fn campaign(&mut self, cx: &mut Cx) {
        cx.out().count("pre_vote", 1);
        self.state = State::PreCandidate(Replicas::default());
        self.ask_for_votes(cx.config().peers(), cx);
        self.on_pre_vote_granted(cx.config().id, self.term + 1, cx);
    }

    /// Starts the next term as a candidate.
    pub(super) fn stand(&mut self, cx: &mut Cx) {
        let me = cx.config().id;
        self.enter_term(self.term + 1, Some(me), cx);
        cx.out().event("election", format!("term {}", self.term));
        self.timer.restart(cx.now());
        self.state = State::Candidate(Replicas::default());
        self.ask_for_votes(cx.config().peers(), cx);
        self.on_vote(me, cx);
    }

    pub(super) fn ask_for_votes(&self, peers: impl IntoIterator<Item = ReplicaId>, cx: &mut Cx) {
        let last = self.entries.last();
        let request = match self.state {
            State::PreCandidate(_) => Body::PreVote { last },
            State::Candidate(_) => Body::RequestVote { last },
            State::Follower | State::Leader(_) => return,
        };
        cx.multicast(peers, &self.message(request));
    }

    pub(super) fn on_pre_vote(&self, from: ReplicaId, term: Term, last: EntryId, cx: &mut Cx) {
        if last >= self.entries.last() {
            cx.send(from, &self.message(Body::PreVoteGranted { term }));
        }
    }

    pub(super) fn on_pre_vote_granted(&mut self, from: ReplicaId, term: Term, cx: &mut Cx) {
        if let State::PreCandidate(votes) = &mut self.state
            && term == self.term + 1
        {
            votes.add(from);
            if votes.is_majority(cx.config()) {
                self.stand(cx);
            }
        }
    }

    /// One vote a term, and only for a log as up to date as this one. Every majority includes a
    /// holder of each committed entry, so the winner has them all.
    pub(super) fn on_request_vote(&mut self, from: ReplicaId, last: EntryId, cx: &mut Cx) {
        if self.vote.is_none_or(|vote| vote == from) && last >= self.entries.last() {
            if self.vote.replace(from).is_none() {
                cx.persist(|| self.term_record());
            }
            self.state = State::Follower;
            self.timer.restart(cx.now());
            cx.send(from, &self.message(Body::Vote));
        }
    }

    pub(super) fn on_vote(&mut self, from: ReplicaId, cx: &mut Cx) {
        if let State::Candidate(votes) = &mut self.state {
            votes.add(from);
            if votes.is_majority(cx.config()) {
                self.lead(cx);
            }
        }
    }
}
