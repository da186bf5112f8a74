//! The interface between a protocol and whatever drives it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Batch, Delays, Malformed, ReplicaId, Task, Traffic};

/// One replica of a protocol. [`Spec::start`](crate::Spec::start) makes it.
///
/// The runtime gives it any number of inputs, calls [`flush`](Self::flush), and only then acts on
/// the [`Output`]. `now` is the time since any fixed moment, and never goes back.
///
/// Messages between two replicas arrive in order, but any may be lost.
pub trait Protocol: Send {
    /// Takes a client's batch. Its reply comes from the executor.
    fn submit(&mut self, now: Duration, batch: Batch, out: &mut Output);

    /// False while the backlog is full. The runtime must then leave batches with their clients.
    fn accepting(&self) -> bool;

    /// Takes a message from another replica of the cluster. After an error, drop the link.
    fn receive(
        &mut self,
        now: Duration,
        from: ReplicaId,
        message: &[u8],
        out: &mut Output,
    ) -> Result<(), Malformed>;

    /// Says that messages to `peer` get through, for the first time or after some were lost.
    fn link_up(&mut self, now: Duration, peer: ReplicaId, out: &mut Output);

    /// Takes the state from an [`Effect::Snapshot`](crate::Effect::Snapshot).
    fn snapshot_taken(&mut self, now: Duration, state: Bytes, out: &mut Output);

    /// Fires the timers that are due, and does what is best done once for many inputs.
    fn flush(&mut self, now: Duration, out: &mut Output);

    /// When to call `flush` if no input comes. Straight after a `flush`, it is later than `now`.
    fn deadline(&self) -> Option<Duration>;

    fn status(&self) -> Status;

    /// Asks for an [`Effect::Checkpoint`](crate::Effect::Checkpoint), which will stand for all
    /// records so far and none that follow. Call it straight after `flush`.
    fn checkpoint(&mut self, out: &mut Output);

    /// Whether it has [lost its state](crate::Recovery::LOST), and does not take part yet.
    fn is_rejoining(&self) -> bool {
        false
    }

    /// A protocol that packs several messages into one counts them itself, and the runtime
    /// takes the counts out. Otherwise the runtime counts what it sends.
    fn traffic(&mut self) -> Option<&mut Traffic> {
        None
    }

    /// Comes every few tens of milliseconds, before a `flush`, if the protocol is relayed.
    #[doc(hidden)]
    fn note_delays(&mut self, _now: Duration, _delays: &Delays, _out: &mut Output) {}
}

/// What a protocol wants done. No message may leave and no task may run before the records of
/// this output, and of all earlier ones, are synced.
#[derive(Debug, Default)]
pub struct Output {
    /// To append to stable storage, in order. Always empty unless the replica is durable.
    pub records: Vec<Bytes>,
    /// Each with its receiver, which is never the sender. A broadcast shares one buffer.
    pub messages: Vec<(ReplicaId, Bytes)>,
    /// For the [`Executor`](crate::Executor), in order.
    pub tasks: Vec<Task>,
    pub events: Vec<Event>,
    /// How often each event and each rare path occurred. The runtime need not empty it.
    pub counters: BTreeMap<&'static str, u64>,
}

impl Output {
    /// Counters of a protocol that orders only conflicting commands: all of its own clients'
    /// commands, and those of them that it orders as contended.
    pub const OWN_COMMANDS: &str = "own_commands";
    pub const CONTENDED_COMMANDS: &str = "contended_commands";

    /// The share of the second of those in the first.
    pub fn contended_share(&self) -> Option<f64> {
        let count = |name| self.counters.get(name).map(|&count| count as f64);
        Some(count(Self::CONTENDED_COMMANDS)? / count(Self::OWN_COMMANDS)?.max(1.0))
    }

    pub fn count(&mut self, name: &'static str, times: u64) {
        *self.counters.entry(name).or_default() += times;
    }

    /// Adds an event and counts it.
    pub fn event(&mut self, name: &'static str, detail: String) {
        self.count(name, 1);
        let view = None;
        self.events.push(Event { name, detail, view });
    }

    /// Adds the event that `leader` leads `view`.
    pub fn new_view(&mut self, view: u64, leader: ReplicaId) {
        self.count(Event::VIEW, 1);
        self.events.push(Event {
            name: Event::VIEW,
            detail: format!("view {view}, led by replica {leader}"),
            view: Some(view),
        });
    }

    /// Encodes a message once for all its receivers.
    pub fn send(&mut self, to: impl IntoIterator<Item = ReplicaId>, message: &impl Serialize) {
        let mut encoded = None;
        for peer in to {
            let bytes = encoded.get_or_insert_with(|| crate::codec::encode(message));
            self.messages.push((peer, bytes.clone()));
        }
    }
}

/// Something for the timeline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub name: &'static str,
    pub detail: String,
    /// Set when the replica learns who leads this view, term or ballot.
    pub view: Option<u64>,
}

impl Event {
    /// The replica learnt of a leader.
    pub const VIEW: &str = "view";
    /// The replica was told to commit what contradicts its own commits: a safety violation.
    pub const FORK: &str = "fork";
}

/// Where a replica stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub role: Role,
    /// Its view, term or ballot.
    pub view: u64,
    /// Where it sends its clients' commands, if anywhere.
    pub leader: Option<ReplicaId>,
    /// How many blocks, entries or instances it knows to be committed.
    pub committed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    #[default]
    Follower,
    Candidate,
    /// In a RACS fallback.
    Fallback,
    /// In a protocol with no leader.
    Peer,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Candidate => "candidate",
            Self::Fallback => "fallback",
            Self::Peer => "peer",
        }
    }
}

/// What a replica finds on stable storage. The default is a new replica's.
///
/// The records may end anywhere after the last sync, even inside one output's.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    /// The latest checkpoint.
    pub checkpoint: Option<Bytes>,
    /// All records that it does not stand for, in order.
    pub records: Vec<Bytes>,
}
