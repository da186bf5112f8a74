//! The runtime's line to whoever measures the replica.

use std::collections::BTreeMap;
use std::time::Instant;

use racs_consensus::{DigestPoint, Event, Status};
use racs_faults::Conditions;
use racs_network::Rules;
use tokio::sync::{mpsc, oneshot};

use crate::control::Reading;

/// Past this, notices are dropped. The counters still count their events.
const WAITING_NOTICES: usize = 1 << 16;

pub enum Request {
    Rules(Rules),
    Digests(oneshot::Sender<Vec<DigestPoint>>),
    Conditions(Conditions),
    /// For what was done and counted since the last time.
    Reading(oneshot::Sender<(Reading, BTreeMap<&'static str, u64>)>),
}

pub enum Notice {
    Leader { view: u64, leader: usize },
    Event(Instant, Event),
}

pub struct Observer {
    pub(super) requests: mpsc::Receiver<Request>,
    notices: mpsc::Sender<Notice>,
    leader: Option<(u64, usize)>,
    /// Whether a fork is only reported, so that an experiment ends with all of its evidence.
    pub(super) judges_forks: bool,
}

impl Observer {
    /// The runtime's end, and the other.
    pub fn new(judges_forks: bool) -> (Self, mpsc::Sender<Request>, mpsc::Receiver<Notice>) {
        let (requester, requests) = mpsc::channel(16);
        let (notices, listener) = mpsc::channel(WAITING_NOTICES);
        let observer = Self {
            requests,
            notices,
            leader: None,
            judges_forks,
        };
        (observer, requester, listener)
    }

    pub(super) fn note(&mut self, at: Instant, now: Status, events: impl Iterator<Item = Event>) {
        for event in events {
            self.notices.try_send(Notice::Event(at, event)).ok();
        }
        if let (view, Some(leader)) = (now.view, now.leader)
            && self.leader.replace((view, leader)) != Some((view, leader))
        {
            self.notices.try_send(Notice::Leader { view, leader }).ok();
        }
    }
}
