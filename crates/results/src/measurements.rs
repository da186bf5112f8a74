//! The raw measurements of one run, as a testbed hands them over.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Latencies;

/// The width of a [`Bucket`].
pub const BUCKET_NS: i64 = 100_000_000;
/// A longer wait with no answer is downtime.
pub const DOWNTIME_GAP_NS: i64 = 250_000_000;

/// Everything that one run measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Measurements {
    /// By client number.
    pub clients: Vec<ClientMeasurement>,
    /// By replica number.
    pub replicas: Vec<ReplicaMeasurement>,
    /// The faults that really happened.
    pub faults: Vec<FaultRow>,
    /// Empty where the testbed has no hosts of its own.
    pub hosts: Vec<HostMeasurement>,
    /// Measured round trips from each of `hosts` to each, or empty.
    pub round_trips_ms: Vec<Vec<f64>>,
    /// How many commands each simulated one stood for. 0 means the same as 1.
    pub weight: u64,
    /// Sentences on how the testbed stood in for reality, for the report.
    pub notes: Vec<String>,
    /// Sentences on what may have distorted the result, for the report.
    pub warnings: Vec<String>,
}

/// What one client saw. A [`Recorder`](crate::Recorder) makes it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClientMeasurement {
    /// Commands due in the window.
    pub offered: u64,
    /// Those of `offered` that were shed or answered with an error.
    pub failed: u64,
    /// Answers that arrived inside the window, whenever their commands were due.
    pub answered_in_window: u64,
    /// Latencies of the ok commands, for each second of the window in which they were due.
    pub seconds: Vec<Latencies>,
    /// How late the generator was for the commands due in the window.
    pub send_lag: Latencies,
    /// Consecutive buckets from the warm-up to the last answer.
    pub buckets: Vec<Bucket>,
    /// Every long gap between answers, in order.
    pub silences: Vec<Silence>,
    /// Empty where a [`ClientLog`](crate::ClientLog) comes with it. Otherwise every operation on
    /// the checked keys. A key's history must be whole up to one moment, the
    /// same for all clients: a read of a write that is missing here counts as a violation.
    pub history: Vec<Operation>,
}

impl ClientMeasurement {
    /// The latencies of all ok commands that were due in the window.
    pub fn latencies(&self) -> Latencies {
        Latencies::merged(&self.seconds)
    }

    /// Lets each recorded command stand for `factor` commands.
    pub fn scale(&mut self, factor: u64) {
        self.offered *= factor;
        self.failed *= factor;
        self.answered_in_window *= factor;
        self.send_lag.scale(factor);
        for second in &mut self.seconds {
            second.scale(factor);
        }
        for bucket in &mut self.buckets {
            bucket.offered *= factor;
            bucket.answered *= factor;
            bucket.latencies.scale(factor);
        }
    }
}

/// A tenth of a second at one client.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    /// The bucket starts at `index * BUCKET_NS`.
    pub index: i64,
    /// Commands due in it.
    pub offered: u64,
    /// Answers that arrived in it.
    pub answered: u64,
    /// Latencies of the ok commands due in it, to two significant digits.
    pub latencies: Latencies,
}

/// More than [`DOWNTIME_GAP_NS`] in which a client got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Silence {
    pub from_ns: i64,
    /// `i64::MAX` if no answer followed.
    pub until_ns: i64,
    /// When a command began to wait, if one did.
    pub waiting_from_ns: Option<i64>,
}

/// A get or a put. [`history::Operation`](crate::history::Operation) can say more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    pub client: usize,
    pub op: Op,
    pub key: u64,
    /// What a put wrote or a get read. `None` for a get that found nothing or had no answer.
    pub value: Option<u64>,
    pub call_ns: i64,
    /// `None` if it was not answered, or answered with an error.
    pub return_ns: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    Get,
    Put,
}

/// What one replica saw, over all its restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplicaMeasurement {
    pub events: Vec<Event>,
    /// In any order. A position may come again after a restart.
    pub digests: Vec<DigestPoint>,
    /// Totals by name. `fast_path` and `slow_path` give the share of fast-path commits.
    pub counters: BTreeMap<String, u64>,
    /// CPU time used inside the window.
    pub cpu: Option<Duration>,
    pub peak_rss_bytes: Option<u64>,
}

/// A view change, a fallback, a snapshot or the like.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub time_ns: i64,
    pub event: String,
    pub detail: String,
    /// Set only where the replica learns that a view, term or ballot has a leader. Each distinct
    /// value but the lowest is one view change.
    pub view: Option<u64>,
}

/// A digest of all that a replica applied to one stream, up to a position in it.
///
/// A protocol with one log has one stream. One that orders each key alone has a stream for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DigestPoint {
    pub stream: u64,
    pub position: u64,
    pub digest: u64,
}

/// A fault that was applied to one replica, or healed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FaultRow {
    pub time_ns: i64,
    pub action: FaultAction,
    /// As in the experiment file: `delay`, `crash` and so on.
    pub kind: String,
    pub replica: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FaultAction {
    Apply,
    Heal,
}

/// How busy one host was inside the window.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostMeasurement {
    pub name: String,
    /// The share of all its cores that was busy, from 0 to 1.
    pub cpu: Option<f64>,
    /// The share of all its cores that the hypervisor took, from 0 to 1.
    pub steal: Option<f64>,
    pub sent_bytes: Option<u64>,
    pub received_bytes: Option<u64>,
    /// The error bound of its clock's estimated offset.
    pub clock_error: Option<Duration>,
}
