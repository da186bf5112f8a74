//! One entry of a plan: a run, or a search that is made of several.
//!
//! A job works out what to do next from its rows of `summary.csv` alone, so that an experiment
//! which is resumed goes on exactly as one that was left alone.

use std::collections::BTreeSet;

use racs_plan::Run;
use racs_results::{Row, Status};

use super::saturate::Search;

pub struct Job<'a> {
    pub planned: &'a Run,
    /// Its finished runs, in order.
    pub rows: Vec<Row>,
    /// The places of the rows whose runs have lost files. Each stands until its run is made again.
    pub to_remake: BTreeSet<usize>,
}

impl<'a> Job<'a> {
    pub fn new(planned: &'a Run) -> Self {
        Self {
            planned,
            rows: Vec::new(),
            to_remake: BTreeSet::new(),
        }
    }

    /// The run to make now, or `None` if the job is done.
    pub fn next(&self) -> Option<Run> {
        self.run_after(*self.to_remake.first().unwrap_or(&self.rows.len()))
    }

    /// The first run that has no row.
    pub fn pending(&self) -> Option<Run> {
        self.run_after(self.rows.len())
    }

    fn run_after(&self, made: usize) -> Option<Run> {
        match self.planned.saturate {
            None => (made == 0).then(|| self.planned.clone()),
            Some(_) => {
                let rate = Search::after(self.planned, &self.rows[..made]).next?;
                Some(self.planned.probe(made + 1, rate))
            }
        }
    }

    /// The most runs that are still to come.
    pub fn runs_left(&self) -> usize {
        let unmade = self.planned.most_runs() as usize - self.rows.len();
        self.to_remake.len() + if self.may_grow() { unmade } else { 0 }
    }

    /// Whether it may get further rows. A failed run ends a search, until it is made again.
    pub fn may_grow(&self) -> bool {
        let has_failed = |&place: &usize| self.rows[place].status == Status::Failed;
        self.pending().is_some() || self.to_remake.iter().any(has_failed)
    }

    /// Takes the row of the run that [`Self::pending`] asked for.
    pub fn push(&mut self, row: Row) {
        self.rows.push(Row::default());
        self.set(self.rows.len() - 1, row);
    }

    pub fn set(&mut self, place: usize, mut row: Row) {
        // A row read back from a file has lost its empty cells, and the order of its columns.
        row.swept.clone_from(&self.planned.swept);
        self.rows[place] = row;
        if self.planned.saturate.is_some() {
            Search::after(self.planned, &self.rows).mark_peak(&mut self.rows);
        }
    }
}
