//! What is put to the test.

use racs_consensus::Spec;

/// A bug planted in the simulated runtime: it sends and applies before its records are synced.
pub(super) const SYNC_BEFORE_SEND: &str = "sync-before-send";
/// A bug planted in the store: its reads are one write behind.
pub(super) const FRESH_READS: &str = "fresh-reads";
/// A bug planted in storage: a replica takes a log that has lost its end for a torn one.
pub(super) const SYNCED_LENGTH: &str = "synced-length";
/// A bug planted in the operator: a replica whose disk is damaged starts as a new one.
pub(super) const REJOIN: &str = "repair-before-vote";

/// What carries the messages of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// The model of TCP.
    Model,
    /// Links with no congestion control.
    Ideal,
}

/// A search for bugs in one protocol.
#[derive(Clone, Copy, Debug)]
pub struct Hunt {
    pub(super) spec: &'static Spec,
    pub(super) planted: Option<&'static str>,
    pub(super) restarts: bool,
    pub(super) damage: bool,
    pub(super) transport: Option<Transport>,
    program: &'static str,
}

impl Hunt {
    pub fn new(spec: &'static Spec) -> Self {
        Self {
            spec,
            planted: None,
            restarts: false,
            damage: false,
            transport: None,
            program: "racs",
        }
    }

    /// The bugs that can be planted: the protocol's own, then those that suit any protocol.
    pub fn planted_bugs(spec: &Spec) -> impl Iterator<Item = &'static str> + use<> {
        let own = spec.planted_bugs().iter().map(|bug| bug.name);
        own.chain([SYNC_BEFORE_SEND, FRESH_READS, SYNCED_LENGTH, REJOIN])
    }

    /// Plants a bug, to show that it is found. `None` if it is not among the [`Self::planted_bugs`].
    pub fn with_bug(self, name: &str) -> Option<Self> {
        let name = Self::planted_bugs(self.spec).find(|bug| bug.eq_ignore_ascii_case(name))?;
        Some(Self {
            spec: self.spec.with_bug(name).unwrap_or(self.spec),
            planted: Some(name),
            ..self
        })
    }

    /// Whether every seed has disks and restarts, and not only half of them.
    pub fn with_restarts(self, restarts: bool) -> Self {
        Self { restarts, ..self }
    }

    /// Whether every seed has disks that its crashes damage, and not only some of them.
    pub fn with_damage(self, damage: bool) -> Self {
        Self { damage, ..self }
    }

    /// The transport of every seed. With `None`, half of them have each.
    pub fn with_transport(self, transport: Option<Transport>) -> Self {
        Self { transport, ..self }
    }

    /// The command that has this protocol, for the line that says how to replay a seed.
    pub fn with_program(self, program: &'static str) -> Self {
        Self { program, ..self }
    }

    pub fn protocol(self) -> &'static str {
        self.spec.name
    }

    /// A protocol's own bug of the same name takes the place of the simulator's.
    pub(super) fn plants(self, bug: &str) -> bool {
        self.planted == Some(bug) && self.spec.planted_bugs().iter().all(|own| own.name != bug)
    }

    /// The command that runs one seed again and prints all of its trace.
    pub(super) fn replay_command(self, seed: u64) -> String {
        let (program, protocol) = (self.program, self.spec.name);
        let mut command = format!("{program} chaos --protocol {protocol} --seeds {seed}");
        if let Some(bug) = self.planted {
            command += &format!(" --without {bug}");
        }
        if self.restarts {
            command += " --restarts";
        }
        if self.damage {
            command += " --damage";
        }
        if let Some(transport) = self.transport {
            command += &format!(" --transport {transport:?}").to_lowercase();
        }
        command + " --trace"
    }
}
