//! What Multi-Paxos sends and stores.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec::counter;
use crate::log::Payload;
use crate::{Config, ReplicaId};

counter! {
    /// Ballot b belongs to replica b mod n. Nobody uses ballot 0.
    pub Ballot
}

counter! {
    /// A place in the log. The first is 1.
    pub Slot
}

impl Ballot {
    pub fn owner(self, config: &Config) -> ReplicaId {
        (self.0 % config.replicas as u64) as ReplicaId
    }

    /// This replica's lowest ballot above this one.
    pub fn next_own(self, config: &Config) -> Self {
        let ahead = (config.id + config.replicas - 1 - self.owner(config)) % config.replicas;
        self + (1 + ahead as u64)
    }
}

/// A value for a slot, and the ballot at which it was proposed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal {
    pub slot: Slot,
    pub ballot: Ballot,
    pub payload: Payload,
}

#[derive(Serialize, Deserialize)]
pub struct Message {
    /// The sender's promise, which for a proposer is its own ballot.
    pub ballot: Ballot,
    pub body: Body,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Body {
    /// "Have you lost the leader too?"
    Poll {
        commit: Slot,
    },
    Support,
    /// Phase 1a, for all slots after this one.
    Prepare {
        after: Slot,
    },
    /// Phase 1b.
    Promise(Report),
    /// Phase 2a.
    Accept {
        slot: Slot,
        payload: Payload,
        commit: Slot,
    },
    /// Phase 2b, for a run of slots.
    Accepted {
        first: Slot,
        last: Slot,
    },
    /// Spares followers the wait for the next `Accept`.
    Commit(Slot),
    Heartbeat {
        beat: Beat,
        commit: Slot,
    },
    Alive(Beat),
    Fetch {
        after: Slot,
        until: Slot,
    },
    Chosen {
        after: Slot,
        payloads: Vec<Payload>,
    },
    /// "I have promised a higher ballot."
    Refused,
}

/// What an acceptor knows of the slots that follow `after`.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub after: Slot,
    /// All up to here are chosen. They are not in `accepted`, and must not be taken for empty.
    pub commit: Slot,
    pub accepted: Vec<Proposal>,
    /// Whether more follows the last of `accepted`, which another `Prepare` will get.
    pub more: bool,
}

/// Names a heartbeat.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Beat {
    pub number: u64,
    /// The last slot that was proposed before it.
    pub last: Slot,
}

#[derive(Serialize, Deserialize)]
pub enum Record {
    Promise(Ballot),
    /// The commit rides along, so that it costs no sync of its own.
    Accepted {
        proposal: Proposal,
        commit: Slot,
    },
    /// A value that was fetched.
    Chosen {
        slot: Slot,
        payload: Payload,
    },
}

/// Where a snapshot stands.
#[derive(Debug, Serialize, Deserialize)]
pub struct Position {
    pub commit: Slot,
    /// The sender's promise. Lower ballots may propose other values for these slots.
    pub ballot: Ballot,
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {:?}@{}", self.slot, self.payload, self.ballot)
    }
}

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let more = if self.more { " and more" } else { "" };
        write!(f, "commit {}, {:?}{more}", self.commit, self.accepted)
    }
}

impl fmt::Debug for Beat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{} after {}", self.number, self.last)
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ballot {} {:?}", self.ballot, self.body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_replicas_share_a_ballot() {
        for replicas in 1..6 {
            for (id, seen) in (0..replicas).flat_map(|id| (0..20).map(move |seen| (id, seen))) {
                let config = Config::new(id, replicas);
                let next = Ballot(seen).next_own(&config);
                assert_eq!(next.owner(&config), id);
                assert!((seen + 1..=seen + replicas as u64).contains(&next.0));
            }
        }
    }
}
