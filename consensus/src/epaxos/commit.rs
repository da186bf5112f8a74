//! The commit protocol: pre-accept, then commit at once or after an accept.

use std::sync::Arc;
use std::time::Duration;

use super::instance::{Ballot, Cut, Id, LANES, Lane, Phase, Proposal, Row, Value};
use super::message::{Message, Step};
use super::round::{Round, Stage};
use super::storage::Record;
use super::{EPaxos, FAST_PATH, SLOW_PATH};
use crate::backoff::earliest;
use crate::batching::Budget;
use crate::{Event, Output, ReplicaId};

/// The shortest wait for the rest of a fast quorum.
const LEAST_PATIENCE: Duration = Duration::from_millis(2);
/// A waiting row leaves gaps of its wait divided by this. At 32, chains begin to run together.
const SPACING_DIVISOR: u32 = 8;

/// Whether a repeated request carries its proposal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Resend {
    Whole,
    /// The first copy may still be on its way. A peer that lacks it by then says so.
    Bare,
}

impl EPaxos {
    /// Proposes what waits, as far as the pace and the pipeline allow. The pipeline counts
    /// unexecuted instances, so that a chain of dependencies must come to an end.
    pub(super) fn propose_due(&mut self, out: &mut Output) -> bool {
        self.held_until = None;
        let Some(block) = self.room() else {
            return false;
        };
        let tuning = &self.config.tuning;
        let (mut held_until, cut_off) = (None, self.is_cut_off());
        let waiting = LANES.map(|lane| {
            let row = Row::of(self.config.id, lane);
            let flying = self.table.known[row] - self.table.executed[row];
            let room = flying < tuning.pipeline as u64 && !cut_off;
            let waiting = self.clients.unproposed(lane).filter(|_| room)?;
            let held = self
                .spacing(row)
                .filter(|until| *until > self.now && !waiting.fills(block));
            held_until = earliest([held_until, held]);
            held.is_none().then_some(waiting)
        });
        self.held_until = held_until;
        let full = waiting.iter().flatten().map(|some| some.fills(block)).max();
        let due = full.is_some_and(|full| self.pace.allows(full, self.now, tuning));
        for (lane, waiting) in LANES.into_iter().zip(waiting) {
            if due && waiting.is_some() {
                self.propose(lane, block, out);
            }
        }
        due
    }

    /// What an instance may carry, if the links have room for one.
    fn room(&mut self) -> Option<Budget> {
        let answered = |id: &mut Id| {
            self.rounds.get(id).is_none_or(|round| {
                let asking = matches!(round.stage, Stage::PreAccept { .. });
                !asking || round.answered.count() >= self.quorums.slow
            })
        };
        while self.in_flight.pop_front_if(answered).is_some() {}
        self.throttle.settle(self.now, self.in_flight.len());
        (self.throttle).allows(self.now, Budget::block(&self.config.tuning))
    }

    /// When a row that waits for its dependencies may grow again. The longer it has waited, the
    /// wider the gaps between its instances, and the sooner a chain of conflicts breaks.
    fn spacing(&self, row: Row) -> Option<Duration> {
        let first = self.table.get(row.at(self.table.executed[row] + 1))?;
        let last = self.table.get(row.at(self.table.known[row]))?.proposed?;
        let span = last - first.proposed.filter(|_| first.is_committed())?;
        Some(last + span / SPACING_DIVISOR)
    }

    fn propose(&mut self, lane: Lane, block: Budget, out: &mut Output) {
        let all_joined = self.peers.all_joined(self.retention.epoch);
        if (self.retention).epoch_is_over(all_joined, self.config.tuning.retained_bytes) {
            let next = self.retention.epoch + 1;
            self.retention.enter(next, &self.table.executed);
        }
        let row = Row::of(self.config.id, lane);
        let id = row.at(self.table.known[row] + 1);
        // Depending on all that is executed here costs nothing, and covers the peers' floors.
        let mut proposal = Proposal {
            epoch: self.retention.epoch,
            deps: self.table.executed.clone(),
            pieces: self.clients.take(lane, block),
        };
        proposal.deps = self.dependencies(id, &proposal);
        let proposal = Arc::new(proposal);
        let new = self.table.store(id, &proposal);
        assert!(new, "{id:?} would have a second proposal");
        self.table.entry(id).proposed = Some(self.now);
        if let Some(stamp) = self.throttle.note_sent(self.now, proposal.size()) {
            self.outbox.broadcast(Message::Throttle(stamp));
        }
        self.in_flight.push_back(id);
        self.persist(|| Record::Proposal(id, proposal.clone()), out);
        self.set_state(id, Ballot(0), Phase::PreAccepted(Value::Unchanged), out);
        self.ask_for_pre_accepts(id);
    }

    pub(super) fn ask_for_pre_accepts(&mut self, id: Id) {
        let (sent, union) = (self.now, None);
        let round = Round::new(Ballot(0), Stage::PreAccept { sent, union });
        self.rounds.insert(id, round);
        let request = Message::Step(id, Step::PreAccept, self.table.proposal(id));
        self.outbox.broadcast(request);
        let own = Step::PreAcceptOk(Value::Unchanged);
        self.outbox.answer(self.config.id, id, own);
    }

    /// Notes a proposal's keys, and returns its dependencies with all that conflicts with it here.
    pub(super) fn dependencies(&mut self, id: Id, proposal: &Proposal) -> Cut {
        let mut deps = proposal.deps.clone();
        self.conflicts.add(id, proposal, &mut deps);
        self.table.add_distant(proposal.epoch, &mut deps);
        deps[id.row] = id.index - 1;
        deps
    }

    /// Keeps a proposal. If it is new, returns its dependencies as they are here.
    pub(super) fn learn_proposal(&mut self, id: Id, proposal: &Arc<Proposal>) -> Option<Cut> {
        self.table.store(id, proposal).then(|| {
            self.retention.enter(proposal.epoch, &self.table.executed);
            self.dependencies(id, proposal)
        })
    }

    /// `fresh` has the dependencies if the proposal came with this very message.
    pub(super) fn on_pre_accept(&mut self, id: Id, fresh: Option<Cut>, out: &mut Output) {
        let instance = self.table.entry(id);
        let value = match (instance.phase.clone(), instance.proposal.clone()) {
            (Phase::PreAccepted(value), _) => value,
            (Phase::Initial, Some(proposal)) => {
                let deps = fresh.unwrap_or_else(|| self.dependencies(id, &proposal));
                let value = Value::of(deps, &proposal);
                self.set_state(id, Ballot(0), Phase::PreAccepted(value.clone()), out);
                value
            }
            (Phase::Initial, None) => {
                return (self.outbox).answer(id.row.owner(), id, Step::LacksProposal);
            }
            _ => return,
        };
        (self.outbox).answer(id.row.owner(), id, Step::PreAcceptOk(value));
    }

    pub(super) fn on_pre_accept_ok(
        &mut self,
        from: ReplicaId,
        id: Id,
        value: Value,
        out: &mut Output,
    ) {
        let Some(round) = self.rounds.get_mut(&id).filter(|r| r.ballot == Ballot(0)) else {
            return;
        };
        if value == Value::Unchanged {
            round.unchanged.insert(from);
        }
        // An accept of the initial dependencies may be overtaken: both paths commit the same.
        let same = matches!(
            round.stage,
            Stage::PreAccept { .. } | Stage::Accept(Value::Unchanged)
        );
        if same && round.unchanged.count() >= self.quorums.fast {
            return self.decide(id, Value::Unchanged, FAST_PATH, out);
        }
        let Stage::PreAccept { sent, union } = &mut round.stage else {
            return;
        };
        if let Value::Extended(deps) = value {
            union.get_or_insert_with(|| deps.clone()).unite(&deps);
        }
        if !round.answered.insert(from) || round.answered.count() < self.quorums.slow {
            return;
        }
        if union.is_some() || self.peers.heard_count(self.now) < self.quorums.fast {
            self.take_slow_path(id);
        } else if round.answered.count() == self.quorums.slow {
            // The slow path would take as long again, so wait that long for the fast one.
            let patience = (self.now - *sent).max(LEAST_PATIENCE);
            self.stragglers.insert((self.now + patience, id));
        }
    }

    pub(super) fn give_up_on_stragglers(&mut self) {
        while let Some(&(due, id)) = self.stragglers.first()
            && (due <= self.now || !self.rounds.contains_key(&id))
        {
            self.stragglers.pop_first();
            self.take_slow_path(id);
        }
    }

    fn take_slow_path(&mut self, id: Id) {
        if let Some(Stage::PreAccept { union, .. }) = self.rounds.get_mut(&id).map(|r| &mut r.stage)
        {
            let value = union.take().map_or(Value::Unchanged, Value::Extended);
            self.ask_for_accepts(id, value);
        }
    }

    pub(super) fn ask_for_accepts(&mut self, id: Id, value: Value) {
        let Some(round) = self.rounds.get_mut(&id) else {
            return;
        };
        round.enter(Stage::Accept(value.clone()));
        let needed = round.ballot > Ballot(0) && value != Value::Noop;
        let proposal = needed.then(|| self.table.proposal(id)).flatten();
        (self.outbox).announce(id, Step::Accept(round.ballot, value), proposal);
    }

    pub(super) fn on_accept(
        &mut self,
        from: ReplicaId,
        id: Id,
        ballot: Ballot,
        value: Value,
        out: &mut Output,
    ) {
        let phase = Phase::Accepted(ballot, value);
        if !phase.needs_proposal() || self.table.entry(id).proposal.is_some() {
            self.set_state(id, ballot, phase, out);
            self.outbox.answer(from, id, Step::AcceptOk(ballot));
        } else {
            self.outbox.answer(from, id, Step::LacksProposal);
        }
    }

    pub(super) fn on_accept_ok(
        &mut self,
        from: ReplicaId,
        id: Id,
        ballot: Ballot,
        out: &mut Output,
    ) {
        if let Some(round) = self.rounds.get_mut(&id).filter(|r| r.ballot == ballot)
            && let Stage::Accept(value) = &round.stage
            && round.answered.insert(from)
            && round.answered.count() >= self.quorums.slow
        {
            let value = value.clone();
            self.decide(id, value, SLOW_PATH, out);
        }
    }

    fn decide(&mut self, id: Id, value: Value, path: &'static str, out: &mut Output) {
        let commit = Step::Commit(value.clone());
        self.outbox.broadcast(Message::Step(id, commit, None));
        if value == Value::Noop {
            out.count("noop", 1);
        }
        self.commit(id, value, path, out);
    }

    /// Commits, unless the proposal is missing: then the commit will be fetched with it.
    pub(super) fn commit(&mut self, id: Id, value: Value, path: &'static str, out: &mut Output) {
        let instance = self.table.entry(id);
        let (promised, phase) = (instance.promised, Phase::Committed(value));
        if instance.is_committed() {
            if instance.phase != phase {
                let detail = format!("instance {id:?} is {:?} and {phase:?}", instance.phase);
                out.event(Event::FORK, detail);
            }
            return;
        } else if phase.needs_proposal() && instance.proposal.is_none() {
            return;
        }
        if id.row.owner() == self.config.id
            && let Some(proposal) = &instance.proposal
        {
            if phase.needs_proposal() {
                out.count(path, proposal.command_count());
                self.unanswered.extend(self.answers_early.then_some(id));
            } else {
                self.clients.resubmit(id.row.lane(), proposal);
            }
        }
        self.set_state(id, promised, phase, out);
    }

    /// Sends `peer` the request of every round in `ids` that it has not answered.
    pub(super) fn resend(
        &mut self,
        peer: ReplicaId,
        ids: impl IntoIterator<Item = Id>,
        how: Resend,
    ) {
        for id in ids {
            let Some(round) = self.rounds.get(&id).filter(|r| !r.answered.contains(peer)) else {
                continue;
            };
            let (ballot, mut proposal) = (round.ballot, self.table.proposal(id));
            let step = match &round.stage {
                Stage::PreAccept { .. } => Step::PreAccept,
                Stage::Accept(value) => Step::Accept(ballot, value.clone()),
                Stage::Recover { .. } => Step::Recover {
                    ballot,
                    has_proposal: proposal.take().is_some(),
                },
                Stage::Validate { quorum, .. } if quorum.contains(peer) => Step::Validate(ballot),
                Stage::Validate { .. } => continue,
            };
            let may_be_bare = matches!(step, Step::PreAccept | Step::Accept(..));
            proposal.take_if(|_| may_be_bare && how == Resend::Bare);
            self.outbox.send(peer, Message::Step(id, step, proposal));
        }
    }
}
