//! What the sections of a report are made from.

use crate::figure::Drawn;
use crate::results::{Results, Run};

/// One experiment's share of a page.
pub(super) struct Part<'a> {
    pub results: &'a Results,
    pub figures: Vec<Drawn>,
    /// The runs that get a row and a timeline.
    pub listed: Vec<&'a Run>,
    /// Whether its runs' own pages lie beside this one.
    pub has_pages: bool,
}

impl Part<'_> {
    /// Where a run's own page is, if it has one. A name from an edited file gets none.
    pub fn page_of(&self, run: &Run) -> Option<String> {
        let name = &run.row.run;
        let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && (name.chars()).all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        (self.has_pages && !run.lacks_files && is_plain).then(|| format!("runs/{name}/report.html"))
    }
}
