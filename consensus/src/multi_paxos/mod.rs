//! Multi-Paxos: one instance of Paxos for each slot of a log, with phase 1 shared by all.
//!
//! A replica that hears no leader polls the others, and then runs phase 1 at a ballot of its own
//! ([`campaign`]). Any replica can win, since it learns from a majority all that may have been
//! chosen. As [`leader`] it runs phase 2 for many slots at once. An [`acceptor`] takes them in any
//! order, with gaps. A [`learner`] commits them in order, and fetches those that it missed.
//!
//! Left out: membership changes and leases.

mod acceptor;
mod campaign;
mod leader;
mod learner;
mod message;
mod slots;

use std::time::Duration;

use self::campaign::Campaign;
use self::leader::Leader;
use self::learner::Learner;
use self::message::{Ballot, Body, Message, Position, Record, Slot};
use self::slots::Slots;
use crate::backoff::earliest;
use crate::election::{CHECK_QUORUM, ElectionTimer, PRE_VOTE};
use crate::log::{Log, Node, Payload, READ_QUORUM, READS, RESEND};
use crate::replica_set::ReplicaSet;
use crate::{Config, Malformed, PlantedBug, RELAY, ReplicaId, Role, Spec, Status, TuningKey};

pub(crate) const PROTOCOLS: &[Spec] = &[
    Node::<MultiPaxos>::plain("multi-paxos"),
    Node::<MultiPaxos>::sadl("sadl-multi-paxos"),
];

type Cx<'a> = crate::log::Cx<'a, MultiPaxos>;

struct MultiPaxos {
    /// Nothing is accepted below this ballot. No slot committed here was chosen above it.
    promise: Ballot,
    slots: Slots,
    state: State,
    /// The owner of the promised ballot, once it is known to lead.
    leader: Option<ReplicaId>,
    timer: ElectionTimer,
    /// Until when a candidate may be about to ask for more of this acceptor's report.
    reporting_until: Duration,
    learner: Learner,
    /// A run of accepted slots, held back so that one answer covers many.
    unacknowledged: Option<(Slot, Slot)>,
}

enum State {
    Follower,
    Polling(ReplicaSet),
    Preparing(Campaign),
    Leader(Leader),
}

impl MultiPaxos {
    fn message(&self, body: Body) -> Message {
        let ballot = self.promise;
        Message { ballot, body }
    }

    /// Any message raises the promise, an `Accept` too: otherwise a lower ballot could later
    /// replace the value that it brought.
    fn raise_promise(&mut self, ballot: Ballot, cx: &mut Cx) {
        if ballot > self.promise {
            self.acknowledge(cx);
            self.step_down(cx);
            (self.promise, self.leader) = (ballot, None);
            self.learner = Learner::new(cx.config());
            cx.persist(|| Record::Promise(ballot));
        }
    }

    fn step_down(&mut self, cx: &Cx) {
        if let State::Leader(_) = std::mem::replace(&mut self.state, State::Follower) {
            self.leader = None;
            self.timer.restart(cx.now());
        }
    }

    fn learn_leader(&mut self, leader: ReplicaId, cx: &mut Cx) {
        self.timer.hear_leader(cx.now());
        if self.leader.replace(leader).is_none() {
            cx.out().new_view(self.promise.0, leader);
        }
    }

    /// Takes a message that only the owner of the promised ballot may send.
    fn on_proposer_message(&mut self, from: ReplicaId, body: Body, cx: &mut Cx) {
        self.state = State::Follower;
        let commit = match body {
            Body::Prepare { after } => return self.on_prepare(from, after, cx),
            Body::Accept {
                slot,
                payload,
                commit,
            } => {
                self.on_accept(slot, payload, cx);
                commit
            }
            Body::Heartbeat { beat, commit } => {
                // The leader takes whatever it proposed before the beat, unanswered, for lost.
                self.acknowledge(cx);
                cx.send(from, &self.message(Body::Alive(beat)));
                commit
            }
            Body::Commit(commit) => commit,
            _ => return,
        };
        self.learn_leader(from, cx);
        self.on_commit_notice(from, commit, cx);
    }
}

impl Log for MultiPaxos {
    type Message = Message;
    type Record = Record;
    type Position = Position;

    const TUNING_KEYS: &'static [TuningKey] = &[PRE_VOTE, CHECK_QUORUM, RESEND, READS, RELAY];
    const PLANTED_BUGS: &'static [PlantedBug] = &[READ_QUORUM];
    const CAN_REJOIN: bool = true;

    fn new(config: &Config) -> Self {
        Self {
            promise: Ballot(0),
            slots: Slots::default(),
            state: State::Follower,
            leader: None,
            timer: ElectionTimer::new(config),
            learner: Learner::new(config),
            reporting_until: Duration::ZERO,
            unacknowledged: None,
        }
    }

    fn replay(&mut self, record: Record, cx: &mut Cx) {
        match record {
            Record::Promise(ballot) => self.promise = self.promise.max(ballot),
            Record::Accepted { proposal, commit } => {
                self.commit_while(|open| open.proposal.slot <= commit, cx);
                let open = proposal.slot > self.slots.commit();
                if open && self.slots.has_room_for(proposal.slot, usize::MAX) {
                    self.promise = self.promise.max(proposal.ballot);
                    self.slots.accept(proposal);
                }
            }
            Record::Chosen { slot, payload } => {
                self.commit_while(|open| open.proposal.slot < slot, cx);
                self.learn(slot, payload, cx);
            }
        }
        self.slots.compact(cx.retained_bytes());
    }

    fn start(&mut self, cx: &mut Cx) {
        let (config, new) = (cx.config(), self.promise == Ballot(0));
        self.timer.restart(cx.now());
        if new {
            self.timer.await_first_leader(config);
        }
        if (new && config.id == 0) || config.replicas == 1 {
            self.prepare(cx);
        }
    }

    fn receive(&mut self, from: ReplicaId, message: Message, cx: &mut Cx) -> Result<(), Malformed> {
        let Message { ballot, body } = message;
        if !matches!(body, Body::Poll { .. } | Body::Support) {
            self.raise_promise(ballot, cx);
        }
        let current = ballot == self.promise;
        match body {
            Body::Poll { commit } => self.on_poll(from, commit, cx),
            Body::Support => self.on_support(from, ballot, cx),
            Body::Fetch { after, until } => self.on_fetch(from, after, until, cx),
            Body::Chosen { after, payloads } => self.on_chosen(after, payloads, cx),
            Body::Prepare { .. } | Body::Accept { .. } | Body::Heartbeat { .. } if !current => {
                cx.send(from, &self.message(Body::Refused));
            }
            _ if !current => {}
            Body::Prepare { .. }
            | Body::Accept { .. }
            | Body::Heartbeat { .. }
            | Body::Commit(_) => {
                let owned = ballot.owner(cx.config()) == from;
                Malformed::unless(owned, "a replica uses another's ballot")?;
                self.on_proposer_message(from, body, cx);
            }
            Body::Promise(report) => self.on_promise(from, report, cx)?,
            Body::Accepted { first, last } => self.on_accepted(from, first, last, cx),
            Body::Alive(beat) => self.on_alive(from, beat, cx),
            Body::Refused => {}
        }
        Ok(())
    }

    fn hear(&mut self, peer: ReplicaId, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state {
            leader.hear(peer, cx);
        }
    }

    fn link_up(&mut self, peer: ReplicaId, cx: &mut Cx) {
        self.learner.link_up(peer);
        match self.state {
            State::Follower => {}
            State::Polling(_) => self.send_poll([peer], cx),
            State::Preparing(_) => self.ask_for_report(peer, cx),
            State::Leader(_) => self.send_heartbeat([peer], cx),
        }
    }

    fn flush(&mut self, cx: &mut Cx) {
        self.resign_without_quorum(cx);
        self.lead_if_prepared(cx);
        if !matches!(self.state, State::Leader(_)) && self.timer.fire(cx.now()) {
            match cx.options().flag(&PRE_VOTE) {
                true => self.poll(cx),
                false => self.prepare(cx),
            }
        }
        self.propose(cx);
        self.announce(cx);
        self.acknowledge(cx);
        self.fetch_missing(cx);
        self.slots.compact(cx.retained_bytes());
    }

    fn deadline(&self) -> Option<Duration> {
        let own = match &self.state {
            State::Leader(leader) => leader.deadline(),
            _ => Some(self.timer.deadline()),
        };
        earliest([own, self.learner.deadline()])
    }

    fn status(&self) -> Status {
        Status {
            role: match self.state {
                State::Follower => Role::Follower,
                State::Polling(_) | State::Preparing(_) => Role::Candidate,
                State::Leader(_) => Role::Leader,
            },
            view: self.promise.0,
            leader: self.leader,
            committed: self.slots.commit().0,
        }
    }

    fn position(&self) -> Position {
        Position {
            commit: self.slots.commit(),
            ballot: self.promise,
        }
    }

    fn is_behind(&self, position: &Position) -> bool {
        position.commit > self.slots.commit()
    }

    fn install(&mut self, position: Position, cx: &mut Cx) {
        self.raise_promise(position.ballot, cx);
        self.slots.skip_to(position.commit);
        self.after_catching_up(cx);
    }

    fn records(&self) -> Vec<Record> {
        let commit = self.slots.commit();
        let proposals = self.slots.accepted_after(commit).cloned();
        let accepted = proposals.map(|proposal| Record::Accepted { proposal, commit });
        let promise = Record::Promise(self.promise);
        [promise].into_iter().chain(accepted).collect()
    }

    /// Only a leader knows which slots it did not inherit.
    fn settled_view(&self) -> u64 {
        match &self.state {
            State::Leader(leader) if self.slots.commit() > leader.inherited => self.promise.0,
            _ => 0,
        }
    }

    /// Phase 1 has told it every slot in which an earlier ballot may have chosen a value.
    fn read_index(&self) -> Option<u64> {
        let commit = self.slots.commit();
        matches!(&self.state, State::Leader(leader) if commit >= leader.inherited)
            .then_some(commit.0)
    }

    fn settle(&mut self, ballot: u64, cx: &mut Cx) {
        match &self.state {
            State::Leader(_) if self.promise.0 < ballot => self.prepare(cx),
            State::Leader(leader) if self.slots.last() <= leader.inherited => {
                self.propose_at(leader.inherited + 1, Payload::default(), cx);
            }
            _ => {}
        }
    }
}
