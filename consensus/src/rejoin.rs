//! Brings back a replica that has lost its state, and so may have forgotten any promise.
//!
//! It stays silent in the protocol until none of those promises can matter any more:
//!
//! 1. It asks every peer for its *horizon*: how far anything that it knows of reaches, such as its
//!    view. A promise matters only if somebody heard it, so all lie within the highest horizon.
//! 2. It has the peers *settle* that horizon, by deciding all that is within it among themselves.
//! 3. It installs a snapshot that has settled it. It is then like a replica that was down from the
//!    start and has caught up.
//!
//! The runtime must drop the link to a replica's earlier process before it reads the new one's.
//! Alagappan and others, "Protocol-Aware Recovery for Consensus-Based Storage" (FAST 2018), show
//! why it may not simply go on with what is left of its log.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Config, Malformed, Output, ReplicaId};

/// A peer that loses its state too may have passed on a promise to one that had answered already.
/// The second round finds that.
const ROUNDS: u8 = 2;
/// The replica says whom it waits for after every so many requests.
const REQUESTS_A_NOTICE: u32 = 10;

/// Counters that only grow. Each protocol gives them its own meaning.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Horizon(pub Vec<Counter>);

crate::codec::counter!(pub(crate) Counter);

impl Horizon {
    pub fn covers(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().zip(&other.0).all(|(a, b)| a >= b)
    }

    fn raise(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), Counter(0));
        (self.0.iter_mut().zip(&other.0)).for_each(|(own, other)| *own = *other.max(own));
    }
}

impl FromIterator<u64> for Horizon {
    fn from_iter<I: IntoIterator<Item = u64>>(numbers: I) -> Self {
        Self(numbers.into_iter().map(Counter).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Question {
    /// Tells one start of the replica from another.
    nonce: u64,
    round: u8,
    /// The last [`Answer::more`].
    pub after: u64,
}

/// A peer that rejoins too gives the default.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub horizon: Horizon,
    /// What the replica once made, and must take back since nobody else can settle it.
    pub own_records: Vec<Bytes>,
    /// Where to go on, if not all of them fitted.
    pub more: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Ask(Question),
    Answer(Question, Answer),
    Settle(Horizon),
    /// "A snapshot of mine would settle it."
    Settled,
}

/// The side of the replica that rejoins. Its owner sends what it leaves in `outbox`.
pub(crate) struct Rejoin {
    pub outbox: Vec<(ReplicaId, Message)>,
    /// From the answers, with duplicates.
    pub own_records: Vec<Bytes>,
    peers: Vec<ReplicaId>,
    nonce: u64,
    round: u8,
    /// The questions of this round that are open.
    open: Vec<(ReplicaId, Question)>,
    horizon: Horizon,
    interval: Duration,
    due: Duration,
    requests: u32,
}

impl Rejoin {
    pub fn new(config: &Config) -> Result<Self, Malformed> {
        Malformed::unless(config.replicas > 1, "a replica rejoins, but has no peer")?;
        let mut rejoin = Self {
            outbox: Vec::new(),
            own_records: Vec::new(),
            peers: config.peers().collect(),
            nonce: config.seed,
            round: 0,
            open: Vec::new(),
            horizon: Horizon::default(),
            interval: config.tuning.view_timeout.max(Duration::from_millis(200)),
            due: Duration::ZERO,
            requests: 0,
        };
        rejoin.next_round();
        Ok(rejoin)
    }

    fn next_round(&mut self) {
        (self.round, self.due) = (self.round + 1, Duration::ZERO);
        let (nonce, round, after) = (self.nonce, self.round, 0);
        let question = Question {
            nonce,
            round,
            after,
        };
        let asked = self.peers.iter().filter(|_| round <= ROUNDS);
        self.open = asked.map(|peer| (*peer, question)).collect();
    }

    /// Whether a snapshot that has settled this much will do.
    pub fn accepts(&self, settled: &Horizon) -> bool {
        self.open.is_empty() && settled.covers(&self.horizon)
    }

    /// Takes a message, and says whether to pull a snapshot from its sender.
    pub fn receive(&mut self, from: ReplicaId, message: Message) -> bool {
        match message {
            Message::Ask(question) => {
                (self.outbox).push((from, Message::Answer(question, Answer::default())));
            }
            Message::Answer(question, answer) if self.open.contains(&(from, question)) => {
                self.open.retain(|(peer, _)| *peer != from);
                self.horizon.raise(&answer.horizon);
                self.own_records.extend(answer.own_records);
                if let Some(after) = answer.more {
                    let next = Question { after, ..question };
                    self.open.push((from, next));
                    self.outbox.push((from, Message::Ask(next)));
                } else if self.open.is_empty() {
                    self.next_round();
                }
            }
            Message::Settled => return self.open.is_empty(),
            Message::Answer(..) | Message::Settle(_) => {}
        }
        false
    }

    /// Repeats the requests of the current step, unless a snapshot is on its way.
    pub fn flush(&mut self, now: Duration, is_pulling: bool, out: &mut Output) {
        if now < self.due {
            return;
        }
        self.due = now + self.interval;
        if is_pulling {
            return;
        }
        let waits_for = if self.open.is_empty() {
            // It is empty if every peer has lost its state too.
            let peers = self.peers.iter().filter(|_| !self.horizon.0.is_empty());
            (self.outbox).extend(peers.map(|peer| (*peer, Message::Settle(self.horizon.clone()))));
            "a majority of the cluster, without it, to settle what it may have promised".to_owned()
        } else {
            let questions = self.open.iter();
            (self.outbox).extend(questions.map(|&(peer, question)| (peer, Message::Ask(question))));
            let silent = Vec::from_iter(self.open.iter().map(|(peer, _)| peer));
            format!("replicas {silent:?} to answer")
        };
        self.requests += 1;
        if self.requests.is_multiple_of(REQUESTS_A_NOTICE) {
            out.event("rejoining", format!("it waits for {waits_for}"));
        }
    }

    pub fn deadline(&self) -> Duration {
        self.due
    }
}
