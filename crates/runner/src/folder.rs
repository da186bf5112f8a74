//! Choosing a results folder and taking hold of it, without ever overwriting results.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use racs_plan::{Plan, slug};
use racs_results::{Folder, Manifest};

use crate::exit::BadInput;
use crate::options::Options;
use crate::resume;

const DEFAULT_PARENT: &str = "racs-results";
/// What [`Folder::create`] writes, beside an empty folder `runs`.
const FIRST_FILES: [&str; 4] = [
    "backup.json",
    "manifest.json",
    "experiment.yaml",
    "summary.csv",
];

/// The first of `NAME`, `NAME-2` and so on that is free, or with `resume` the last that is not.
pub fn default_folder(name: &str, resume: bool) -> Result<PathBuf, BadInput> {
    let stem = match slug(name) {
        stem if stem.is_empty() => "experiment".into(),
        stem => stem,
    };
    let parent = Path::new(DEFAULT_PARENT);
    let numbered = |number: u32| match number {
        1 => parent.join(&stem),
        _ => parent.join(format!("{stem}-{number}")),
    };
    fs::create_dir_all(parent).map_err(|error| unusable(parent, error))?;
    let taken = (1..).take_while(|&number| numbered(number).exists());
    let mut number = taken.last().unwrap_or(1);
    if resume {
        return Ok(numbered(number));
    }
    // Making the folder is what keeps two experiments that start together apart.
    loop {
        match fs::create_dir(numbered(number)) {
            Ok(()) => return Ok(numbered(number)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
            Err(error) => return Err(unusable(&numbered(number), error)),
        }
    }
}

fn unusable(path: &Path, error: std::io::Error) -> BadInput {
    let path = path.display();
    BadInput(format!(
        "cannot keep results in {path}: {error}; name another folder with --out"
    ))
}

/// A results folder that no other racs is writing to.
pub struct Claim {
    path: PathBuf,
    _lock: File,
    /// Whether racs made the folder itself.
    ours: bool,
    /// Whether the folder holds only what [`Folder::create`] wrote. It is then removed on drop.
    pub unused: bool,
}

impl Claim {
    /// Starts the folder, or opens one that is to be resumed or extended.
    pub fn take(plan: &Plan, path: &Path, options: &Options) -> anyhow::Result<(Self, Folder)> {
        let resume = options.resume || options.extend;
        let ours = !path.exists() || path.starts_with(DEFAULT_PARENT);
        let lock = (fs::create_dir_all(path).and_then(|()| File::open(path)))
            .map_err(|error| unusable(path, error))?;
        // A file system that has no locks is still fit for results.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            let path = path.display();
            let message = format!("another racs is writing to {path}; wait, or use another --out");
            return Err(BadInput(message).into());
        }
        let started = Folder::is_at(path) || resume::needs_only_a_manifest(path);
        let folder = match (started, resume) {
            (true, true) => resume::reopen(plan, &manifest(plan), path, options.extend)?,
            (true, false) => {
                return Err(BadInput(format!(
                    "{} holds results, which are never overwritten; name another folder with \
                     --out, add --resume to finish these, or add --extend to add runs to them",
                    path.display()
                ))
                .into());
            }
            (false, _) => create(plan, path, resume)?,
        };
        let claim = Self {
            path: path.into(),
            _lock: lock,
            ours,
            unused: !started,
        };
        Ok((claim, folder))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.unused {
            remove_first_files(&self.path);
            if self.ours {
                let _ = fs::remove_dir(&self.path);
            }
        }
    }
}

fn create(plan: &Plan, path: &Path, resume: bool) -> Result<Folder, BadInput> {
    let experiment = plan.experiment.to_yaml();
    if resume && is_half_made(path, &experiment) {
        remove_first_files(path);
    }
    Folder::create(path, manifest(plan), &experiment).map_err(|error| match error {
        // The empty folder stays, so that `--resume` does not take an older one for it.
        racs_results::Error::Write { cause, .. } => {
            remove_first_files(path);
            unusable(path, cause)
        }
        refusal => refusal.into(),
    })
}

/// Whether the folder holds only the beginning of what [`Folder::create`] writes for `experiment`.
fn is_half_made(path: &Path, experiment: &str) -> bool {
    let is_ours = |entry: fs::DirEntry| {
        let text = || fs::read_to_string(entry.path());
        match entry.file_name().to_str() {
            Some("runs") => entry.path().read_dir().is_ok_and(|runs| runs.count() == 0),
            Some("experiment.yaml") => text().is_ok_and(|text| text == experiment),
            Some("summary.csv") => text().is_ok_and(|text| text.lines().count() <= 1),
            name => (name.and_then(|name| name.strip_suffix(".partial")))
                .is_some_and(|name| FIRST_FILES.contains(&name)),
        }
    };
    path.join("runs").exists()
        && (path.read_dir()).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_ours)))
}

/// What cannot be removed does no harm: `--resume` takes it up.
fn remove_first_files(path: &Path) {
    for file in FIRST_FILES.map(|name| path.join(name)) {
        let _ = fs::remove_file(file.with_added_extension("partial"));
        let _ = fs::remove_file(file);
    }
    let _ = fs::remove_dir(path.join("runs"));
}

fn manifest(plan: &Plan) -> Manifest {
    let experiment = &plan.experiment;
    let now = format!("{:.0}", jiff::Timestamp::now());
    let mut manifest = Manifest::new(&experiment.name, experiment.testbed.name(), now);
    manifest.commit = option_env!("RACS_COMMIT").map(Into::into);
    let drawings = experiment.drawings();
    (manifest.figures, manifest.looks) = (drawings.figures, drawings.looks);
    manifest
}
