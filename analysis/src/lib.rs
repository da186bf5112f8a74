//! Statistics, figures and reports.
//!
//! [`record`] turns a run's measurements into its files and its row of `summary.csv`. Everything
//! else works from the results folder alone.

mod chart;
mod claims;
mod columns;
mod compare;
mod figure;
mod record;
mod report;
mod results;
mod scene;
mod table;
mod transport;

pub use claims::Claims;
pub use compare::{Comparison, compare};
pub use record::{Recorded, RunInfo, failed, record, record_outside};
pub use report::{paper_report, report};
pub use table::{folder_table, table};
pub use transport::transports;
