//! What each replica did over time: `replicas.csv` and `messages.csv`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::table::{self, number};
use crate::{BUCKET_NS, Error, Folder, write_file};

pub(crate) const REPLICAS: &str = "replicas.csv";
pub(crate) const MESSAGES: &str = "messages.csv";

/// What one replica reports of the time since its last sample.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sample {
    /// It was taken at the end of this [`Bucket`](crate::Bucket).
    pub index: i64,
    pub cpu_share: f64,
    pub sent_bytes: u64,
    pub queued_bytes: u64,
    /// How many blocks, entries or instances it knows to be committed.
    pub committed: u64,
    /// The mean time of the syncs that ended, or else the age of the one that runs.
    pub sync_ms: Option<f64>,
    /// The view in which it leads, if it believes that it does.
    pub leads: Option<u64>,
    /// The share of its clients' commands that EPaxos sent down its contended lane.
    pub contended_share: Option<f64>,
}

/// All that one replica reported, over all its restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReplicaLog {
    /// In order of time. A replica that is down or paused takes none.
    pub samples: Vec<Sample>,
    /// The count and the bytes of each type of message that it sent inside the window.
    pub messages: BTreeMap<String, (u64, u64)>,
}

impl ReplicaLog {
    /// Takes a sample, and the type, count and bytes of the messages sent since the last.
    pub fn add(
        &mut self,
        sample: Sample,
        sent: impl IntoIterator<Item = (impl ToString, u64, u64)>,
        window: Duration,
    ) {
        let counts =
            (0..window.as_nanos() as i64).contains(&sample.index.saturating_mul(BUCKET_NS));
        for (kind, count, bytes) in sent.into_iter().filter(|_| counts) {
            let total = self.messages.entry(kind.to_string()).or_default();
            *total = (total.0.saturating_add(count), total.1.saturating_add(bytes));
        }
        // A replica that was held up may take two samples in one bucket.
        let earlier = self.samples.pop_if(|last| last.index >= sample.index);
        let sent_bytes =
            (sample.sent_bytes).saturating_add(earlier.as_ref().map_or(0, |last| last.sent_bytes));
        self.samples.push(Sample {
            index: earlier.map_or(sample.index, |last| last.index),
            sent_bytes,
            ..sample
        });
    }
}

/// A row of `replicas.csv`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct ReplicaMoment {
    pub time_s: f64,
    pub replica: usize,
    pub cpu_share: f64,
    pub sent_bytes: u64,
    pub queued_bytes: u64,
    pub commit_lag: u64,
    pub commit_lag_s: f64,
    pub sync_ms: Option<f64>,
    pub contended_share: Option<f64>,
}

/// A row of `messages.csv`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct MessageTotal {
    pub replica: usize,
    #[serde(rename = "type")]
    pub kind: String,
    pub count: u64,
    pub bytes: u64,
}

impl Folder {
    pub fn write_series(
        &self,
        run: &str,
        moments: &[ReplicaMoment],
        logs: &[ReplicaLog],
    ) -> Result<(), Error> {
        const HEADER: [&str; 9] = [
            "time_s",
            "replica",
            "cpu_share",
            "sent_bytes",
            "queued_bytes",
            "commit_lag",
            "commit_lag_s",
            "sync_ms",
            "contended_share",
        ];
        let row = |moment: &ReplicaMoment| {
            vec![
                format!("{:.1}", moment.time_s),
                moment.replica.to_string(),
                format!("{:.4}", moment.cpu_share),
                moment.sent_bytes.to_string(),
                moment.queued_bytes.to_string(),
                moment.commit_lag.to_string(),
                format!("{:.1}", moment.commit_lag_s),
                number(moment.sync_ms),
                number(moment.contended_share),
            ]
        };
        let path = self.run_path(run)?;
        let csv = table::encode(&HEADER, moments.iter().map(row));
        write_file(&path.join(REPLICAS), csv)?;

        let rows = logs.iter().enumerate().flat_map(|(replica, log)| {
            log.messages.iter().map(move |(kind, (count, bytes))| {
                let (count, bytes) = (count.to_string(), bytes.to_string());
                vec![replica.to_string(), kind.clone(), count, bytes]
            })
        });
        let csv = table::encode(&["replica", "type", "count", "bytes"], rows);
        write_file(&path.join(MESSAGES), csv)
    }

    /// Empty for an outside system, and for a run that is older than the file.
    pub fn read_series(&self, run: &str) -> Result<Vec<ReplicaMoment>, Error> {
        table::rows_if_there(&self.run_path(run)?.join(REPLICAS))
    }

    /// Empty where [`read_series`](Self::read_series) is.
    pub fn read_messages(&self, run: &str) -> Result<Vec<MessageTotal>, Error> {
        table::rows_if_there(&self.run_path(run)?.join(MESSAGES))
    }
}
