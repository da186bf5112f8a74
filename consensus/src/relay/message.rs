//! What the relay sends, and how it is told apart from the protocol's own messages.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::{bounded, encoded_size};
use crate::replica_set::ReplicaSet;
use crate::{Malformed, MessageType, ReplicaId};

/// Starts each of the relay's messages. All others are the protocol's, and need no copy.
const MARK: &[u8] = b"\xffRLY";

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Message {
    Probe(Probe),
    /// One of the protocol's messages follows it.
    Relayed(Label),
}

/// Times are in microseconds.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Probe {
    #[serde(deserialize_with = "bounded")]
    pub sent: u64,
    /// When the next one follows.
    pub gap: u32,
    /// The `sent` of the receiver's last probe, plus the time since it came, up to its `gap`.
    pub echo: Option<u64>,
    /// The sender's own, and those that the receiver may not get from their authors.
    pub reports: Vec<Report>,
}

/// What one replica knows of its links.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Report {
    pub author: ReplicaId,
    /// Drawn at each start.
    pub incarnation: u32,
    pub number: u64,
    /// By peer.
    pub links: Vec<Link>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Link {
    pub round_trip: u32,
    pub health: Health,
    /// Counts the times that messages to the peer may have been lost.
    pub resets: u8,
    /// How the author admits the peer's messages.
    pub gate: Gate,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Health {
    #[default]
    Dead,
    /// Good enough for a route that uses it already.
    Alive,
    Steady,
}

/// Which of an author's lanes is open, and what opens the next.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Gate {
    pub lane: u32,
    pub ticket: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Label {
    /// From the author to the receiver, with both.
    pub route: Vec<ReplicaId>,
    pub lane: u32,
    pub ticket: u32,
}

impl Message {
    pub fn is_marked(bytes: &[u8]) -> bool {
        bytes.starts_with(MARK)
    }

    pub fn encode(&self, content: &[u8]) -> Bytes {
        let mut buffer = Vec::with_capacity(MARK.len() + encoded_size(self) + content.len());
        buffer.extend_from_slice(MARK);
        let mut buffer = postcard::to_extend(self, buffer).expect("a vector grows");
        buffer.extend_from_slice(content);
        buffer.into()
    }

    /// The relay's message and what follows it, or `None` for one of the protocol's.
    pub fn decode(bytes: &[u8]) -> Result<Option<(Self, &[u8])>, Malformed> {
        let decoded = bytes.strip_prefix(MARK).map(postcard::take_from_bytes);
        decoded.transpose().map_err(|e| Malformed(e.to_string()))
    }

    /// Checks that a sound replica `from` could have sent it to `me`.
    pub fn check(&self, from: ReplicaId, me: ReplicaId, replicas: usize) -> Result<(), Malformed> {
        match self {
            Self::Probe(Probe { reports, .. }) => {
                let fits =
                    |r: &Report| r.author < replicas && r.author != me && r.links.len() == replicas;
                Malformed::unless(reports.iter().all(fits), "a report of no peer")
            }
            Self::Relayed(Label { route, .. }) => {
                let mut seen = ReplicaSet::default();
                let sound = route.iter().all(|hop| *hop < replicas && seen.insert(*hop))
                    && route.windows(2).any(|link| link == [from, me]);
                Malformed::unless(sound, "a route that does not take this link")
            }
        }
    }
}

/// Names one of the relay's messages.
pub(crate) fn message_type(bytes: &[u8]) -> Option<MessageType> {
    bytes.strip_prefix(MARK).map(MessageType::of::<Message>)
}

/// Puts a message in words. `inner` does that for the protocol's.
pub(crate) fn describe(bytes: &[u8], inner: fn(&[u8]) -> String) -> String {
    match Message::decode(bytes) {
        Ok(None) => inner(bytes),
        Ok(Some((Message::Relayed(Label { route, .. }), content))) => {
            format!("by {route:?}: {}", inner(content))
        }
        Ok(Some((Message::Probe(_), _))) => "Probe".into(),
        Err(error) => error.to_string(),
    }
}
