//! RACS: Raft's steady state, with the election replaced by a fallback that keeps committing.
//!
//! In each *view* one leader extends a chain of *blocks*, and a majority's votes commit them. When
//! a majority has timed out, every replica builds a short chain of its own. Once a majority of
//! these are complete, a common coin elects one. Nobody can tell beforehand which, so delaying
//! some replicas does not stop commits.
//!
//! The rules' numbers are those of `docs/protocols/racs.md`. Messages only update what a replica
//! has seen, and `flush` then applies each rule whose condition holds. A message that names a
//! missing block therefore waits in no queue, and holds up no other.
//!
//! Left out: changes of membership.

mod bandit;
mod block;
mod bugs;
mod chain;
mod fallback;
mod fetch;
mod hardened;
mod message;
mod promises;
mod synchronous;
mod tree;
mod waiting;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::bandit::{Bandit, FIRST_K};
use self::block::{Block, BlockId, MAX_LEVEL, Round};
use self::fallback::{Fallback, Proposal, coin};
use self::fetch::Fetcher;
use self::hardened::Policies;
use self::message::Message;
use self::promises::Promises;
use self::synchronous::Synchronous;
use self::tree::Tree;
use self::waiting::{Arrival, Waiting};
use crate::TuningKey;
use crate::backoff::earliest;
use crate::log::{Cx, Log, Node, READS, REPROPOSE};
use crate::{Config, Delays, Malformed, PlantedBug, RELAY, ReplicaId, Role, Spec, Status};

pub(crate) const PROTOCOLS: &[Spec] = &[
    Node::<Racs>::plain("racs"),
    Node::<Racs>::sadl("sadl-racs"),
    Node::<Racs>::plain("racs-hardened").hardened(hardened::KEYS),
    Node::<Racs>::sadl("sadl-racs-hardened").hardened(hardened::KEYS),
];

pub(crate) struct Racs {
    me: ReplicaId,
    replicas: usize,
    promises: Promises,
    /// The promises as they were last persisted.
    saved: Promises,
    tree: Tree,
    waiting: Waiting,
    fetcher: Fetcher,
    /// The latest block that is known to be committed, held or not.
    target: BlockId,
    synchronous: Synchronous,
    fallback: Fallback,
    /// The length of this view's fallback chain.
    k: u8,
    /// The last k in the committed log.
    agreed_k: u8,
    bandit: Bandit,
    policies: Policies,
    forked: bool,
    /// The view and round of `high` at its start. Commits are not persisted, so it may have committed that far.
    tip_at_start: (u64, Round),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Block(Block),
    /// The commit only shortens a restart, so it causes no record of its own.
    Promises(Promises, BlockId),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Position {
    commit: BlockId,
    k: u8,
}

impl Racs {
    fn child_id(&self, parent: BlockId, level: u8) -> BlockId {
        BlockId {
            round: parent.round + 1,
            view: self.promises.view,
            level,
            proposer: self.me,
        }
    }

    /// Makes the next payload carry what `parent` and its ancestors lack.
    fn rebase(&self, parent: BlockId, cx: &mut Cx<Self>) {
        cx.rebase(self.tree.ancestry(parent).map(|block| &block.payload));
    }

    fn k_for_next_view(&self, config: &Config) -> u8 {
        let fixed = config.tuning.fallback_blocks;
        fixed.map_or(self.agreed_k, |k| k.min(MAX_LEVEL.into()) as u8)
    }

    /// The k to put in a block, if this replica would change the agreed one.
    fn better_k(&self, cx: &Cx<Self>) -> Option<u8> {
        let tunes = cx.config().tuning.fallback_blocks.is_none();
        let choice = tunes.then(|| self.bandit.choose(self.agreed_k, cx.now()));
        choice.filter(|k| *k != self.agreed_k)
    }

    /// Tells all how the last fallback's k served this replica's clients. The replicas that are
    /// elected most, and so set k, are those whose own clients suffer least.
    fn report_latency(&mut self, cx: &mut Cx<Self>) {
        let commit = self.tree.root().round;
        let previous_k = self.bandit.note_fallback(self.k, commit, cx.now());
        if let (Some(k), Some(latency)) = (previous_k, cx.take_latency())
            && cx.config().tuning.fallback_blocks.is_none()
        {
            self.bandit.note_latency(k, latency, self.replicas);
            let micros = latency.as_micros() as u64;
            cx.broadcast(&Message::Latency { k, micros });
        }
    }

    /// Takes what is of use in a message of any view, and gives back what concerns only its own.
    fn take_from_any_view(
        &mut self,
        from: ReplicaId,
        message: Message,
        cx: &mut Cx<Self>,
    ) -> Option<Message> {
        match message {
            Message::Propose { block, commit } => {
                let tip = block.id;
                self.receive_block(Arrival::whole(block, from), cx);
                return Some(Message::Heartbeat { tip, commit });
            }
            Message::FallbackPropose {
                block,
                references,
                base,
                commit,
            } => {
                let id = block.id;
                let mut arrival = Arrival::whole(block, from);
                arrival.references = references;
                self.receive_block(arrival, cx);
                return Some(Message::FallbackRemind { id, base, commit });
            }
            Message::Complete(id) if id.view < self.promises.view => {
                if coin(cx.config(), id.view) == from {
                    self.learn_commit(id, from, cx);
                }
            }
            Message::Latency { k, micros } => {
                let latency = Duration::from_micros(micros);
                self.bandit.note_latency(k, latency, self.replicas);
            }
            Message::Fetch { want, have, commit } => self.serve(from, want, &have, commit, cx),
            Message::Blocks { blocks, commit } => self.receive_blocks(from, blocks, commit, cx),
            other => return Some(other),
        }
        None
    }

    /// Notes a message of the current view.
    fn note_in_current_view(&mut self, from: ReplicaId, message: &Message, cx: &Cx<Self>) {
        match *message {
            Message::NewView { high, .. } => {
                self.synchronous.hear(from, cx.now());
                self.synchronous.note_new_view(from, high);
                self.fetch_if_higher(high, from, cx);
            }
            Message::Heartbeat { tip, .. } => {
                self.synchronous.hear(from, cx.now());
                self.synchronous.owes_vote = true;
                self.raise_high(tip, cx);
                self.fetch_if_missing(tip, from);
            }
            Message::Vote { round, .. } => {
                self.synchronous.hear(from, cx.now());
                self.synchronous.note_vote(from, round);
            }
            Message::Timeout { high, .. } => {
                self.fallback.note_timeout(from, high);
                self.fetch_if_higher(high, from, cx);
            }
            Message::FallbackRemind { id, base, .. } => {
                self.fallback.note_proposal(from, Proposal { id, base });
                self.fetch_if_missing(id, from);
            }
            Message::FallbackVote(id) => self.note_fallback_vote(from, id),
            Message::Complete(id) => self.fallback.note_complete(id),
            _ => {}
        }
    }

    fn fetch_if_higher(&mut self, high: BlockId, holder: ReplicaId, cx: &Cx<Self>) {
        if !self.promises.in_fallback && high.outranks(self.promises.high, cx.options()) {
            self.fetch_if_missing(high, holder);
        }
    }

    fn record_of_promises(&self) -> Record {
        Record::Promises(self.promises.clone(), self.tree.root())
    }
}

impl Log for Racs {
    type Message = Message;
    type Record = Record;
    type Position = Position;

    const TUNING_KEYS: &'static [TuningKey] = &[REPROPOSE, READS, RELAY];
    const EARLY_TIPS: bool = true;
    const PLANTED_BUGS: &'static [PlantedBug] = bugs::ALL;
    const CAN_REJOIN: bool = true;

    fn new(config: &Config) -> Self {
        Self {
            me: config.id,
            replicas: config.replicas,
            promises: Promises::default(),
            saved: Promises::default(),
            tree: Tree::default(),
            waiting: Waiting::new(&config.tuning),
            fetcher: Fetcher::new(config),
            target: BlockId::default(),
            synchronous: Synchronous::new(config, Duration::ZERO),
            fallback: Fallback::new(config),
            k: FIRST_K,
            agreed_k: FIRST_K,
            bandit: Bandit::default(),
            policies: Policies::default(),
            forked: false,
            tip_at_start: (0, Round(0)),
        }
    }

    fn replay(&mut self, record: Record, cx: &mut Cx<Self>) {
        match record {
            Record::Block(block) if block.check(self.replicas).is_ok() => self.tree.insert(block),
            Record::Block(_) => {}
            Record::Promises(promises, commit) => {
                self.promises = promises;
                self.commit(commit, cx);
                self.follow_root(cx);
            }
        }
    }

    fn start(&mut self, cx: &mut Cx<Self>) {
        let grace = cx.config().tuning.start_grace();
        self.policies = Policies::new(cx);
        self.synchronous = Synchronous::new(cx.config(), cx.now() + grace);
        self.tip_at_start = (self.promises.high.view.0, self.promises.high.round);
        self.k = self.k_for_next_view(cx.config());
        cx.out().new_view(self.promises.view.0, self.leader());
    }

    fn receive(
        &mut self,
        from: ReplicaId,
        message: Message,
        cx: &mut Cx<Self>,
    ) -> Result<(), Malformed> {
        message.check(from, self.replicas)?;
        let view = message.view();
        if view > self.promises.view {
            if cx.options().is_planted(&bugs::VIEW_JUMP) {
                return Ok(());
            }
            self.jump(view, cx);
        }
        if let Some(commit) = message.commit() {
            self.learn_commit(commit, from, cx);
        }
        if let Some(message) = self.take_from_any_view(from, message, cx)
            && view == self.promises.view
        {
            self.note_in_current_view(from, &message, cx);
        }
        Ok(())
    }

    fn hear(&mut self, peer: ReplicaId, cx: &mut Cx<Self>) {
        // A replica that has timed out still forwards, so only an overload makes this count.
        if self.is_leading() && cx.has_backlog() {
            self.synchronous.hear(peer, cx.now());
        }
    }

    fn link_up(&mut self, peer: ReplicaId, cx: &mut Cx<Self>) {
        self.fetcher.forget_request(peer);
        match self.promises.in_fallback {
            true => self.resend_fallback([peer], cx),
            false => self.resend_synchronous(peer, cx),
        }
    }

    fn flush(&mut self, cx: &mut Cx<Self>) {
        loop {
            self.store_ready_blocks(cx);
            let view = self.promises.view;
            self.stay_in_fallback_under_siege(cx);
            self.run_synchronous(cx);
            self.share_votes(cx);
            self.run_fallback(cx);
            if self.promises.view == view {
                break;
            }
        }
        let Promises { view, high, .. } = self.promises;
        assert!(self.tree.holds(high), "`high` must extend the commit");
        let first_view = self.tree.root().view_after_commit();
        assert!(view >= first_view, "the view must not lag the commit");
        self.fetch_missing(cx);
        if cx.config().durable && self.saved != self.promises {
            self.saved.clone_from(&self.promises);
            cx.persist(|| self.record_of_promises());
        }
    }

    fn deadline(&self) -> Option<Duration> {
        let mode = match self.promises.in_fallback {
            true => self.fallback.deadline(),
            false => self.synchronous.deadline(),
        };
        earliest([mode, self.fetcher.deadline(), self.policies.deadline()])
    }

    fn status(&self) -> Status {
        let role = match (self.promises.in_fallback, self.leader() == self.me) {
            (true, _) => Role::Fallback,
            (false, true) if self.is_leading() => Role::Leader,
            (false, true) => Role::Candidate,
            (false, false) => Role::Follower,
        };
        Status {
            role,
            view: self.promises.view.0,
            leader: (role != Role::Fallback).then(|| self.leader()),
            committed: self.tree.root().round.0,
        }
    }

    fn position(&self) -> Position {
        Position {
            commit: self.tree.root(),
            k: self.agreed_k,
        }
    }

    fn is_behind(&self, position: &Position) -> bool {
        position.commit.round > self.tree.root().round
    }

    fn install(&mut self, position: Position, cx: &mut Cx<Self>) {
        self.tree.skip_to(position.commit);
        self.agreed_k = position.k.clamp(FIRST_K, MAX_LEVEL);
        for peer in cx.config().peers() {
            self.fetcher.forget_request(peer);
        }
        self.follow_root(cx);
    }

    fn records(&self) -> Vec<Record> {
        let blocks = self.tree.open().cloned().map(Record::Block);
        blocks.chain([self.record_of_promises()]).collect()
    }

    fn settled_view(&self) -> u64 {
        self.tree.root().view.0
    }

    /// Once a block of its own has committed, so has all that an earlier view committed. Its own
    /// view's fallback cannot have, as long as a majority confirms that it has not entered that.
    fn read_index(&self) -> Option<u64> {
        let (commit, view) = (self.tree.root(), self.promises.view);
        let knows_all =
            commit.is_synchronous_in(view) && (view.0, commit.round) >= self.tip_at_start;
        knows_all.then_some(commit.round.0)
    }

    fn note_delays(&mut self, delays: &Delays, cx: &mut Cx<Self>) {
        self.follow_delays(delays, cx);
    }

    /// A fallback ends the view, and the next leader's first block goes out even if it is empty.
    fn settle(&mut self, view: u64, cx: &mut Cx<Self>) {
        if self.promises.view.0 < view && !self.promises.in_fallback {
            self.time_out(cx);
        }
    }
}
