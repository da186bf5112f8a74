//! How an agent drives `racs replica --controlled`: one JSON value a line, and a log on stderr.
//!
//! | To the replica | From the replica |
//! |---|---|
//! | [`Settings`] | [`Report::Ready`] |
//! | [`Order::Peers`] | [`Report::Connected`] |
//! | [`Order::Start`] | [`Report::Leader`] and [`Report::Progress`], any number of times |
//! | [`Order::Finish`] | a last [`Report::Progress`], [`Report::Finished`], and exit code 0 |
//!
//! [`Order::Rules`] may come at any time. A restarted replica gets the addresses that it bound
//! before, and its orders without waiting for `Connected`. A replica exits when its input closes.
//!
//! With [`WithExtras`] around its settings, it also takes and gives the lines of [`Extra`].

mod obey;
mod sampler;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::SystemTime;

use racs_consensus::Tuning;
use racs_faults::Conditions;
use racs_network::Rules;
use racs_results::{ReplicaMeasurement, Sample};
use racs_store::Records;
pub use racs_wire::Emulation;
use serde::{Deserialize, Serialize};

use crate::Secrets;
pub use obey::obey;

/// The first line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub id: usize,
    pub replicas: usize,
    /// A name in the registry.
    pub protocol: String,
    pub tuning: Tuning,
    pub secrets: Secrets,
    /// Where to listen for other replicas. Port 0 picks a free one.
    pub listen_peers: SocketAddr,
    /// Where to listen for clients: a port of its own, so that `tc` can tell the traffic apart.
    pub listen_clients: SocketAddr,
    /// The socket of this replica's own redis-server. `None`: the map store.
    pub redis: Option<PathBuf>,
    /// The data folder, which is made if need be. `None`: nothing outlives the process.
    pub data: Option<PathBuf>,
    pub emulation: Emulation,
}

/// The settings, and beside them what came later.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WithExtras {
    #[serde(flatten)]
    pub settings: Settings,
    /// Whether to give an [`Extra::Reading`] every 100 ms.
    #[serde(default)]
    pub readings: bool,
    /// What the store starts with.
    pub preload: Option<Records>,
}

impl WithExtras {
    pub fn new(settings: Settings, preload: Option<Records>) -> Self {
        Self {
            settings,
            readings: true,
            preload,
        }
    }
}

/// A line, after [`Order::Start`], that the released [`Order`] and [`Report`] have no place for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Extra {
    /// To the replica.
    Conditions(Conditions),
    /// From it.
    Reading(Reading),
}

/// What a replica has done since its last one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reading {
    pub sample: Sample,
    /// The type, count and bytes of its messages.
    pub sent: Vec<(String, u64, u64)>,
}

/// Every later line.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Every replica's `host:port` for peers, as this one dials it. The higher number dials.
    Peers(Vec<String>),
    /// Starts the protocol at once. Times are reported relative to `window`, on this host's clock.
    Start {
        window: SystemTime,
    },
    /// Replaces the impairments of the emulated links.
    Rules(Rules),
    Finish,
}

/// A line from the replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    /// The addresses that were bound.
    Ready {
        peers: SocketAddr,
        clients: SocketAddr,
        resp: Option<SocketAddr>,
    },
    /// Every other replica has been reached.
    Connected,
    /// This replica has learnt who leads a view.
    Leader {
        view: u64,
        leader: usize,
    },
    /// What is new since the last one, so that a crashed replica's share still counts. Add these
    /// up with [`accumulate`]. CPU time and memory are left to the agent.
    Progress(ReplicaMeasurement),
    Finished,
}

/// Adds a [`Report::Progress`] to all earlier ones of the same replica, restarts included.
pub fn accumulate(total: &mut ReplicaMeasurement, progress: ReplicaMeasurement) {
    total.events.extend(progress.events);
    total.digests.extend(progress.digests);
    for (name, count) in progress.counters {
        *total.counters.entry(name).or_default() += count;
    }
}
