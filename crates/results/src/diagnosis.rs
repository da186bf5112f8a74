//! `diagnosis.json`: who led when, and what held a run back.

use serde::{Deserialize, Serialize};

use crate::file::{read_json_if_there, write_json};
use crate::{Error, Folder};

pub(crate) const FILE: &str = "diagnosis.json";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Diagnosis {
    /// Each change of leader: its time in seconds, and who leads from then on, if anyone does.
    pub leaders: Vec<(f64, Option<usize>)>,
    /// What each host may send, in bits a second.
    pub bandwidth: Option<u64>,
    pub bottlenecks: Vec<Bottleneck>,
}

/// Something that held a run, or one of its replicas, back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bottleneck {
    /// `link`, `cpu`, `disk`, `lag`, `contention`, `host` or `generator`.
    pub kind: String,
    pub replicas: Vec<usize>,
    /// A few words for a table, such as `leader's link`.
    pub label: String,
    /// A sentence with the figures that show it.
    pub evidence: String,
}

impl Bottleneck {
    pub fn new(kind: &str, replicas: Vec<usize>, label: String, evidence: String) -> Self {
        Self {
            kind: kind.into(),
            replicas,
            label,
            evidence,
        }
    }
}

impl Folder {
    pub fn write_diagnosis(&self, run: &str, diagnosis: &Diagnosis) -> Result<(), Error> {
        write_json(&self.run_path(run)?.join(FILE), diagnosis)
    }

    /// `None` for a run that failed, or that is older than the file.
    pub fn read_diagnosis(&self, run: &str) -> Result<Option<Diagnosis>, Error> {
        read_json_if_there(&self.run_path(run)?.join(FILE))
    }
}
