//! The released functions, which take and give types that cannot grow.

use racs_results::{Error, Folder, Measurements, Row, Summary};

use crate::{Comparison, Recording, RunInfo, record_run};

/// What [`record`] made of a run.
#[derive(Clone, Debug)]
pub struct Recorded {
    pub summary: Summary,
    /// The offending part, if safety was violated.
    pub violation: Option<String>,
    pub warnings: Vec<String>,
    /// Whether the generator's own lateness is a large part of the latency.
    pub generator_limited: bool,
}

/// Like [`record_run`], for measurements that hold their own history.
pub fn record(folder: &Folder, info: &RunInfo, raw: &Measurements) -> Result<Recorded, Error> {
    record_as(folder, info, raw, false)
}

/// Like [`record`], for an outside system, of which only what its clients saw can be checked.
pub fn record_outside(
    folder: &Folder,
    info: &RunInfo,
    raw: &Measurements,
) -> Result<Recorded, Error> {
    record_as(folder, info, raw, true)
}

fn record_as(
    folder: &Folder,
    info: &RunInfo,
    raw: &Measurements,
    is_outside: bool,
) -> Result<Recorded, Error> {
    let recording = Recording {
        is_outside,
        keeps_history: true,
        ..Recording::default()
    };
    let recorded = record_run(folder, info, raw.clone().into(), recording)?;
    Ok(Recorded {
        generator_limited: recorded.row.generator_limited(),
        summary: recorded.row.summary,
        violation: recorded.violation,
        warnings: recorded.warnings,
    })
}

/// Like [`compare_rows`](crate::compare_rows).
pub fn compare(baseline: &[Summary], new: &[Summary], tolerance: f64) -> Comparison {
    crate::compare_rows(&rows(baseline), &rows(new), tolerance)
}

/// The runs as plain text for a terminal, under the name of their testbed.
pub fn table(runs: &[Summary]) -> String {
    crate::table::titled(&rows(runs), "")
}

fn rows(summaries: &[Summary]) -> Vec<Row> {
    summaries.iter().cloned().map(Row::from).collect()
}
