//! `expectations.csv`: each bound under `expect`, and whether each run met it.

use serde::{Deserialize, Serialize};

use crate::{Error, Folder, table, write_file};

const FILE: &str = "expectations.csv";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Expectation {
    pub run: String,
    /// Its key under `expect`.
    pub key: String,
    pub bound: String,
    pub met: bool,
    /// How it was missed, or empty.
    pub miss: String,
}

impl Expectation {
    pub fn new(run: &str, key: &str, bound: impl ToString, miss: Option<String>) -> Self {
        Self {
            run: run.into(),
            key: key.into(),
            bound: bound.to_string(),
            met: miss.is_none(),
            miss: miss.unwrap_or_default(),
        }
    }
}

impl Folder {
    /// An experiment that has never had an `expect` gets no file.
    pub fn write_expectations(&self, all: &[Expectation]) -> Result<(), Error> {
        let path = self.path().join(FILE);
        if all.is_empty() && !path.exists() {
            return Ok(());
        }
        let row = |one: &Expectation| {
            let cells = [
                &one.run,
                &one.key,
                &one.bound,
                &one.met.to_string(),
                &one.miss,
            ];
            cells.map(String::clone).into()
        };
        let header = ["run", "key", "bound", "met", "miss"];
        write_file(&path, table::encode(&header, all.iter().map(row)))
    }

    pub fn read_expectations(&self) -> Result<Vec<Expectation>, Error> {
        table::rows_if_there(&self.path().join(FILE))
    }
}
