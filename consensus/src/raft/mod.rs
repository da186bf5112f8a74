//! Raft, as deployed: pipelining, PreVote, CheckQuorum, random timeouts and snapshots.
//!
//! Time is split into *terms*. A replica that hears no leader asks whether a majority would vote
//! for it, and only then starts a term ([`campaign`]). The winner has every committed entry. It
//! streams its log to the others ([`leader`]), which replace whatever conflicts with it
//! ([`follower`]). An entry of the leader's own term commits once a majority holds it.
//!
//! A bare § or Figure is in Ongaro and Ousterhout, "In Search of an Understandable Consensus
//! Algorithm (Extended Version)". The *dissertation* is Ongaro's "Consensus: Bridging Theory and
//! Practice".
//!
//! Left out: membership changes, leadership transfer, and leases.

mod campaign;
mod entries;
mod follower;
mod leader;
mod message;
mod progress;

use std::time::Duration;

use self::entries::Entries;
use self::leader::Leader;
use self::message::{Body, Entry, Index, Message, Position, Record, Term};
use crate::election::{CHECK_QUORUM, ElectionTimer, PRE_VOTE};
use crate::log::{Log, Node, READ_QUORUM, READS, RESEND};
use crate::replica_set::ReplicaSet;
use crate::{Config, Malformed, PlantedBug, RELAY, ReplicaId, Role, Spec, Status, TuningKey};

pub(crate) const PROTOCOLS: &[Spec] =
    &[Node::<Raft>::plain("raft"), Node::<Raft>::sadl("sadl-raft")];

type Cx<'a> = crate::log::Cx<'a, Raft>;

struct Raft {
    term: Term,
    vote: Option<ReplicaId>,
    entries: Entries,
    state: State,
    /// Who leads this term, if that is known.
    leader: Option<ReplicaId>,
    timer: ElectionTimer,
    /// An acknowledgement for the leader, held back so that one answers many `Append`s.
    matched: Option<Index>,
}

enum State {
    Follower,
    PreCandidate(ReplicaSet),
    Candidate(ReplicaSet),
    Leader(Leader),
}

impl Raft {
    fn message(&self, body: Body) -> Message {
        let term = self.term;
        Message { term, body }
    }

    fn term_record(&self) -> Record {
        let (term, vote) = (self.term, self.vote);
        Record::Term { term, vote }
    }

    /// The term and the vote are persisted (Figure 2). Otherwise a replica could vote, restart, and
    /// vote for a second candidate in the same term.
    fn enter_term(&mut self, term: Term, vote: Option<ReplicaId>, cx: &mut Cx) {
        assert!(term > self.term, "a term must follow the last");
        self.step_down(cx);
        (self.term, self.vote) = (term, vote);
        (self.leader, self.matched) = (None, None);
        cx.persist(|| self.term_record());
    }

    /// Only a leader's timer restarts, or a candidate that cannot win would put off all others.
    fn step_down(&mut self, cx: &Cx) {
        if let State::Leader(_) = std::mem::replace(&mut self.state, State::Follower) {
            self.leader = None;
            self.timer.restart(cx.now());
        }
    }

    fn learn_leader(&mut self, leader: ReplicaId, cx: &mut Cx) {
        if self.leader.replace(leader).is_none() {
            cx.out().new_view(self.term.0, leader);
        }
    }

    fn put(&mut self, index: Index, entry: Entry, cx: &mut Cx) {
        let appends = index > self.entries.last().index;
        let leads = matches!(self.state, State::Leader(_));
        assert!(appends || !leads, "a leader must only append (§5.3)");
        cx.persist(|| Record::Entry {
            index,
            entry: entry.clone(),
            commit: self.entries.commit().index,
        });
        self.entries.put(index, entry);
    }

    fn commit_through(&mut self, index: Index, cx: &mut Cx) {
        while let Some(entry) = self.entries.commit_next(index) {
            cx.commit(&entry.payload);
        }
    }

    /// Catches up with a message's term, and says whether to read the rest of it (§5.1).
    fn check_term(&mut self, from: ReplicaId, message: &Message, cx: &mut Cx) -> bool {
        match message.body {
            // The voter may be in an earlier term. If it were in a later one, it would refuse.
            Body::PreVoteGranted { .. } => true,
            // A deposed leader's late `Append` would overwrite its successor's entries.
            Body::PreVote { .. } | Body::RequestVote { .. } | Body::Append { .. }
                if message.term < self.term =>
            {
                cx.send(from, &self.message(Body::Outdated));
                false
            }
            // A leader that stands again has ended its own term.
            Body::RequestVote { .. } if self.leader == Some(from) && message.term > self.term => {
                self.enter_term(message.term, None, cx);
                true
            }
            Body::PreVote { .. } | Body::RequestVote { .. } if self.has_live_leader(cx) => false,
            Body::PreVote { .. } => true,
            _ if message.term > self.term => {
                self.enter_term(message.term, None, cx);
                true
            }
            // A late `Vote` or `Appended` from an earlier term must not count in this one.
            _ => message.term == self.term,
        }
    }
}

impl Log for Raft {
    type Message = Message;
    type Record = Record;
    type Position = Position;

    const TUNING_KEYS: &'static [TuningKey] = &[PRE_VOTE, CHECK_QUORUM, RESEND, READS, RELAY];
    const PLANTED_BUGS: &'static [PlantedBug] = &[leader::CURRENT_TERM_COMMIT, READ_QUORUM];
    const CAN_REJOIN: bool = true;

    fn new(config: &Config) -> Self {
        Self {
            term: Term(0),
            vote: None,
            entries: Entries::default(),
            state: State::Follower,
            leader: None,
            timer: ElectionTimer::new(config),
            matched: None,
        }
    }

    fn replay(&mut self, record: Record, cx: &mut Cx) {
        match record {
            Record::Term { term, vote } if term >= self.term => {
                (self.term, self.vote) = (term, vote);
            }
            Record::Term { .. } => {}
            Record::Entry {
                index,
                entry,
                commit,
            } => {
                if self.entries.can_put(index) {
                    self.entries.put(index, entry);
                }
                self.commit_through(commit, cx);
                self.entries.compact(cx.retained_bytes());
            }
        }
    }

    fn start(&mut self, cx: &mut Cx) {
        self.timer.restart(cx.now());
        if self.term == Term(0) {
            self.timer.await_first_leader(cx.config());
        }
        if (self.term == Term(0) && cx.config().id == 0) || cx.config().replicas == 1 {
            self.become_candidate(cx);
        }
    }

    fn receive(&mut self, from: ReplicaId, message: Message, cx: &mut Cx) -> Result<(), Malformed> {
        if !self.check_term(from, &message, cx) {
            return Ok(());
        }
        match message.body {
            Body::PreVote { last } => self.on_pre_vote(from, message.term + 1, last, cx),
            Body::PreVoteGranted { term } => self.on_pre_vote_granted(from, term, cx),
            Body::RequestVote { last } => self.on_request_vote(from, last, cx),
            Body::Vote => self.on_vote(from, cx),
            Body::Append {
                previous,
                entries,
                commit,
            } => {
                self.become_follower(from, cx)?;
                self.on_append(from, previous, entries, commit, cx);
            }
            Body::Commit(id) => {
                self.become_follower(from, cx)?;
                self.on_commit(id, cx);
            }
            Body::Appended { matched } => self.on_appended(from, matched, cx)?,
            Body::Rejected { hint } => self.on_rejected(from, hint, cx),
            Body::Outdated => {}
        }
        Ok(())
    }

    fn hear(&mut self, peer: ReplicaId, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state {
            leader.hear(peer, cx);
        }
    }

    fn link_up(&mut self, peer: ReplicaId, cx: &mut Cx) {
        match &mut self.state {
            State::Leader(leader) => leader.link_up(peer),
            _ => self.ask_for_votes([peer], cx),
        }
    }

    fn flush(&mut self, cx: &mut Cx) {
        self.resign_without_quorum(cx);
        if !matches!(self.state, State::Leader(_)) && self.timer.fire(cx.now()) {
            match cx.options().flag(&PRE_VOTE) {
                true => self.become_pre_candidate(cx),
                false => self.become_candidate(cx),
            }
        }
        self.propose(cx);
        self.replicate(cx);
        self.acknowledge(cx);
        self.entries.compact(cx.retained_bytes());
    }

    fn deadline(&self) -> Option<Duration> {
        match &self.state {
            State::Leader(leader) => leader.deadline(),
            _ => Some(self.timer.deadline()),
        }
    }

    fn status(&self) -> Status {
        Status {
            role: match self.state {
                State::Follower => Role::Follower,
                State::PreCandidate(_) | State::Candidate(_) => Role::Candidate,
                State::Leader(_) => Role::Leader,
            },
            view: self.term.0,
            leader: self.leader,
            committed: self.entries.commit().index.0,
        }
    }

    fn position(&self) -> Position {
        Position {
            commit: self.entries.commit(),
            term: self.term,
        }
    }

    fn is_behind(&self, position: &Position) -> bool {
        position.commit.index > self.entries.commit().index
    }

    fn install(&mut self, position: Position, cx: &mut Cx) {
        if position.term > self.term {
            self.enter_term(position.term, None, cx);
        }
        if !self.entries.contains(position.commit) {
            self.step_down(cx);
        }
        self.entries.skip_to(position.commit);
        self.matched = self.matched.max(Some(position.commit.index));
    }

    fn records(&self) -> Vec<Record> {
        let commit = self.entries.commit().index;
        let numbered = (1..).zip(self.entries.uncommitted());
        let entries = numbered.map(|(offset, entry)| Record::Entry {
            index: commit + offset,
            entry: entry.clone(),
            commit,
        });
        [self.term_record()].into_iter().chain(entries).collect()
    }

    fn settled_view(&self) -> u64 {
        self.entries.commit().term.0
    }

    /// Until its no-op commits, a new leader does not know how far its log is committed (§8).
    fn read_index(&self) -> Option<u64> {
        let commit = self.entries.commit();
        (commit.term == self.term).then_some(commit.index.0)
    }

    /// Every term begins with a no-op, so a new one is all that it takes.
    fn settle(&mut self, term: u64, cx: &mut Cx) {
        if matches!(self.state, State::Leader(_)) && self.term.0 < term {
            self.become_candidate(cx);
        }
    }
}
