//! Statistics, figures and reports.
//!
//! [`record`] turns a run's measurements into its files and its row of `summary.csv`. Everything
//! else works from the results folder alone.

mod columns;
mod record;
mod report;
mod table;

pub use record::{Recorded, RunInfo, failed, record};
pub use report::report;
pub use table::table;
