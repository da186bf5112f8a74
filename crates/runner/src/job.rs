//! One entry of a plan: a run, or a search that is made of several.
//!
//! A job works out what to do next from its rows of `summary.csv` alone, so that an experiment
//! which is resumed goes on exactly as one that was left alone.

use racs_plan::Run;
use racs_results::Row;

use super::saturate::Search;

pub struct Job<'a> {
    pub planned: &'a Run,
    /// Its finished runs, in order.
    pub rows: Vec<Row>,
}

impl<'a> Job<'a> {
    pub fn new(planned: &'a Run) -> Self {
        Self {
            planned,
            rows: Vec::new(),
        }
    }

    /// The run to make now, or `None` if the job is done.
    pub fn next(&self) -> Option<Run> {
        match self.planned.saturate {
            None => self.rows.is_empty().then(|| self.planned.clone()),
            Some(_) => {
                let rate = Search::after(self.planned, &self.rows).next?;
                Some(self.planned.probe(self.rows.len() + 1, rate))
            }
        }
    }

    /// The most runs that are still to come.
    pub fn runs_left(&self) -> usize {
        match self.next() {
            Some(_) => self.planned.most_runs() as usize - self.rows.len(),
            None => 0,
        }
    }

    /// Takes the row of the run that [`Self::next`] asked for.
    pub fn push(&mut self, mut row: Row) {
        // A row read back from a file has lost its empty cells, and the order of its columns.
        row.swept.clone_from(&self.planned.swept);
        self.rows.push(row);
        if self.planned.saturate.is_some() {
            Search::after(self.planned, &self.rows).mark_peak(&mut self.rows);
        }
    }
}
