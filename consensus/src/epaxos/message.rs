//! What replicas say to each other. All that one flush has for a peer travels as one list.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::instance::{Ballot, Cut, Epoch, Id, OVERHEAD_BYTES, Phase, Proposal, Value};
use super::piece::Piece;
use crate::traffic::FRAME_HEADER;
use crate::{Config, MessageType, Output, ReplicaId, Traffic, codec, rejoin, throttle, transfer};

/// A list of messages ends once it has this many bytes. Its sender seems silent while it travels.
const LIST_BYTES: usize = 64 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    /// About one instance, with its proposal where the receiver may lack it.
    Step(Id, Step, Option<Arc<Proposal>>),
    Progress(Progress),
    /// Asks for commits that the receiver has reported.
    Fetch(Vec<Id>),
    /// Ends the answer to a fetch.
    Fetched,
    /// "I have forgotten these instances: pull a snapshot."
    Forgotten(Cut),
    Transfer(transfer::Message),
    Throttle(throttle::Message),
    Rejoin(rejoin::Message),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    PreAccept,
    PreAcceptOk(Value),
    Accept(Ballot, Value),
    AcceptOk(Ballot),
    Commit(Value),
    Recover {
        ballot: Ballot,
        has_proposal: bool,
    },
    RecoverOk(Ballot, Phase),
    Validate(Ballot),
    ValidateOk(Ballot, Validity),
    /// The paper's `Waiting`, sent only when its count is high enough to matter.
    BeatsRivals,
    /// "I have promised this higher ballot."
    Refused(Ballot),
    /// "Ask again, with the proposal."
    LacksProposal,
}

/// Whether an instance may commit with its initial dependencies, as far as one replica knows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Validity {
    /// A committed instance conflicts with it, and neither would depend on the other.
    Invalid,
    /// Unless one of these uncommitted rivals commits without depending on it.
    Unless(Vec<Id>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub executed: Cut,
    pub committed: Cut,
    pub known: Cut,
    pub epoch: Epoch,
}

impl Id {
    pub fn fits(self, replicas: usize) -> bool {
        self.row.owner() < replicas && self.index > 0
    }
}

impl Value {
    fn fits(&self, replicas: usize) -> bool {
        !matches!(self, Self::Extended(deps) if !deps.fits(replicas))
    }
}

impl Phase {
    pub fn fits(&self, replicas: usize) -> bool {
        self.value().is_none_or(|value| value.fits(replicas))
    }
}

impl Proposal {
    pub fn fits(&self, replicas: usize) -> bool {
        self.deps.fits(replicas) && self.pieces.iter().all(Piece::is_sound)
    }
}

impl Step {
    fn fits(&self, replicas: usize) -> bool {
        match self {
            Self::PreAcceptOk(value) | Self::Accept(_, value) | Self::Commit(value) => {
                value.fits(replicas)
            }
            Self::RecoverOk(_, phase) => phase.fits(replicas),
            Self::ValidateOk(_, Validity::Unless(ids)) => ids.iter().all(|id| id.fits(replicas)),
            _ => true,
        }
    }
}

impl Message {
    /// Whether it could be from a cluster of this size. Handlers index by row without checking.
    pub fn fits(&self, replicas: usize) -> bool {
        match self {
            Self::Step(id, step, proposal) => {
                let proposal_fits = proposal.as_ref().is_none_or(|p| p.fits(replicas));
                id.fits(replicas) && step.fits(replicas) && proposal_fits
            }
            Self::Progress(progress) => [&progress.executed, &progress.committed, &progress.known]
                .iter()
                .all(|cut| cut.fits(replicas)),
            Self::Fetch(ids) => ids.iter().all(|id| id.fits(replicas)),
            Self::Forgotten(cut) => cut.fits(replicas),
            Self::Fetched | Self::Transfer(_) | Self::Throttle(_) | Self::Rejoin(_) => true,
        }
    }

    pub fn kind(&self) -> MessageType {
        MessageType::new(match self {
            Self::Step(_, step, _) => match step {
                Step::PreAccept => "PreAccept",
                Step::PreAcceptOk(_) => "PreAcceptOk",
                Step::Accept(..) => "Accept",
                Step::AcceptOk(_) => "AcceptOk",
                Step::Commit(_) => "Commit",
                Step::Recover { .. } => "Recover",
                Step::RecoverOk(..) => "RecoverOk",
                Step::Validate(_) => "Validate",
                Step::ValidateOk(..) => "ValidateOk",
                Step::BeatsRivals => "BeatsRivals",
                Step::Refused(_) => "Refused",
                Step::LacksProposal => "LacksProposal",
            },
            Self::Progress(_) => "Progress",
            Self::Fetch(_) => "Fetch",
            Self::Fetched => "Fetched",
            Self::Forgotten(_) => "Forgotten",
            Self::Transfer(_) => "Transfer",
            Self::Throttle(_) => "Throttle",
            Self::Rejoin(_) => "Rejoin",
        })
    }

    /// Names a list by its first message. Only a trace needs this.
    pub fn first_kind(list: &[u8]) -> MessageType {
        let list = codec::decode::<Vec<Self>>(list).unwrap_or_default();
        list.first().map_or(MessageType::UNNAMED, Self::kind)
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Step(_, _, Some(proposal)) => OVERHEAD_BYTES + proposal.size(),
            Self::Step(_, Step::ValidateOk(_, Validity::Unless(ids)), _) | Self::Fetch(ids) => {
                OVERHEAD_BYTES + size_of_val(&ids[..])
            }
            // Each ends its list. A stamp must not wait for the commands that follow it.
            Self::Transfer(_) | Self::Throttle(throttle::Message::Stamp(_)) => LIST_BYTES,
            _ => OVERHEAD_BYTES,
        }
    }
}

/// The messages of one flush.
pub struct Outbox {
    own_id: ReplicaId,
    for_all: Vec<Message>,
    for_one: Vec<Vec<Message>>,
    /// The replica's steps to itself. It must take them before any other input.
    pub for_self: VecDeque<(Id, Step)>,
    pub sent: Traffic,
}

impl Outbox {
    pub fn new(config: &Config) -> Self {
        Self {
            own_id: config.id,
            for_all: Vec::new(),
            for_one: (0..config.replicas).map(|_| Vec::new()).collect(),
            for_self: VecDeque::new(),
            sent: Traffic::default(),
        }
    }

    pub fn send(&mut self, to: ReplicaId, message: Message) {
        match message {
            Message::Step(id, step, _) if to == self.own_id => self.for_self.push_back((id, step)),
            message => self.for_one[to].push(message),
        }
    }

    pub fn answer(&mut self, to: ReplicaId, id: Id, step: Step) {
        self.send(to, Message::Step(id, step, None));
    }

    /// Sends to all other replicas.
    pub fn broadcast(&mut self, message: Message) {
        self.for_all.push(message);
    }

    /// Sends to all replicas, this one too.
    pub fn announce(&mut self, id: Id, step: Step, proposal: Option<Arc<Proposal>>) {
        self.for_self.push_back((id, step.clone()));
        self.broadcast(Message::Step(id, step, proposal));
    }

    pub fn flush(&mut self, config: &Config, out: &mut Output) {
        drain(&mut self.for_all, |list| {
            count(list, config.replicas as u64 - 1, &mut self.sent);
            out.send(config.peers(), &list);
        });
        for peer in config.peers() {
            drain(&mut self.for_one[peer], |list| {
                count(list, 1, &mut self.sent);
                out.send([peer], &list);
            });
        }
    }
}

/// The first message pays for the list's frame and length.
fn count(list: &[Message], receivers: u64, sent: &mut Traffic) {
    let mut shared = FRAME_HEADER + codec::encoded_size(&list.len());
    for message in list {
        let bytes = std::mem::take(&mut shared) + codec::encoded_size(message);
        sent.add(message.kind(), receivers, receivers * bytes as u64);
    }
}

fn drain(messages: &mut Vec<Message>, mut send: impl FnMut(&[Message])) {
    let mut bytes = 0;
    let is_last = |message: &Message| {
        bytes += message.size();
        let full = bytes >= LIST_BYTES;
        if full {
            bytes = 0;
        }
        full
    };
    messages.split_inclusive(is_last).for_each(&mut send);
    messages.clear();
}
