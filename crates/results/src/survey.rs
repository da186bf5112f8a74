//! Holds a folder's summary, its manifest and its runs' own files against each other.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::path::Path;

use crate::record::{Record, recorded_violation};
use crate::{Error, Folder, Row, Safety, Status};

const SUMMARY: &str = "summary.csv";
const LOST_ROW: &str = "its row is lost, but its files record a violation";
/// What [`Folder::read_run`] reads.
const DRAWN_FILES: [&str; 4] = ["run.json", "timeline.csv", "clients.csv", "faults.csv"];

/// All that can be known of a folder, whatever has happened to it.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Survey {
    /// The finished runs. One is `violated` if any of its files says so.
    pub rows: Vec<Row>,
    /// The runs that are still to come.
    pub pending: Vec<String>,
    /// The runs that were finished, and whose rows no file has any more.
    pub lost: Vec<String>,
    pub damage: Vec<Damage>,
    /// Why `summary.csv` cannot be read to its end.
    pub unreadable: Option<Error>,
}

/// One thing that is wrong with a folder. It prints as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The run that it concerns, if any.
    pub run: Option<String>,
    pub harm: Harm,
    text: String,
}

/// What is lost through some [`Damage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Harm {
    /// Nothing: another file has the same.
    Copy,
    /// `summary.csv` is wrong.
    Summary,
    /// A file that only making the run again brings back.
    Data,
    /// The same, for a file that figures are drawn from.
    Figures,
}

impl Damage {
    /// What is wrong, without what follows from it.
    pub fn what(&self) -> &str {
        &self.text
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)?;
        match self.harm {
            Harm::Figures => f.write_str(", so the run's timeline and histogram are left out"),
            _ => Ok(()),
        }
    }
}

impl Folder {
    /// Reads all that is left of the folder, and says what is damaged. It changes nothing.
    pub fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        for file in self.files_from_backup() {
            let text = format!("{file} is missing or cut short, so its copy is used");
            survey.note(None, Harm::Copy, text);
        }
        let (mut saved, mut unreadable) = Row::salvage(&self.path().join(SUMMARY));
        for row in saved.extract_if(.., |row| self.run_path(&row.run).is_err()) {
            unreadable = unreadable.or(self.run_path(&row.run).err());
        }
        if let Some(error) = &unreadable {
            survey.note(None, Harm::Summary, error.to_string());
        }
        survey.unreadable = unreadable;

        let states = self.manifest.runs.iter();
        let entries = self.path().join("runs").read_dir().into_iter().flatten();
        let present = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let names: Vec<_> = (states.clone().map(|state| state.run.clone()))
            .chain(saved.iter().map(|row| row.run.clone()))
            .chain(BTreeSet::from_iter(present))
            .collect();
        let states = HashMap::<_, _>::from_iter(states.map(|one| (&one.run, &one.state[..])));
        let mut saved = HashMap::<_, _>::from_iter(saved.into_iter().map(|r| (r.run.clone(), r)));
        let mut seen = HashSet::new();
        for run in names.iter().filter(|&run| seen.insert(run)) {
            survey.add_run(self, run, states.get(run).copied(), saved.remove(run));
        }
        survey
    }
}

impl Survey {
    /// The runs that have files which only making them again brings back.
    pub fn incomplete(&self) -> HashSet<&str> {
        let is_loss = |damage: &&Damage| matches!(damage.harm, Harm::Data | Harm::Figures);
        let losses = self.damage.iter().filter(is_loss);
        losses.filter_map(|damage| damage.run.as_deref()).collect()
    }

    fn note(&mut self, run: Option<&str>, harm: Harm, text: String) {
        let run = run.map(Into::into);
        self.damage.push(Damage { run, harm, text });
    }

    fn add_run(&mut self, folder: &Folder, run: &str, state: Option<&str>, saved: Option<Row>) {
        let Ok(path) = folder.run_path(run) else {
            return self.lost.push(run.into());
        };
        let was_finished = state.is_some_and(|state| state != "pending");
        let record = Record::read(&path).unwrap_or_else(|error| {
            self.note(Some(run), Harm::Copy, error.to_string());
            None
        });
        // A copy of a run's folder under another name is no run.
        let (own, record) = record.unzip();
        if own.as_ref().is_some_and(|own| own.run != run) && state.is_none() {
            return;
        }
        let mut wrong = |text: String| self.note(Some(run), Harm::Summary, text);
        let row = match (saved, own.filter(|own| own.run == run)) {
            (Some(saved), Some(own)) => {
                if let Some(column) = differing_column(&saved, &own) {
                    wrong(format!(
                        "{SUMMARY} has another `{column}` for {run} than the run's own record, \
                         which is used"
                    ));
                }
                Some(own)
            }
            (None, Some(own)) if was_finished => {
                wrong(format!("{SUMMARY} lacks {run}, whose own record is used"));
                Some(own)
            }
            // racs was stopped before it saved the summary, or is about to make the run again.
            (None, Some(own)) => (own.status != Status::Failed).then_some(own),
            (None, None) if was_finished => {
                wrong(format!("{SUMMARY} lacks {run}, which is left out"));
                None
            }
            (saved, None) => saved,
        };
        let row = match (row, recorded_violation(&path)) {
            (Some(mut row), Some(_)) if row.safety != Safety::Violated => {
                wrong(format!("{SUMMARY} hides the violation of {run}"));
                row.safety = Safety::Violated;
                Some(row)
            }
            (None, Some(_)) => Some(violated_row(folder, run)),
            (row, _) => row,
        };
        match row {
            Some(row) => {
                self.check_files(folder, &row, record.as_ref(), &path);
                self.rows.push(row);
            }
            None if was_finished => self.lost.push(run.into()),
            None => self.pending.extend(state.map(|_| run.into())),
        }
    }

    fn check_files(&mut self, folder: &Folder, row: &Row, record: Option<&Record>, path: &Path) {
        let (run, known) = (&row.run[..], self.damage.len());
        if row.status == Status::Failed {
            return;
        }
        if !path.exists() {
            return self.note(Some(run), Harm::Figures, format!("runs/{run} is missing"));
        }
        for (file, problem) in Record::short_files(record, path) {
            let harm = match &file[..] {
                "violation.txt" => Harm::Copy,
                file if DRAWN_FILES.contains(&file) => Harm::Figures,
                _ => Harm::Data,
            };
            self.note(Some(run), harm, format!("runs/{run}/{file} {problem}"));
        }
        let readings = [
            (folder.read_run(run).err(), Harm::Figures),
            (folder.read_checked(run).err(), Harm::Data),
            (folder.read_network(run).err(), Harm::Data),
        ];
        for (error, harm) in readings {
            let is_known = self.damage[known..].iter().any(|one| one.harm == harm);
            if let Some(error) = error.filter(|_| !is_known) {
                self.note(Some(run), harm, error.to_string());
            }
        }
    }
}

/// A spreadsheet may have saved a swept value in another spelling, so only its start is held to.
fn differing_column<'a>(saved: &Row, own: &'a Row) -> Option<&'a str> {
    let differs = |column: &&str| saved.cell(column) != own.cell(column);
    let is_cut =
        |column: &&str| differs(column) && own.cell(column).starts_with(&saved.cell(column));
    let swept = || Row::swept_columns([own]).into_iter().find(is_cut);
    Row::columns().into_iter().find(differs).or_else(swept)
}

fn violated_row(folder: &Folder, run: &str) -> Row {
    let mut row = Row::default();
    (row.run, row.testbed) = (run.into(), folder.manifest.testbed.clone());
    (row.safety, row.reason) = (Safety::Violated, LOST_ROW.into());
    row
}
