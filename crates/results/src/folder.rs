//! The results folder of one experiment.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::figure::Look;
use crate::file::{read_json, read_text, write_file, write_json};
use crate::{Error, Figure, Row, Summary};

const FORMAT: u32 = 1;
const MANIFEST: &str = "manifest.json";
const EXPERIMENT: &str = "experiment.yaml";
const BACKUP: &str = "backup.json";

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
    /// The look of each figure that does not have the usual one, by its name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub looks: BTreeMap<String, Look>,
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
            looks: BTreeMap::new(),
        }
    }
}

/// `backup.json`: a copy of the two files that nothing else could bring back.
#[derive(Serialize, Deserialize)]
struct Backup {
    manifest: Manifest,
    experiment: String,
}

impl Backup {
    fn read(folder: &Path) -> Option<Self> {
        let backup = read_json::<Self>(&folder.join(BACKUP)).ok();
        backup.filter(|backup| backup.manifest.format <= FORMAT)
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
        write_file(&path.join(EXPERIMENT), experiment)?;
        let folder = Self { path, manifest };
        folder.save_rows(&[], &[])?;
        Ok(folder)
    }

    /// Whether a folder was begun at this path.
    pub fn is_at(path: &Path) -> bool {
        path.join(MANIFEST).exists() || Backup::read(path).is_some()
    }

    /// Opens a folder, by its backup if the manifest is damaged.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self, Error> {
        let path = path.into();
        let manifest = read_manifest(&path).or_else(|error| match error {
            Error::NewerFormat { .. } => Err(error),
            _ => Ok(Backup::read(&path).ok_or(error)?.manifest),
        })?;
        Ok(Self { path, manifest })
    }

    /// Opens a folder that has lost its manifest, with this one in its place. Saving writes it.
    pub fn with_manifest(path: impl Into<PathBuf>, manifest: Manifest) -> Self {
        let path = path.into();
        Self { path, manifest }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The text of `experiment.yaml`, or of its backup if that file is missing or cut short.
    pub fn experiment(&self) -> Result<String, Error> {
        let stored = read_text(&self.path.join(EXPERIMENT));
        // After a power cut, the end of a file may read as zeros.
        let left = stored.as_deref().unwrap_or_default().trim_end_matches('\0');
        match Backup::read(&self.path) {
            Some(backup) if backup.experiment.starts_with(left) => Ok(backup.experiment),
            _ => stored,
        }
    }

    /// Replaces `experiment.yaml`.
    pub fn save_experiment(&self, text: &str) -> Result<(), Error> {
        write_file(&self.path.join(EXPERIMENT), text)?;
        Backup::read(&self.path).map_or(Ok(()), |old| self.save_backup(old.manifest, text.into()))
    }

    pub(crate) fn files_from_backup(&self) -> impl Iterator<Item = &'static str> {
        let stored = read_text(&self.path.join(EXPERIMENT)).ok();
        let files = [
            (MANIFEST, read_manifest(&self.path).is_err()),
            (EXPERIMENT, stored != self.experiment().ok()),
        ];
        (files.into_iter()).filter_map(|(file, is_damaged)| is_damaged.then_some(file))
    }

    /// The rows of `summary.csv`. [`survey`](Self::survey) also finds those that it has lost.
    pub fn rows(&self) -> Result<Vec<Row>, Error> {
        let (rows, error) = Row::salvage(&self.path.join("summary.csv"));
        error.map_or(Ok(rows), Err)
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
        let rows = Vec::from_iter(rows.iter().map(whole));
        let mut changed = rows.iter().filter(|row| saved.get(&row.run) != Some(row));
        changed.try_for_each(|row| self.update_record(row))?;
        self.save_rows(&rows, pending)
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
        write_json(&self.path.join(MANIFEST), &manifest)?;
        match self.experiment() {
            Ok(experiment) => self.save_backup(manifest, experiment),
            Err(_) => Ok(()),
        }
    }

    fn save_backup(&self, manifest: Manifest, experiment: String) -> Result<(), Error> {
        let backup = Backup {
            manifest,
            experiment,
        };
        write_json(&self.path.join(BACKUP), &backup)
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

fn read_manifest(folder: &Path) -> Result<Manifest, Error> {
    #[derive(Deserialize)]
    struct Version {
        format: u32,
    }
    let (path, file) = (folder.into(), folder.join(MANIFEST));
    if let Ok(false) = file.try_exists() {
        return Err(Error::NotResults(path));
    }
    match read_json::<Version>(&file)?.format {
        found if found > FORMAT => Err(Error::NewerFormat { path, found }),
        _ => read_json(&file),
    }
}
