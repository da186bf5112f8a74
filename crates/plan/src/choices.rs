//! The small settings that an experiment and its runs both hold.

use std::fmt;
use std::str::FromStr;

use racs_config::error::Invalid;
use racs_config::units::{Count, Period, Rate, Share};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Bounds that every run must meet, or `racs run` exits with 1.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Expectations {
    /// The least share of offered commands that are answered.
    pub answered: Option<Share>,
    /// The highest median latency.
    pub p50: Option<Period>,
    /// The highest 99th percentile of latency.
    pub p99: Option<Period>,
    /// The fewest answers a second inside the window.
    pub throughput: Option<Rate>,
    /// The most time with no answer to anyone.
    pub downtime: Option<Period>,
    /// The longest time to recover, after the last heal or crash.
    pub recovery: Option<Period>,
    /// The most changes of leader, or fallbacks.
    pub view_changes: Option<Count>,
}

impl Expectations {
    pub(crate) fn released(&self) -> Expect {
        Expect {
            answered: self.answered,
            p50: self.p50,
            p99: self.p99,
            throughput: self.throughput,
            downtime: self.downtime,
        }
    }

    pub(crate) fn with(self, released: &Expect) -> Self {
        Self {
            answered: released.answered,
            p50: released.p50,
            p99: released.p99,
            throughput: released.throughput,
            downtime: released.downtime,
            ..self
        }
    }
}

/// The released part of [`Expectations`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Expect {
    /// The least share of offered commands that are answered.
    pub answered: Option<Share>,
    /// The highest median latency.
    pub p50: Option<Period>,
    /// The highest 99th percentile of latency.
    pub p99: Option<Period>,
    /// The fewest answers a second inside the window.
    pub throughput: Option<Rate>,
    /// The most time with no answer to anyone.
    pub downtime: Option<Period>,
}

/// Where an experiment runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Testbed {
    /// Real processes on this machine, over emulated links.
    Local,
    /// The deterministic simulator.
    Sim,
    /// The user's own hosts.
    Ssh,
    /// Instances that racs launches on Amazon EC2.
    Ec2,
}

impl Testbed {
    /// Every testbed.
    pub const ALL: [Self; 4] = [Self::Local, Self::Sim, Self::Ssh, Self::Ec2];

    /// Its name in files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Local => "local",
            Self::Sim => "sim",
            Self::Ssh => "ssh",
            Self::Ec2 => "ec2",
        }
    }

    /// Whether `key` names the block of another testbed.
    pub(crate) fn ignores(self, key: &str) -> bool {
        key.parse()
            .is_ok_and(|other: Self| other != self && other != Self::Local)
    }
}

impl fmt::Display for Testbed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Testbed {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let mut all = Self::ALL.into_iter();
        all.find(|testbed| testbed.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| {
                let unknown = Invalid::unknown("testbed", name, &Self::ALL.map(Self::name));
                unknown.help.unwrap_or(unknown.message)
            })
    }
}

/// The state machine of each replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Store {
    /// A hash map inside the replica.
    Map,
    /// A Redis server beside each replica.
    Redis,
}

/// Where a replica keeps what it has promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Durability {
    /// In memory, so a crashed replica cannot return.
    Memory,
    /// In a synced log on disk.
    Disk,
}
