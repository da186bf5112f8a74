//! Egalitarian Paxos, following EPaxos* (Ryabinin, Gotsman and Sutra, OPODIS 2025).
//!
//! There is no leader. Each replica proposes its clients' commands in *instances* of its own, and
//! the replicas agree on each instance's *dependencies*. Of two conflicting instances, at least one
//! depends on the other, and that is enough for all replicas to execute them in the same order.
//!
//! - [`commit`]: the owner sends its proposal with the conflicts that it knows. If a fast quorum
//!   knows of no more, the instance commits. Otherwise a majority accepts the union first.
//! - [`recovery`] finishes the instances of an owner that [`watch`] finds stalled.
//! - [`order`] executes committed instances, and [`clients`] applies each command once.
//! - [`retention`] and [`catch_up`] bound the history, and bring back a replica that missed some.
//!
//! Left out: thrifty quorums, and changes of membership.

mod catch_up;
mod clients;
mod commit;
mod conflicts;
mod contended;
mod instance;
mod message;
mod order;
mod peers;
mod piece;
mod recovery;
mod rejoining;
mod retention;
mod round;
mod storage;
mod table;
#[cfg(test)]
mod tests;
mod watch;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use self::catch_up::CatchUp;
use self::clients::Clients;
use self::commit::Resend;
use self::conflicts::Conflicts;
use self::instance::{Ballot, Id, Proposal};
use self::message::{Message, Outbox, Step};
use self::order::ExecutionOrder;
use self::peers::Peers;
use self::retention::Retention;
use self::round::{Quorums, Round};
use self::storage::Record;
use self::table::Table;
use self::watch::Watch;
use crate::backoff::earliest;
use crate::batching::Pace;
use crate::codec::{decode, describe};
use crate::rejoin::Rejoin;
use crate::spec::Recover;
use crate::throttle::Throttle;
use crate::transfer::Transfer;
use crate::{Batch, Config, Malformed, Output, Protocol, ReplicaId, Role, Spec, Status, Task};

pub(crate) const PROTOCOLS: &[Spec] =
    &[spec::<true>("epaxos-commit"), spec::<false>("epaxos-exec")];

/// These counters count commands, at the replica that proposed them.
const FAST_PATH: &str = "fast_path";
const SLOW_PATH: &str = "slow_path";

/// A busy replica reports after executing this much, which keeps its peers' indexes small.
const REPORT_BYTES: usize = 256 << 10;

const fn spec<const ANSWERS_EARLY: bool>(name: &'static str) -> Spec {
    let recover: Recover = |config, _, recovery, now, out| {
        let mut replica = EPaxos::new(config, ANSWERS_EARLY, now);
        replica.replay(recovery, out)?;
        Ok(Box::new(replica))
    };
    let describe = describe::<Vec<Message>>;
    let mut spec = Spec::streaming(name, crate::Order::ByKey, recover, true, describe)
        .naming_messages(Message::first_kind)
        .offering_keys(&[crate::RELAY]);
    spec.answers_early = ANSWERS_EARLY;
    spec
}

struct EPaxos {
    config: Config,
    answers_early: bool,
    quorums: Quorums,
    now: Duration,

    table: Table,
    conflicts: Conflicts,
    order: ExecutionOrder,
    retention: Retention,

    clients: Clients,
    pace: Pace,
    throttle: Throttle,
    /// Own instances in the order of their proposal, from the first that no majority has answered.
    in_flight: VecDeque<Id>,
    /// When a row that is spacing out its instances may propose again.
    held_until: Option<Duration>,
    /// Own instances that committed since the last flush, if writes are answered at commit.
    unanswered: Vec<Id>,

    /// The instances that this replica is trying to decide, each at the ballot it has promised.
    rounds: BTreeMap<Id, Round>,
    /// When to stop waiting for the rest of an instance's fast quorum.
    stragglers: BTreeSet<(Duration, Id)>,
    /// Rounds that wait for their rivals.
    validated: BTreeSet<Id>,
    /// By row.
    watches: Vec<Watch>,

    peers: Peers,
    catch_up: CatchUp,
    unreported_bytes: usize,
    transfer: Transfer,
    outbox: Outbox,
    rejoin: Option<Rejoin>,
}

impl EPaxos {
    fn new(config: Config, answers_early: bool, now: Duration) -> Self {
        Self {
            answers_early,
            quorums: Quorums::new(config.replicas),
            now,
            table: Table::new(&config),
            conflicts: Conflicts::new(&config),
            order: ExecutionOrder::new(config.replicas),
            retention: Retention::default(),
            clients: Clients::default(),
            pace: Pace::default(),
            throttle: Throttle::for_peer(&config, config.tuning.pipeline),
            in_flight: VecDeque::new(),
            held_until: None,
            unanswered: Vec::new(),
            rounds: BTreeMap::new(),
            stragglers: BTreeSet::new(),
            validated: BTreeSet::new(),
            watches: vec![Watch::default(); 2 * config.replicas],
            peers: Peers::new(&config),
            catch_up: CatchUp::new(&config),
            unreported_bytes: 0,
            transfer: Transfer::new(&config, None),
            rejoin: None,
            outbox: Outbox::new(&config),
            config,
        }
    }

    fn on_messages(
        &mut self,
        from: ReplicaId,
        messages: Vec<Message>,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let fits = (messages.iter()).all(|message| message.fits(self.config.replicas));
        Malformed::unless(fits, "a message does not fit this cluster")?;
        if !matches!(messages[..], [Message::Rejoin(_), ..]) {
            self.peers.hear(from, self.now);
        }
        for message in messages {
            self.on_message(from, message, out)?;
            self.take_own_steps(out);
        }
        Ok(())
    }

    fn on_message(
        &mut self,
        from: ReplicaId,
        message: Message,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        match message {
            Message::Rejoin(message) => self.on_rejoin(from, message)?,
            Message::Transfer(message) => self.on_transfer(from, message, out)?,
            _ if self.rejoin.is_some() => {}
            Message::Step(id, step, proposal) => self.on_step(from, id, step, proposal, out),
            Message::Progress(progress) => self.on_progress(from, progress),
            Message::Fetch(ids) => self.on_fetch(from, ids, out),
            Message::Throttle(message) => {
                if let Some(answer) = self.throttle.receive(self.now, from, message) {
                    self.outbox.send(from, Message::Throttle(answer));
                }
            }
            Message::Fetched => self.on_fetched(from, out),
            Message::Forgotten(cut) if self.table.committed.covers(&cut) => {}
            Message::Forgotten(_) => self.transfer.pull(from, self.now),
        }
        Ok(())
    }

    fn on_step(
        &mut self,
        from: ReplicaId,
        id: Id,
        step: Step,
        proposal: Option<Arc<Proposal>>,
        out: &mut Output,
    ) {
        self.table.known.add(id);
        let room = from == self.config.id || self.table.admits(id);
        if !room || self.table.forgotten.contains(id) {
            return;
        }
        let fresh = proposal.and_then(|proposal| {
            let deps = self.learn_proposal(id, &proposal)?;
            self.persist(|| Record::Proposal(id, proposal), out);
            Some(deps)
        });
        if fresh.is_some() && from == id.row.owner() {
            // Its commits are on the same link, and may only be waiting behind its proposals.
            self.watches[id.row.number()].defer();
        }
        if self.refuse_if_outdated(from, id, &step) {
            return;
        }
        match step {
            Step::PreAccept => self.on_pre_accept(id, fresh, out),
            Step::PreAcceptOk(value) => self.on_pre_accept_ok(from, id, value, out),
            Step::Accept(ballot, value) => self.on_accept(from, id, ballot, value, out),
            Step::AcceptOk(ballot) => self.on_accept_ok(from, id, ballot, out),
            Step::Commit(value) => self.commit(id, value, SLOW_PATH, out),
            Step::Recover {
                ballot,
                has_proposal,
            } => self.on_recover(from, id, ballot, has_proposal, out),
            Step::RecoverOk(ballot, phase) => self.on_recover_ok(from, id, ballot, phase, out),
            Step::Validate(ballot) => self.on_validate(from, id, ballot),
            Step::ValidateOk(ballot, found) => self.on_validate_ok(from, id, ballot, found, out),
            // Asking again without it would never end.
            Step::LacksProposal if self.table.proposal(id).is_none() => {}
            Step::LacksProposal => self.resend(from, [id], Resend::Whole),
            Step::BeatsRivals => self.table.entry(id).beats_rivals = true,
            Step::Refused(ballot) => {
                let instance = self.table.entry(id);
                if !instance.is_committed() && ballot > instance.promised {
                    let phase = instance.phase.clone();
                    self.set_state(id, ballot, phase, out);
                }
            }
        }
    }

    /// Answers a request that comes after the commit, or after a promise to a higher ballot.
    fn refuse_if_outdated(&mut self, from: ReplicaId, id: Id, step: &Step) -> bool {
        let (ballot, has_proposal) = match *step {
            Step::PreAccept => (Ballot(0), true),
            Step::Accept(ballot, ref value) => (ballot, *value != instance::Value::Noop),
            Step::Validate(ballot) => (ballot, true),
            Step::Recover {
                ballot,
                has_proposal,
            } => (ballot, has_proposal),
            _ => return false,
        };
        let instance = self.table.entry(id);
        if instance.is_committed() {
            if let Some(commit) = self.table.commit_message(id, !has_proposal) {
                self.outbox.send(from, commit);
            }
        } else if ballot < instance.promised {
            let refusal = Step::Refused(instance.promised);
            self.outbox.answer(from, id, refusal);
        } else {
            return false;
        }
        true
    }

    /// An owner that answered a recovery before its own accept would deny that accept.
    fn take_own_steps(&mut self, out: &mut Output) {
        while let Some((id, step)) = self.outbox.for_self.pop_front() {
            self.on_step(self.config.id, id, step, None, out);
        }
    }

    fn execute(&mut self, out: &mut Output) {
        while let component = self.order.next(&self.table)
            && !component.is_empty()
        {
            if component.len() > 1 {
                out.count("cycle", 1);
            }
            for id in component {
                let instance = self.table.note_executed(id);
                self.retention.note_executed(instance);
                self.unreported_bytes += instance.size();
                for piece in instance.decided().iter().flat_map(|(p, _)| &p.pieces) {
                    self.clients.apply(piece, out);
                }
            }
        }
        for id in self.unanswered.drain(..) {
            if !self.table.executed.contains(id)
                && let Some(proposal) = self.table.proposal(id)
            {
                (self.clients).answer_early(&proposal, self.config.access, out);
            }
        }
    }
}

impl Protocol for EPaxos {
    fn submit(&mut self, _: Duration, batch: Batch, out: &mut Output) {
        self.clients.submit(batch, &self.conflicts, out);
    }

    fn accepting(&self) -> bool {
        self.rejoin.is_none() && self.clients.accepting(&self.config.tuning)
    }

    fn receive(
        &mut self,
        now: Duration,
        from: ReplicaId,
        message: &[u8],
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let n = self.config.replicas;
        Malformed::unless(from < n && from != self.config.id, "no such peer")?;
        self.now = now;
        self.on_messages(from, decode(message)?, out)
    }

    fn link_up(&mut self, now: Duration, peer: ReplicaId, _: &mut Output) {
        if self.rejoin.is_some() {
            return;
        }
        let ids: Vec<Id> = self.rounds.keys().copied().collect();
        self.resend(peer, ids, Resend::Whole);
        self.throttle.link_up(peer);
        self.transfer.link_up(peer);
        if self.table.committed.count() > 0 {
            self.transfer.pace(peer, now);
        }
        self.outbox.send(peer, Message::Progress(self.progress()));
    }

    fn snapshot_taken(&mut self, now: Duration, state: Bytes, out: &mut Output) {
        self.transfer.taken(now, state, out);
    }

    fn flush(&mut self, now: Duration, out: &mut Output) {
        self.now = now;
        if self.rejoin.is_some() {
            return self.flush_rejoin(out);
        }
        self.take_own_steps(out);
        self.review_rivals();
        self.give_up_on_stragglers();
        self.take_own_steps(out);
        self.execute(out);
        self.tick(out);
        self.take_own_steps(out);
        self.pace.clear_deadline();
        while self.propose_due(out) {
            self.take_own_steps(out);
            self.execute(out);
        }
        if self.unreported_bytes >= REPORT_BYTES {
            self.report();
        }
        self.schedule_tick();
        self.transfer.flush(now);
        self.send_transfers();
        self.outbox.flush(&self.config, out);
    }

    fn deadline(&self) -> Option<Duration> {
        earliest([
            self.pace.deadline(),
            self.held_until,
            self.stragglers.first().map(|(due, _)| *due),
            self.catch_up.tick,
            self.rejoin.as_ref().map(Rejoin::deadline),
            self.transfer.deadline(),
        ])
    }

    fn status(&self) -> Status {
        Status {
            role: Role::Peer,
            committed: self.table.committed.count(),
            ..Status::default()
        }
    }

    fn traffic(&mut self) -> Option<&mut crate::Traffic> {
        Some(&mut self.outbox.sent)
    }

    fn checkpoint(&mut self, out: &mut Output) {
        if self.rejoin.is_none() {
            out.tasks.push(Task::Checkpoint(self.image(|_| true)));
        }
    }

    fn is_rejoining(&self) -> bool {
        self.rejoin.is_some()
    }
}
