//! The files of one run, under `runs/RUN/`.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;
use serde::{Deserialize, Serialize};

use crate::file::{read_json, read_json_if_there, write_json};
use crate::history::{self, Operation};
use crate::safety::Checked;
use crate::table::{self, number, rows};
use crate::{
    Error, FaultAction, Folder, HostMeasurement, Latencies, Measurements, Observed, write_file,
};

/// `run.json`: what has no place in `summary.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    pub warmup_s: f64,
    pub duration_s: f64,
    /// How many commands each simulated one stood for.
    pub weight: u64,
    /// Latencies of all ok commands.
    pub latencies: Latencies,
    /// When each view change was first seen.
    pub view_changes_s: Vec<f64>,
    /// The sum of the replicas' counters.
    pub counters: BTreeMap<String, u64>,
    pub hosts: Vec<HostMeasurement>,
    pub round_trips_ms: Vec<Vec<f64>>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    /// The offending part, if safety was violated.
    pub violation: Option<String>,
}

/// A row of `timeline.csv`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Moment {
    pub time_s: f64,
    pub offered: u64,
    pub answered: u64,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

impl Moment {
    pub const COLUMNS: &[&str] = &["time_s", "offered", "answered", "p50_ms", "p99_ms"];
}

/// A row of `clients.csv`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Client {
    pub client: usize,
    /// Empty if the experiment has no regions.
    pub region: String,
    pub offered: u64,
    pub ok: u64,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

/// A row of `faults.csv`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Fault {
    pub time_s: f64,
    pub action: FaultAction,
    pub kind: String,
    pub replica: usize,
}

/// A row of `errors.csv`: why some commands of the window failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    pub count: u64,
    pub error: String,
}

impl Failure {
    /// The errors of all clients, the commonest first.
    pub fn tally(observed: &Observed) -> Vec<Self> {
        let mut counts = BTreeMap::new();
        for (error, count) in observed.logs.iter().flat_map(|log| &log.errors) {
            *counts.entry(error.clone()).or_insert(0) +=
                count * observed.measurements.weight.max(1);
        }
        let mut rows = Vec::from_iter(
            counts
                .into_iter()
                .map(|(error, count)| Self { count, error }),
        );
        rows.sort_by_key(|row| std::cmp::Reverse(row.count));
        rows
    }
}

/// What a report needs of one run.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Files {
    pub details: Details,
    pub timeline: Vec<Moment>,
    pub clients: Vec<Client>,
    pub faults: Vec<Fault>,
}

impl Folder {
    /// Writes a run's files. Different runs may be written at once.
    pub fn write_run(&self, run: &str, files: &Files, raw: &Measurements) -> Result<(), Error> {
        let history = raw.clients.iter().flat_map(|client| &client.history);
        let mut history = Vec::from_iter(history.map(|&released| Operation::from(released)));
        history.sort_by_key(|operation| operation.call_ns);
        self.write_run_with(run, files, raw, &history)
    }

    /// Like [`write_run`](Self::write_run), with these operations as the history.
    pub fn write_run_with(
        &self,
        run: &str,
        files: &Files,
        raw: &Measurements,
        history: &[Operation],
    ) -> Result<(), Error> {
        let path = self.run_path(run)?;
        let write = |name: &str, contents: Vec<u8>| write_file(&path.join(name), contents);
        write("timeline.csv", timeline_csv(&files.timeline))?;
        write("clients.csv", clients_csv(&files.clients))?;
        write("faults.csv", faults_csv(&files.faults))?;
        write("events.csv", events_csv(raw))?;
        history::write(&path.join("history.jsonl"), history)?;
        write("latency.hlog", interval_log(raw, files.details.duration_s))?;
        if let Some(violation) = &files.details.violation {
            write("violation.txt", format!("{violation}\n").into())?;
        }
        write_json(&path.join("run.json"), &files.details)
    }

    /// Reads back a run that did not fail.
    pub fn read_run(&self, run: &str) -> Result<Files, Error> {
        let path = self.run_path(run)?;
        Ok(Files {
            details: read_json(&path.join("run.json"))?,
            timeline: rows(&path.join("timeline.csv"))?,
            clients: rows(&path.join("clients.csv"))?,
            faults: rows(&path.join("faults.csv"))?,
        })
    }

    pub fn write_checked(&self, run: &str, checked: &Checked) -> Result<(), Error> {
        write_json(&self.run_path(run)?.join("safety.json"), checked)
    }

    /// `None` for a run that failed, or that was made before racs recorded this.
    pub fn read_checked(&self, run: &str) -> Result<Option<Checked>, Error> {
        read_json_if_there(&self.run_path(run)?.join("safety.json"))
    }

    pub fn write_failures(&self, run: &str, failures: &[Failure]) -> Result<(), Error> {
        let row = |failure: &Failure| vec![failure.count.to_string(), failure.error.clone()];
        let csv = table::encode(&["count", "error"], failures.iter().map(row));
        write_file(&self.run_path(run)?.join("errors.csv"), csv)
    }
}

fn timeline_csv(timeline: &[Moment]) -> Vec<u8> {
    let row = |m: &Moment| {
        vec![
            format!("{:.1}", m.time_s),
            m.offered.to_string(),
            m.answered.to_string(),
            number(m.p50_ms),
            number(m.p99_ms),
        ]
    };
    table::encode(Moment::COLUMNS, timeline.iter().map(row))
}

fn clients_csv(clients: &[Client]) -> Vec<u8> {
    let row = |c: &Client| {
        vec![
            c.client.to_string(),
            c.region.clone(),
            c.offered.to_string(),
            c.ok.to_string(),
            number(c.p50_ms),
            number(c.p99_ms),
        ]
    };
    let header = ["client", "region", "offered", "ok", "p50_ms", "p99_ms"];
    table::encode(&header, clients.iter().map(row))
}

fn faults_csv(faults: &[Fault]) -> Vec<u8> {
    let row = |fault: &Fault| {
        vec![
            format!("{:.6}", fault.time_s),
            format!("{:?}", fault.action).to_lowercase(),
            fault.kind.clone(),
            fault.replica.to_string(),
        ]
    };
    let header = ["time_s", "action", "kind", "replica"];
    table::encode(&header, faults.iter().map(row))
}

fn events_csv(raw: &Measurements) -> Vec<u8> {
    let mut events: Vec<_> = (raw.replicas.iter().enumerate())
        .flat_map(|(replica, seen)| seen.events.iter().map(move |event| (replica, event)))
        .collect();
    events.sort_by_key(|(_, event)| event.time_ns);
    let rows = events.into_iter().map(|(replica, event)| {
        vec![
            format!("{:.6}", event.time_ns as f64 / 1e9),
            replica.to_string(),
            event.event.clone(),
            event.detail.clone(),
        ]
    });
    table::encode(&["time_s", "replica", "event", "detail"], rows)
}

pub(crate) const HLOG_HEADER: &[u8] = b"#[Histogram log format version 1.3]\n\
    #Latency in nanoseconds, by the second in which a command was due\n\
    \"StartTimestamp\",\"Interval_Length\",\"Interval_Max\",\"Interval_Compressed_Histogram\"\n";

/// One interval for each second of the window.
fn interval_log(raw: &Measurements, duration_s: f64) -> Vec<u8> {
    let mut log = HLOG_HEADER.to_vec();
    let mut serializer = V2DeflateSerializer::new();
    let mut writer = IntervalLogWriterBuilder::new()
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut log, &mut serializer)
        .expect("writing to memory");
    for second in 0..duration_s.ceil() as usize {
        let merged = Latencies::merged(raw.clients.iter().filter_map(|c| c.seconds.get(second)));
        let start = Duration::from_secs(second as u64);
        let length = Duration::from_secs_f64((duration_s - second as f64).min(1.0));
        (writer.write_histogram(&merged.to_histogram(), start, length, None))
            .expect("writing to memory");
    }
    log
}
