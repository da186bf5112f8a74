//! `record.json`: a run's own copy of its row, and the sizes of its files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::file::{read_json_if_there, read_text, write_file, write_json};
use crate::{Error, Folder, Row, Status, breakdown, diagnosis, series, trace};

const FILE: &str = "record.json";
const VIOLATION: &str = "violation.txt";
/// What every release has written for a run that did not fail.
const FIRST_FILES: [&str; 7] = [
    "run.json",
    "timeline.csv",
    "clients.csv",
    "faults.csv",
    "events.csv",
    "history.jsonl",
    "latency.hlog",
];
const LATER_FILES: [&str; 10] = [
    "errors.csv",
    "safety.json",
    "network.json",
    VIOLATION,
    series::REPLICAS,
    series::MESSAGES,
    breakdown::FILE,
    breakdown::TAGGED_LOG,
    diagnosis::FILE,
    trace::FILE,
];

#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    /// Each column with its cell.
    row: Vec<(String, String)>,
    bytes: BTreeMap<String, u64>,
}

impl Record {
    /// The row and the record, or `None` for a run that is unfinished or older than this file.
    pub fn read(run: &Path) -> Result<Option<(Row, Self)>, Error> {
        let path = run.join(FILE);
        let with_row = |record: Self| {
            let header = record.row.iter().map(|(column, _)| column).collect();
            let cells = record.row.iter().map(|(_, cell)| cell).collect();
            let row = Row::decode(&header, &cells).map_err(|cause| Error::read(&path, cause))?;
            Ok((row, record))
        };
        read_json_if_there(&path)?.map(with_row).transpose()
    }

    /// The files of a run that are gone or too short, each with what is wrong.
    pub fn short_files(record: Option<&Self>, run: &Path) -> Vec<(String, &'static str)> {
        // Without a record, only a history is known to be possibly empty.
        let unrecorded = FIRST_FILES.map(|name| (name.into(), (name != "history.jsonl").into()));
        let least = record.map_or(unrecorded.into(), |record| record.bytes.clone());
        let short = |(name, least): (String, u64)| match size(&run.join(&name)) {
            None => Some((name, "is missing")),
            Some(size) if size >= least => None,
            Some(0) => Some((name, "is empty")),
            Some(_) => Some((name, "is cut short")),
        };
        least.into_iter().filter_map(short).collect()
    }
}

fn size(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|file| file.len())
}

/// The violation that any of the files in a run's folder records.
pub fn recorded_violation(run: &Path) -> Option<String> {
    #[derive(Deserialize)]
    struct Details {
        violation: Option<String>,
    }
    let details = read_json_if_there::<Details>(&run.join("run.json"));
    details
        .ok()
        .flatten()
        .and_then(|d| d.violation)
        .or_else(|| {
            let text = run.join(VIOLATION);
            let read = || read_text(&text).unwrap_or_default().trim_end().into();
            text.exists().then(read)
        })
}

impl Folder {
    /// Marks a run's files as complete, and keeps its row beside them. If the run has a record
    /// already, only the row changes.
    pub fn write_record(&self, row: &Row) -> Result<(), Error> {
        let run = self.run_path(&row.run)?;
        let bytes = match Record::read(&run) {
            Ok(Some((_, record))) => record.bytes,
            _ if row.status == Status::Failed => BTreeMap::new(),
            _ => (FIRST_FILES.into_iter().chain(LATER_FILES))
                .filter_map(|name| Some((name.into(), size(&run.join(name))?)))
                .collect(),
        };
        let columns = [Row::columns(), Row::swept_columns([row])].concat();
        let row = columns.iter().map(|&name| (name.into(), row.cell(name)));
        let row = row.collect();
        write_json(&run.join(FILE), &Record { row, bytes })
    }

    /// Has a run's record, if it has one, follow a change to its row.
    pub(crate) fn update_record(&self, row: &Row) -> Result<(), Error> {
        match self.run_path(&row.run).map(|run| run.join(FILE).exists()) {
            Ok(true) => self.write_record(row),
            _ => Ok(()),
        }
    }

    /// The offending part, if any of a run's files records a violation.
    pub fn read_violation(&self, run: &str) -> Option<String> {
        recorded_violation(&self.run_path(run).ok()?)
    }

    /// Writes `violation.txt` again from `run.json`, if it holds less than that.
    pub fn restore_violation(&self, run: &str) -> Result<(), Error> {
        let path = self.run_path(run)?.join(VIOLATION);
        match self.read_violation(run).filter(|part| !part.is_empty()) {
            Some(part) if size(&path) <= Some(part.len() as u64) => write_file(&path, part + "\n"),
            _ => Ok(()),
        }
    }

    /// Moves a run's folder into `replaced/`, if it is there, and says where it went.
    pub fn set_aside(&self, run: &str) -> Result<Option<PathBuf>, Error> {
        let (from, parent) = (self.run_path(run)?, self.path().join("replaced"));
        let mut names = (1..).map(|number| parent.join(format!("{run}.{number}")));
        let Some(to) = names.find(|path| !path.exists()).filter(|_| from.exists()) else {
            return Ok(None);
        };
        (fs::create_dir_all(&parent).and_then(|()| fs::rename(&from, &to)))
            .map_err(Error::write(&to))?;
        Ok(Some(to))
    }

    /// Moves a folder that was [set aside](Self::set_aside) back to its free place.
    pub fn put_back(&self, run: &str, aside: &Path) -> Result<(), Error> {
        let path = self.run_path(run)?;
        fs::rename(aside, &path).map_err(Error::write(&path))
    }
}
