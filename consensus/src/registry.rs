//! Every protocol, by name.

use std::time::Duration;

use crate::{Config, Malformed, Output, Protocol, Stored};

const FAMILIES: &[&[Spec]] = &[
    crate::racs::PROTOCOLS,
    crate::raft::PROTOCOLS,
    crate::multi_paxos::PROTOCOLS,
    crate::epaxos::PROTOCOLS,
];

/// All protocols.
pub fn all() -> impl Iterator<Item = &'static Spec> {
    FAMILIES.iter().copied().flatten()
}

/// The protocol of this name, in any letter case.
pub fn find(name: &str) -> Option<&'static Spec> {
    all().find(|spec| spec.name.eq_ignore_ascii_case(name))
}

pub(crate) type Start =
    fn(Config, Stored, Duration, &mut Output) -> Result<Box<dyn Protocol>, Malformed>;

/// One protocol.
#[derive(Debug)]
pub struct Spec {
    pub name: &'static str,
    pub order: Order,
    /// Whether a write may be answered before it is executed, which is not linearizable.
    pub answers_early: bool,
    pub(crate) start: Start,
    pub(crate) describe: fn(&[u8]) -> String,
}

/// What the replicas of a protocol agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The order of all commands.
    Total,
    /// The order of the writes to each key.
    ByKey,
}

impl Spec {
    /// Starts a replica from what it stored, with a new executor. Flush it next.
    pub fn start(
        &self,
        config: Config,
        stored: Stored,
        now: Duration,
        out: &mut Output,
    ) -> Result<Box<dyn Protocol>, Malformed> {
        (self.start)(config, stored, now, out)
    }

    /// One of its messages, in words.
    pub fn describe(&self, message: &[u8]) -> String {
        (self.describe)(message)
    }
}
