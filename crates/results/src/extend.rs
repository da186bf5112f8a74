//! Gives a folder a larger experiment, and its runs the names that they have in that.
//!
//! This takes many steps, so `extending.json` first says what they are. Whoever finds that file
//! can finish them.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::file::{read_json_if_there, write_json};
use crate::record::Record;
use crate::{Error, Folder, Manifest, Row};

const JOURNAL: &str = "extending.json";
/// The runs wait here, since the new name of one may be the old name of another.
const WAITING: &str = "extending";

#[derive(Serialize, Deserialize)]
struct Journal {
    manifest: Manifest,
    experiment: String,
    /// The old name and the new of every run that has a record.
    names: Vec<(String, String)>,
    /// Whether all have left `runs/`.
    are_waiting: bool,
}

impl Folder {
    /// Each of the `rows` comes with its run's new name. Runs that are not among them are set aside.
    pub fn extend(
        &mut self,
        manifest: Manifest,
        experiment: String,
        rows: &[(Row, String)],
    ) -> Result<(), Error> {
        for (row, _) in rows {
            // The record is what carries a row through the move.
            if !matches!(Record::read(&self.run_path(&row.run)?), Ok(Some(_))) {
                self.write_record(row)?;
            }
        }
        let names = rows.iter().map(|(row, new)| (row.run.clone(), new.clone()));
        let journal = Journal {
            manifest,
            experiment,
            names: names.collect(),
            are_waiting: false,
        };
        write_json(&self.path().join(JOURNAL), &journal)?;
        self.finish_extending()
    }

    /// Finishes an [`extend`](Self::extend) that was cut short, if there is one.
    pub fn finish_extending(&mut self) -> Result<(), Error> {
        let (file, waiting) = (self.path().join(JOURNAL), self.path().join(WAITING));
        let Some(mut journal) = read_json_if_there::<Journal>(&file)? else {
            return Ok(());
        };
        let place =
            |name: &str| Ok(waiting.join(self.run_path(name)?.file_name().unwrap_or_default()));
        if !journal.are_waiting {
            fs::create_dir_all(&waiting).map_err(Error::write(&waiting))?;
            for (old, new) in &journal.names {
                move_if_there(&self.run_path(old)?, &place(new)?)?;
            }
            let left = self.path().join("runs").read_dir().into_iter().flatten();
            for entry in Vec::from_iter(left.flatten()) {
                self.set_aside(&entry.file_name().to_string_lossy())?;
            }
            journal.are_waiting = true;
            write_json(&file, &journal)?;
        }
        let mut rows = Vec::new();
        for (_, name) in &journal.names {
            let path = self.run_path(name)?;
            move_if_there(&place(name)?, &path)?;
            if let Some((mut row, _)) = Record::read(&path)? {
                row.run.clone_from(name);
                self.write_record(&row)?;
                rows.push(row);
            }
        }
        self.manifest = journal.manifest;
        // These have the old names.
        self.manifest.runs.clear();
        self.save_experiment(&journal.experiment)?;
        self.save_rows(&rows, &[])?;
        // An empty folder that stays does no harm.
        fs::remove_dir(&waiting).ok();
        fs::remove_file(&file).map_err(Error::write(&file))
    }
}

fn move_if_there(from: &Path, to: &Path) -> Result<(), Error> {
    match from.exists() {
        true => fs::rename(from, to).map_err(Error::write(to)),
        false => Ok(()),
    }
}
