//! The results folder of one experiment.

use std::collections::HashMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::file::{read_json, read_text, write_file, write_json};
use crate::{Error, Figure, Row, Summary};

const FORMAT: u32 = 1;

/// `manifest.json`: where the results came from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    pub format: u32,
    pub name: String,
    pub racs_version: String,
    pub commit: Option<String>,
    pub testbed: String,
    pub hosts: Vec<String>,
    pub started: String,
    pub runs: Vec<RunState>,
    /// Empty for the default figures.
    pub figures: Vec<Figure>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunState {
    pub run: String,
    /// `pending`, or the run's status.
    pub state: String,
}

impl Manifest {
    pub fn new(
        name: impl Into<String>,
        testbed: impl Into<String>,
        started: impl Into<String>,
    ) -> Self {
        Self {
            format: FORMAT,
            name: name.into(),
            racs_version: env!("CARGO_PKG_VERSION").into(),
            commit: None,
            testbed: testbed.into(),
            hosts: Vec::new(),
            started: started.into(),
            runs: Vec::new(),
            figures: Vec::new(),
        }
    }
}

/// A results folder. A run counts as finished once [`save_rows`](Self::save_rows) has its row.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// As it was when the folder was made or opened. Saving writes changes to it.
    pub manifest: Manifest,
}

impl Folder {
    /// Starts a folder at a path that is new or empty.
    pub fn create(
        path: impl Into<PathBuf>,
        manifest: Manifest,
        experiment: &str,
    ) -> Result<Self, Error> {
        let path = path.into();
        fs::create_dir_all(&path).map_err(Error::write(&path))?;
        let mut entries = fs::read_dir(&path).map_err(|cause| Error::read(&path, cause))?;
        if entries.next().is_some() {
            return Err(Error::NotEmpty(path));
        }
        // Of two experiments that race for one folder, only one can make this.
        match fs::create_dir(path.join("runs")) {
            Err(e) if e.kind() == ErrorKind::AlreadyExists => return Err(Error::NotEmpty(path)),
            made => made.map_err(Error::write(&path))?,
        }
        write_file(&path.join("experiment.yaml"), experiment)?;
        let folder = Self { path, manifest };
        folder.save_rows(&[], &[])?;
        Ok(folder)
    }

    pub fn open(path: impl Into<PathBuf>) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let path = path.into();
        let file = path.join("manifest.json");
        if let Ok(false) = file.try_exists() {
            return Err(Error::NotResults(path));
        }
        let found = read_json::<Version>(&file)?.format;
        if found > FORMAT {
            return Err(Error::NewerFormat { path, found });
        }
        let manifest = read_json(&file)?;
        Ok(Self { path, manifest })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The text of `experiment.yaml`.
    pub fn experiment(&self) -> Result<String, Error> {
        read_text(&self.path.join("experiment.yaml"))
    }

    /// Replaces `experiment.yaml`.
    pub fn save_experiment(&self, text: &str) -> Result<(), Error> {
        write_file(&self.path.join("experiment.yaml"), text)
    }

    /// The rows of the finished runs.
    pub fn rows(&self) -> Result<Vec<Row>, Error> {
        Row::read(&self.path.join("summary.csv"))
    }

    /// Like [`rows`](Self::rows), with only the columns of [`Summary`].
    pub fn summary(&self) -> Result<Vec<Summary>, Error> {
        Ok(self.rows()?.into_iter().map(|row| row.summary).collect())
    }

    /// Like [`save_rows`](Self::save_rows). A run that the file has keeps its other columns.
    pub fn save(&self, rows: &[Summary], pending: &[String]) -> Result<(), Error> {
        let saved = self.rows().unwrap_or_default().into_iter();
        let saved = HashMap::<_, _>::from_iter(saved.map(|row| (row.run.clone(), row)));
        let whole = |summary: &Summary| Row {
            summary: summary.clone(),
            ..saved.get(&summary.run).cloned().unwrap_or_default()
        };
        self.save_rows(&Vec::from_iter(rows.iter().map(whole)), pending)
    }

    /// Replaces `summary.csv` and the manifest. `pending` names the runs still to come.
    pub fn save_rows(&self, rows: &[Row], pending: &[String]) -> Result<(), Error> {
        let finished = rows.iter().map(|row| (&row.run, row.status.to_string()));
        let runs = (finished.chain(pending.iter().map(|run| (run, "pending".into()))))
            .map(|(run, state)| RunState {
                run: run.clone(),
                state,
            })
            .collect();
        let manifest = Manifest {
            runs,
            ..self.manifest.clone()
        };
        write_file(&self.path.join("summary.csv"), Row::encode(rows))?;
        write_json(&self.path.join("manifest.json"), &manifest)
    }

    /// Clears what an unfinished attempt at a run left, and makes the folder for its logs.
    pub fn logs(&self, run: &str) -> Result<PathBuf, Error> {
        let path = self.run_path(run)?;
        match fs::remove_dir_all(&path) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::write(&path)(cause)),
            _ => {
                let logs = path.join("logs");
                fs::create_dir_all(&logs).map_err(Error::write(&logs))?;
                Ok(logs)
            }
        }
    }

    /// A name can come from an edited file, and must not lead out of the folder.
    pub(crate) fn run_path(&self, run: &str) -> Result<PathBuf, Error> {
        let runs = self.path.join("runs");
        match Path::new(run).components().collect::<Vec<_>>()[..] {
            [Component::Normal(name)] => Ok(runs.join(name)),
            _ => Err(Error::read(&runs, format!("{run:?} is not a run's name"))),
        }
    }
}
