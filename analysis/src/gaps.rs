//! What a results folder lacks, for its reader.

use std::collections::HashSet;

use racs_results::{Error, Folder, Harm, Row};

use crate::table::printable;

const MOST_NAMED: usize = 10;

/// The runs that a folder does not have, and its damaged files.
#[derive(Debug, Default)]
pub struct Gaps {
    pub(crate) pending: Vec<String>,
    pub(crate) lost: Vec<String>,
    pub(crate) damage: Vec<String>,
    /// The runs whose files cannot be drawn.
    pub(crate) undrawn: HashSet<String>,
    summary_is_wrong: bool,
}

impl Gaps {
    /// The rows that can be had of a folder, and what it lacks. It is an error if the summary is
    /// unreadable and nothing else has a row.
    pub fn survey(folder: &Folder) -> Result<(Vec<Row>, Self), Error> {
        let survey = folder.survey();
        if let Some(error) = survey.unreadable.filter(|_| survey.rows.is_empty()) {
            return Err(error);
        }
        let with = |harm| survey.damage.iter().filter(move |one| one.harm == harm);
        let gaps = Self {
            pending: survey.pending,
            lost: survey.lost,
            damage: survey.damage.iter().map(ToString::to_string).collect(),
            undrawn: (with(Harm::Figures).filter_map(|one| one.run.clone())).collect(),
            summary_is_wrong: with(Harm::Summary).next().is_some(),
        };
        Ok((survey.rows, gaps))
    }

    /// Whether every run was made, and `summary.csv` has them all as they were.
    pub fn summary_is_whole(&self) -> bool {
        self.has_every_run() && !self.summary_is_wrong
    }

    pub(crate) fn has_every_run(&self) -> bool {
        self.pending.is_empty() && self.lost.is_empty()
    }

    /// What a reader must be told, a sentence at a time. Empty for a folder that lacks nothing.
    pub fn sentences(&self) -> Vec<String> {
        let damaged = |text: &String| printable(&format!("Damaged: {text}."));
        let mut lines = Vec::from_iter(self.damage.iter().take(MOST_NAMED).map(damaged));
        if let more @ 1.. = self.damage.len().saturating_sub(MOST_NAMED) {
            lines.push(format!("There is damage in {more} more places."));
        }
        let missing = [
            (&self.lost, "These runs are lost"),
            (&self.pending, "The experiment is not finished. It lacks"),
        ];
        for (runs, what) in missing.iter().filter(|(runs, _)| !runs.is_empty()) {
            let named = runs.iter().take(MOST_NAMED).map(|run| printable(run));
            let named = Vec::from_iter(named).join(", ");
            lines.push(match runs.len().saturating_sub(MOST_NAMED) {
                0 => format!("{what}: {named}."),
                more => format!("{what}: {named} and {more} more."),
            });
        }
        if !lines.is_empty() {
            lines.push("`--resume` mends what it can, and makes the runs that are missing.".into());
        }
        lines
    }
}
