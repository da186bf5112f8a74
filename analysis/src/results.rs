//! A results folder, read into memory.

use std::sync::Arc;

use racs_results::run::Files;
use racs_results::safety::Checked;
use racs_results::{Error, Expectation, Folder, Manifest, Row, Safety, Status};
use rayon::prelude::*;

use crate::columns;
use crate::gaps::Gaps;
use crate::transport::transports_of;

pub(crate) struct Results {
    pub manifest: Manifest,
    /// The text of `experiment.yaml`.
    pub experiment: String,
    /// As [`transports`](crate::transports) gives them.
    pub transports: String,
    pub runs: Vec<Run>,
    pub gaps: Gaps,
    pub expectations: Vec<Expectation>,
}

#[derive(Default)]
pub(crate) struct Run {
    pub row: Row,
    /// Empty for a run that failed. Of one that `lacks_files`, it has only the violation.
    pub files: Files,
    pub lacks_files: bool,
    /// `None` for a run that failed, or that is older than `safety.json`.
    pub checked: Option<Checked>,
    /// Its folder and its name there, for the files that are too large to hold for all runs.
    pub home: Option<(Arc<Folder>, String)>,
}

impl Results {
    pub fn read(folder: &Folder) -> Result<Self, Error> {
        let (rows, mut gaps) = Gaps::survey(folder)?;
        let home = Arc::new(Folder::with_manifest(
            folder.path(),
            folder.manifest.clone(),
        ));
        let read = |row: Row| {
            let is_whole = row.status != Status::Failed && !gaps.undrawn.contains(&row.run);
            let files = is_whole.then(|| folder.read_run(&row.run).ok()).flatten();
            let lacks_files = files.is_none();
            let mut files = files.unwrap_or_default();
            if row.safety == Safety::Violated && files.details.violation.is_none() {
                let part = folder.read_violation(&row.run).filter(|p| !p.is_empty());
                files.details.violation = part.or(Some("the offending part is lost".into()));
            }
            Run {
                checked: folder.read_checked(&row.run).ok().flatten(),
                home: (!lacks_files).then(|| (home.clone(), row.run.clone())),
                row,
                files,
                lacks_files,
            }
        };
        let transports = transports_of(folder, rows.iter().map(|row| &row.summary));
        let runs = rows.into_par_iter().map(read).collect();
        let experiment = folder.experiment().unwrap_or_else(|error| {
            gaps.damage.push(error.to_string());
            String::new()
        });
        let expectations = folder.read_expectations().unwrap_or_else(|error| {
            gaps.damage.push(error.to_string());
            Vec::new()
        });
        Ok(Self {
            expectations,
            manifest: folder.manifest.clone(),
            experiment,
            transports,
            runs,
            gaps,
        })
    }
}

impl AsRef<Row> for Run {
    fn as_ref(&self) -> &Row {
        &self.row
    }
}

/// Splits items by a key, keeping the order in which the keys first appear.
pub(crate) fn group_by<T, K: std::hash::Hash + Eq + Clone>(
    items: impl IntoIterator<Item = T>,
    key: impl Fn(&T) -> K,
) -> Vec<(K, Vec<T>)> {
    let mut places = std::collections::HashMap::new();
    let mut groups: Vec<(K, Vec<T>)> = Vec::new();
    for item in items {
        let place = *places.entry(key(&item)).or_insert_with_key(|key: &K| {
            groups.push((key.clone(), Vec::new()));
            groups.len() - 1
        });
        groups[place].1.push(item);
    }
    groups
}

/// The run's value of a setting. The rate of a probe is what its search tried, not a setting.
pub(crate) fn setting(row: &Row, column: &str) -> String {
    match column {
        "rate" if row.is_probe() => String::new(),
        _ => row.cell(column),
    }
}

/// The run's value of each [`setting`] in `columns`.
pub(crate) fn values(row: &Row, columns: &[&str]) -> Vec<String> {
    columns.iter().map(|column| setting(row, column)).collect()
}

/// The runs with each search cut down to one: its peak, or its slowest probe if it has no peak.
pub(crate) fn outcomes<'a, T: AsRef<Row>>(runs: impl IntoIterator<Item = &'a T>) -> Vec<&'a T> {
    let search = |run: &&T| {
        let row = run.as_ref();
        let alone = (!row.is_probe()).then(|| row.run.clone());
        (
            alone,
            row.protocol.clone(),
            row.replicas,
            row.swept.clone(),
            row.repeat,
        )
    };
    let best = |probes: Vec<&'a T>| {
        let peak = probes.iter().find(|probe| probe.as_ref().is_peak());
        let slowest = || (probes.iter()).min_by(|a, b| a.as_ref().rate.total_cmp(&b.as_ref().rate));
        peak.or_else(slowest).copied()
    };
    let searches = group_by(runs, search).into_iter();
    searches.filter_map(|(_, probes)| best(probes)).collect()
}

/// The number in a column of an [outcome](outcomes). A search with no peak served nothing.
pub(crate) fn outcome_value(row: &Row, column: &str) -> Option<f64> {
    if row.is_probe() && !row.is_peak() {
        return (row.status != Status::Failed && columns::is_load(column)).then_some(0.0);
    }
    columns::value(row, column)
}

/// The lowest, the median and the highest of some values.
pub(crate) fn spread(values: impl IntoIterator<Item = f64>) -> Option<[f64; 3]> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let (&low, &high) = values.first().zip(values.last())?;
    let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
    Some([low, median, high])
}
