//! Elections: first a PreVote, which changes nothing, and then the vote itself.

use super::message::{Body, EntryId, Term};
use super::{Cx, Raft, State};
use crate::ReplicaId;
use crate::election::CHECK_QUORUM;
use crate::replica_set::ReplicaSet;

impl Raft {
    /// While this holds, nobody gets a vote (dissertation §4.2.3). Otherwise a replica that has
    /// lost only its link to the leader would win the others over and depose it. Without
    /// CheckQuorum it never holds, since a leader that cannot hear would then stay for ever.
    pub(super) fn has_live_leader(&self, cx: &Cx) -> bool {
        let recent = self.leader.is_some() && self.timer.leader_is_alive(cx.now());
        (recent || matches!(self.state, State::Leader(_))) && cx.options().flag(&CHECK_QUORUM)
    }

    /// Asks who would vote for this replica (PreVote, dissertation §9.6). Otherwise one that is cut
    /// off would raise its term at each timeout, and depose the leader with it on its return.
    pub(super) fn become_pre_candidate(&mut self, cx: &mut Cx) {
        cx.out().count("pre_vote", 1);
        self.state = State::PreCandidate(ReplicaSet::default());
        self.ask_for_votes(cx.config().peers(), cx);
        self.on_pre_vote_granted(cx.config().id, self.term + 1, cx);
    }

    /// Starts the next term, and votes for itself (§5.2).
    pub(super) fn become_candidate(&mut self, cx: &mut Cx) {
        let me = cx.config().id;
        self.enter_term(self.term + 1, Some(me), cx);
        cx.out().event("election", format!("term {}", self.term));
        self.timer.restart(cx.now());
        self.state = State::Candidate(ReplicaSet::default());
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
        // A late answer to a PreVote for an earlier term says nothing about this one.
        if let State::PreCandidate(votes) = &mut self.state
            && term == self.term + 1
        {
            votes.insert(from);
            if votes.is_majority(cx.config()) {
                self.become_candidate(cx);
            }
        }
    }

    /// One vote a term, or two candidates could both win it (§5.2). And only for a log as up to
    /// date as this one: every majority includes a holder of each committed entry, so the winner
    /// has them all (§5.4.1).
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
            votes.insert(from);
            if votes.is_majority(cx.config()) {
                self.become_leader(cx);
            }
        }
    }
}
