//! The two sides of a log: what its node calls, and what it may call.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::mempool::{Io, Mempool};
use super::message::{Entry, Envelope};
use super::payload::Payload;
use crate::batching::{Budget, Pace};
use crate::codec::encode;
use crate::transfer::Topic;
use crate::{
    Batch, BatchId, Config, Delays, Malformed, Options, Output, PlantedBug, ReplicaId, Status,
    TuningKey,
};

/// A protocol that agrees on a sequence of payloads.
///
/// The node calls `new`; for a restart, `install` if there is a checkpoint and then `replay` and
/// `install` as they were persisted; then `start`. From then on it calls `flush` after every group
/// of inputs and at every deadline. Nothing that the log sends or commits takes effect before all
/// that it persists by the end of the next `flush` is synced.
pub trait Log: Sized + Send + 'static {
    type Message: Serialize + DeserializeOwned + Debug;
    /// Something that must outlive a crash.
    type Record: Serialize + DeserializeOwned;
    /// Names a committed entry, with all that a replica needs to go on from it.
    type Position: Serialize + DeserializeOwned + Debug;

    /// Whether it votes only for payloads that [`Cx::holds`], which allows SADL's early tips.
    const EARLY_TIPS: bool = false;
    /// Its own keys for `tuning:`. [`Cx::options`] gives their values.
    const TUNING_KEYS: &'static [TuningKey] = &[];
    /// The bugs that `racs chaos` can plant in it. [`Cx::options`] says which one is planted.
    const PLANTED_BUGS: &'static [PlantedBug] = &[];

    /// Whether it has [`settled_view`](Self::settled_view) and [`settle`](Self::settle), with which
    /// a replica that has lost its state can be repaired from its peers.
    const CAN_REJOIN: bool = false;

    fn new(config: &Config) -> Self;

    /// Takes back a record. It may commit. What it sends or persists meanwhile is dropped.
    fn replay(&mut self, record: Self::Record, cx: &mut Cx<Self>);

    fn start(&mut self, cx: &mut Cx<Self>);

    /// Takes a message. It must not panic, whatever the message holds.
    fn receive(
        &mut self,
        from: ReplicaId,
        message: Self::Message,
        cx: &mut Cx<Self>,
    ) -> Result<(), Malformed>;

    /// Says that `peer` has forwarded commands. Its answers may be waiting behind more of them.
    fn hear(&mut self, _peer: ReplicaId, _cx: &mut Cx<Self>) {}

    /// Resends what `peer` needs to join the current step.
    fn link_up(&mut self, peer: ReplicaId, cx: &mut Cx<Self>);

    /// Fires due timers, proposes what [`Cx::next_payload`] gives, and sends held-back answers.
    fn flush(&mut self, cx: &mut Cx<Self>);

    /// When the next timer is due. The node adds the deadline for batching.
    fn deadline(&self) -> Option<Duration>;

    /// The node forwards commands to its `leader`, and again when `leader` or `view` changes.
    fn status(&self) -> Status;

    /// The entry last given to [`Cx::commit`], or the position last installed.
    fn position(&self) -> Self::Position;

    /// Whether `position` is past its own.
    fn is_behind(&self, position: &Self::Position) -> bool;

    /// Skips ahead to a snapshot's position, which it is behind. The node persists the snapshot.
    fn install(&mut self, position: Self::Position, cx: &mut Cx<Self>);

    /// Records that rebuild its durable state, when replayed after installing its `position`.
    fn records(&self) -> Vec<Self::Record>;

    /// A view in which its `position`, or an earlier one, was first proposed. No earlier view can
    /// have decided more, and a replica that installs the position takes part in none of them.
    fn settled_view(&self) -> u64 {
        0
    }

    /// The least `settled_view` that puts all that this replica has heard of in the past.
    #[doc(hidden)]
    fn horizon(&self) -> u64 {
        self.status().view + 1
    }

    /// Works towards a `settled_view` of `view` or later, even with no commands to order. All peers
    /// of a replica that rejoins are called again and again, until one of them is there.
    fn settle(&mut self, _view: u64, _cx: &mut Cx<Self>) {}

    /// For `tuning.reads: index`. A leader's `committed`, once that covers all that earlier views
    /// and it itself have ever committed.
    #[doc(hidden)]
    fn read_index(&self) -> Option<u64> {
        None
    }

    /// See [`Protocol::note_delays`](crate::Protocol::note_delays).
    #[doc(hidden)]
    fn note_delays(&mut self, _delays: &Delays, _cx: &mut Cx<Self>) {}
}

/// What a [`Log`] may see and do while it takes one input.
pub struct Cx<'a, L> {
    pub(super) io: Io<'a>,
    pub(super) pool: &'a mut dyn Mempool,
    pub(super) pace: &'a mut Pace,
    pub(super) options: &'a Options,
    pub(super) log: PhantomData<L>,
}

impl<'a, L: Log> Cx<'a, L> {
    pub fn now(&self) -> Duration {
        self.io.now
    }

    pub fn config(&self) -> &'a Config {
        self.io.config
    }

    /// The values of the log's own tuning keys, and the bug that is planted in it.
    pub fn options(&self) -> &'a Options {
        self.options
    }

    /// For events and counters.
    pub fn out(&mut self) -> &mut Output {
        self.io.out
    }

    pub fn send(&mut self, to: ReplicaId, message: &L::Message) {
        self.multicast([to], message);
    }

    /// Sends to all other replicas.
    pub fn broadcast(&mut self, message: &L::Message) {
        self.multicast(self.config().peers(), message);
    }

    /// Encodes once for all receivers.
    pub fn multicast(&mut self, to: impl IntoIterator<Item = ReplicaId>, message: &L::Message) {
        self.io.out.send(to, &Envelope::<_, ()>::Log(message));
    }

    /// Sends history to a peer that lags, in what other messages leave of the link. They may
    /// overtake it. While one such message is on its way to that peer, further ones are dropped.
    pub fn send_history(&mut self, to: ReplicaId, message: &L::Message) {
        let answer = || encode(&Envelope::<_, ()>::Log(message));
        self.io.answer(to, Topic::Log, answer);
    }

    /// Whether history or a snapshot is arriving here, so that no other peer need be asked.
    pub fn is_receiving_history(&self) -> bool {
        self.io.transfer.is_arriving(self.io.now)
    }

    /// Makes and persists a record, if the replica is durable.
    pub fn persist(&mut self, record: impl FnOnce() -> L::Record) {
        if self.config().durable {
            let entry = Entry::<_, ()>::Log(record());
            self.io.out.records.push(encode(&entry));
        }
    }

    /// Hands over the next committed payload, in log order.
    pub fn commit(&mut self, payload: &Payload) {
        self.pool.commit(payload, &mut self.io);
    }

    /// Names the uncommitted payloads that the next proposal will follow. A new leader calls it
    /// first: all other waiting commands become due, also those that it proposed before.
    pub fn rebase<'p>(&mut self, chain: impl IntoIterator<Item = &'p Payload>) {
        self.pool.rebase(&mut chain.into_iter());
        if self.io.ledger.applied.count() > 0 && !self.pool.spreads() {
            self.io.throttle.take_over(self.io.now);
        }
    }

    /// The next payload to propose, if one is due and the pipeline has room beside the `blocks`
    /// and `bytes` in flight. A leader calls it in every flush until it gives nothing.
    pub fn next_payload(&mut self, blocks: usize, bytes: usize) -> Option<Payload> {
        let (tuning, now) = (&self.config().tuning, self.io.now);
        let is_throttled = !self.pool.spreads();
        if is_throttled {
            self.io.throttle.settle(now, blocks);
        }
        if blocks >= tuning.pipeline || bytes >= tuning.flight_bytes() {
            return None;
        }
        let (unproposed, mut budget) = (self.pool.unproposed()?, Budget::block(tuning));
        if is_throttled {
            budget = self.io.throttle.allows(now, budget)?;
        }
        let due = self.pace.allows(unproposed.fills(budget), now, tuning);
        let payload = due.then(|| self.pool.take(budget, false))?;
        if is_throttled {
            (self.io).note_broadcast(payload.batches.iter().map(Batch::size).sum());
        }
        Some(payload)
    }

    /// Whether a block's worth of commands waits to be proposed.
    pub(crate) fn has_backlog(&self) -> bool {
        let block = Budget::block(&self.config().tuning);
        self.pool
            .unproposed()
            .is_some_and(|queue| queue.fills(block))
    }

    /// Whether commands wait here because more is offered than the links or the pipeline carry.
    pub(crate) fn is_held_back(&self) -> bool {
        self.has_backlog() || self.io.throttle.is_overloaded(self.io.now)
    }

    /// The oldest and the newest batch that wait to be proposed, by their places in order of arrival.
    pub(crate) fn waiting(&self) -> Option<(u64, u64)> {
        self.pool.waiting()
    }

    /// Notes that another replica has proposed these batches, so that they no longer wait here.
    pub(crate) fn note_proposed(&mut self, payload: &Payload) {
        self.pool.note_proposed(payload);
    }

    /// Like [`rebase`](Self::rebase), for a proposer that goes on after it has lost a slot.
    pub(crate) fn requeue<'p>(&mut self, chain: impl IntoIterator<Item = &'p Payload>) {
        self.pool.rebase(&mut chain.into_iter());
    }

    pub(crate) fn is_applied(&self, payload: &Payload) -> bool {
        (payload.batches.iter()).all(|batch| self.io.ledger.applied.contains(batch.id))
    }

    /// How many bytes of committed entries to keep, whatever the peers have. It is more while a
    /// peer pulls a snapshot, since that peer needs all that follows it.
    pub fn retained_bytes(&self) -> usize {
        self.io.retained_bytes
    }

    /// Tells a peer that what it needs is no longer kept. It then pulls a snapshot, and its log
    /// sees `install`. The offer is one small message, which may be lost: repeat it as needed.
    pub fn offer_snapshot(&mut self, to: ReplicaId) {
        self.io.need_snapshots.push(to);
    }

    /// Whether all that a payload names is here, or with a majority. What is missing will be
    /// fetched, first from `holder`, and a flush follows its arrival.
    pub fn holds(&mut self, payload: &Payload, holder: ReplicaId) -> bool {
        self.pool.holds(payload, holder)
    }

    /// Keeps the batches of a block that all replicas were sent, in case it never commits.
    pub(crate) fn keep_batches(&mut self, payload: &Payload) {
        self.pool.keep_batches(payload, self.io.ledger);
    }

    /// At once, as much as a whole pipeline would carry. Batches that all replicas were sent
    /// come apart from the payload, as their ids.
    pub(crate) fn round_trip_payload(&mut self) -> (Vec<BatchId>, Payload) {
        let mut payload = self
            .pool
            .take(Budget::share(&self.config().tuning, 1), true);
        let broadcast = |batch: &mut Batch| self.pool.find(batch.id).is_some_and(|found| found.1);
        let ids = payload
            .batches
            .extract_if(.., broadcast)
            .map(|batch| batch.id);
        (ids.collect(), payload)
    }

    /// The batches with these ids, if all are here. Applied ones are left out: in any block that
    /// can still commit they would be duplicates.
    pub(crate) fn resolve(&self, ids: &[BatchId]) -> Option<Vec<Batch>> {
        let open = ids
            .iter()
            .filter(|id| !self.io.ledger.applied.contains(**id));
        open.map(|id| Some(self.pool.find(*id)?.0.clone()))
            .collect()
    }

    /// Since when some batch of this replica's clients has always been waiting.
    pub(crate) fn waiting_since(&self) -> Option<Duration> {
        self.io.ledger.waiting_since()
    }

    /// The size of the batches that this replica's clients wait for.
    pub(crate) fn backlog_bytes(&self) -> usize {
        self.io.ledger.open_bytes()
    }

    /// All that this replica's clients have submitted, and all that it has applied, since its start.
    pub(crate) fn bytes_submitted_and_applied(&self) -> [u64; 2] {
        [self.io.ledger.submitted_bytes, self.io.ledger.applied_bytes]
    }

    /// The mean time from submission to apply of this replica's batches, since the last call.
    pub(crate) fn take_latency(&mut self) -> Option<Duration> {
        self.io.ledger.take_latency()
    }
}
