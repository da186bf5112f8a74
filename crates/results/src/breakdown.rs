//! A run's latencies by client, by kind of operation and by moment.

use std::time::Duration;

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use serde::{Deserialize, Serialize};

use crate::file::{read_json_if_there, write_file};
use crate::{Bucket, ClientLog, ClientMeasurement, Error, Folder, Latencies, Observed};

pub(crate) const FILE: &str = "breakdown.json";
pub(crate) const TAGGED_LOG: &str = "clients.hlog";

/// How a client's commands of the window divide into reads and writes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Kinds {
    /// A command that is shed has no kind yet, and is in neither count.
    pub reads: u64,
    pub writes: u64,
    pub write_latencies: Latencies,
}

/// Some commands of the window, and the latencies of those that were ok.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Distribution {
    pub offered: u64,
    pub latencies: Latencies,
}

impl Distribution {
    pub fn merged<'a>(parts: impl IntoIterator<Item = &'a Self> + Clone) -> Self {
        let offered = parts.clone().into_iter().map(|part| part.offered);
        Self {
            offered: offered.fold(0, u64::saturating_add),
            latencies: Latencies::merged(parts.into_iter().map(|part| &part.latencies)),
        }
    }

    pub fn quantile_ms(&self, quantile: f64) -> Option<f64> {
        self.latencies.quantile_ms(quantile, self.offered)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientLatencies {
    pub all: Distribution,
    /// These two are empty for a client that did not tell them apart.
    pub reads: Distribution,
    pub writes: Distribution,
}

impl ClientLatencies {
    fn new(seen: &ClientMeasurement, log: &ClientLog, weight: u64) -> Self {
        let (offered, latencies) = (seen.offered, seen.latencies());
        let mut client = Self::default();
        if let Some(kinds) = log.kinds.as_ref().filter(|k| k.reads + k.writes > 0) {
            // Commands that were shed are shared out as the others were.
            let share = kinds.writes as f64 / (kinds.reads + kinds.writes) as f64;
            client.writes.offered = ((share * offered as f64).round() as u64).min(offered);
            client.writes.latencies = kinds.write_latencies.clone();
            client.writes.latencies.scale(weight);
            client.reads.offered = offered - client.writes.offered;
            client.reads.latencies = latencies.without(&client.writes.latencies);
        }
        client.all = Distribution { offered, latencies };
        client
    }
}

/// `breakdown.json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Breakdown {
    pub clients: Vec<ClientLatencies>,
    /// For each row of `timeline.csv`.
    pub moments: Vec<Latencies>,
}

impl Breakdown {
    /// `buckets` are those of all clients together.
    pub fn new(observed: &Observed, buckets: &[Bucket]) -> Self {
        let weight = observed.measurements.weight.max(1);
        let clients = observed.measurements.clients.iter().zip(&observed.logs);
        Self {
            clients: Vec::from_iter(
                clients.map(|(seen, log)| ClientLatencies::new(seen, log, weight)),
            ),
            moments: buckets.iter().map(|one| one.latencies.clone()).collect(),
        }
    }

    /// One interval for each client's reads and writes, over the whole window.
    fn tagged_log(&self, window: Duration) -> Vec<u8> {
        let (mut log, mut serializer) =
            (crate::run::HLOG_HEADER.to_vec(), V2DeflateSerializer::new());
        let mut writer = IntervalLogWriterBuilder::new()
            .with_max_value_divisor(1e6)
            .begin_log_with(&mut log, &mut serializer)
            .expect("writing to memory");
        for (number, client) in self.clients.iter().enumerate() {
            for (kind, part) in [("read", &client.reads), ("write", &client.writes)] {
                let (tag, histogram) = (
                    format!("client{number}.{kind}"),
                    part.latencies.to_histogram(),
                );
                (writer.write_histogram(&histogram, Duration::ZERO, window, Tag::new(&tag)))
                    .expect("writing to memory");
            }
        }
        log
    }
}

impl Folder {
    pub fn write_breakdown(
        &self,
        run: &str,
        breakdown: &Breakdown,
        window: Duration,
    ) -> Result<(), Error> {
        let path = self.run_path(run)?;
        write_file(&path.join(TAGGED_LOG), breakdown.tagged_log(window))?;
        crate::file::write_json(&path.join(FILE), breakdown)
    }

    /// `None` for a run that failed, or that is older than the file.
    pub fn read_breakdown(&self, run: &str) -> Result<Option<Breakdown>, Error> {
        read_json_if_there(&self.run_path(run)?.join(FILE))
    }
}
