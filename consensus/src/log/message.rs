//! What a node sends and stores, around its log's own messages and records.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::payload::Tip;
use super::reads;
use crate::{Batch, Checkpoint, ReplicaId, rejoin, throttle, transfer};

/// A message between nodes.
#[derive(Serialize, Deserialize)]
pub(crate) enum Envelope<M, P> {
    Log(M),
    Pool(PoolMessage),
    /// "You need a snapshot, and mine would reach this position."
    Offer(P),
    Transfer(transfer::Message),
    Throttle(throttle::Message),
    Rejoin(rejoin::Message),
    Read(reads::Message),
}

/// A record of a node.
#[derive(Serialize, Deserialize)]
pub(crate) enum Entry<L, B> {
    Log(L),
    Pool(B),
    Snapshot(Checkpoint),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PoolMessage {
    Forward(Vec<Batch>),
    Sadl(SadlMessage),
    /// Follows what was forwarded until this time, and asks for `Received`.
    Forwarded(Duration),
    Received(Duration),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum SadlMessage {
    Bundle(Bundle, Progress),
    Progress(Progress),
    /// Progress that asks for the receiver's.
    Reminder(Progress),
    Fetch {
        origin: ReplicaId,
        after: Tip,
        until: Tip,
    },
    Fetched(Vec<Bundle>),
}

/// A replica's acknowledgements, and its announcement of its own chain.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub held: Vec<Tip>,
    pub available: Tip,
}

/// A link of a SADL chain: the batches that its origin spread in one message.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Bundle {
    pub origin: ReplicaId,
    pub number: Tip,
    pub batches: Vec<Batch>,
}

impl Bundle {
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.batches.iter().map(Batch::size).sum::<usize>()
    }
}

impl std::fmt::Debug for Bundle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{} {:?}", self.origin, self.number, self.batches)
    }
}

/// A mempool's part of a snapshot. It is empty without SADL.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct PoolState {
    pub applied: Vec<Tip>,
    pub committed: VecDeque<Vec<Tip>>,
}

impl<M: std::fmt::Debug, P: std::fmt::Debug> std::fmt::Debug for Envelope<M, P> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Log(message) => message.fmt(f),
            Self::Pool(message) => message.fmt(f),
            Self::Throttle(message) => message.fmt(f),
            Self::Rejoin(message) => write!(f, "Rejoin({message:?})"),
            Self::Read(message) => write!(f, "Read({message:?})"),
            Self::Offer(position) => write!(f, "OfferSnapshot({position:?})"),
            Self::Transfer(message) => write!(f, "Transfer({message:?})"),
        }
    }
}
