//! One row of `summary.csv`.

use std::ops::{Deref, DerefMut};
use std::path::Path;

use csv::StringRecord;
use serde::Deserialize;

use crate::summary::Cell;
use crate::{Error, Summary, table};

const TEXT_COLUMNS: [&str; 8] = [
    "bottleneck",
    "run",
    "testbed",
    "protocol",
    "status",
    "reason",
    "safety",
    "saturation",
];

/// Keeps the fields, the header and the cells in step.
macro_rules! row {
    ($($column:ident: $type:ty,)*) => {
        /// The outcome of one run: a [`Summary`], and the columns that came after it.
        ///
        /// `None` is an empty cell, as in a folder that is older than the column.
        #[derive(Clone, Debug, Default, PartialEq, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct Row {
            #[serde(skip)]
            pub summary: Summary,
            $(pub $column: Option<$type>,)*
        }

        impl Row {
            const LATER_COLUMNS: &[&str] = &[$(stringify!($column)),*];

            /// The text in a column, which is empty if there is no such column.
            pub fn cell(&self, column: &str) -> String {
                match column {
                    $(stringify!($column) => self.$column.cell(),)*
                    _ => self.summary.cell(column),
                }
            }
        }
    };
}

row! {
    checked_ops: u64,
    checked_share: f64,
    anomalies: u64,
    write_downtime_s: f64,
    mean_ms: f64,
    p90_ms: f64,
    p95_ms: f64,
    read_p50_ms: f64,
    read_p99_ms: f64,
    write_p50_ms: f64,
    write_p99_ms: f64,
    bottleneck: String,
}

impl Row {
    /// The swept path that every run of a closed loop has.
    pub const CONCURRENCY: &str = "workload.concurrency";

    /// Whether its clients waited for answers, in place of offering a rate.
    pub fn is_closed_loop(&self) -> bool {
        self.rate == 0.0 && !self.cell(Self::CONCURRENCY).is_empty()
    }

    /// The columns that every new `summary.csv` has. Swept settings follow them.
    pub fn columns() -> Vec<&'static str> {
        [Summary::COLUMNS, Self::LATER_COLUMNS].concat()
    }

    /// Those of [`columns`](Self::columns) that hold numbers.
    pub fn number_columns() -> Vec<&'static str> {
        let mut columns = Self::columns();
        columns.retain(|column| !TEXT_COLUMNS.contains(column));
        columns
    }

    /// The swept paths of any of the rows, in order of appearance.
    pub fn swept_columns<'a>(rows: impl IntoIterator<Item = &'a Self>) -> Vec<&'a str> {
        Summary::swept_columns(rows.into_iter().map(|row| &row.summary))
    }

    /// The text of a `summary.csv`.
    pub fn encode(rows: &[Self]) -> Vec<u8> {
        let header = [Self::columns(), Self::swept_columns(rows)].concat();
        let cells = |row: &Self| header.iter().map(|column| row.cell(column)).collect();
        table::encode(&header, rows.iter().map(cells))
    }

    pub(crate) fn decode(header: &StringRecord, cells: &StringRecord) -> csv::Result<Self> {
        let mut row: Self = cells.deserialize(Some(header))?;
        row.summary = cells.deserialize(Some(header))?;
        let columns = Self::columns();
        row.swept = (header.iter().zip(cells))
            .filter(|(column, cell)| !cell.is_empty() && !columns.contains(column))
            .map(|(column, cell)| (column.into(), cell.into()))
            .collect();
        Ok(row)
    }

    /// The rows that can be read, and why some cannot.
    pub(crate) fn salvage(path: &Path) -> (Vec<Self>, Option<Error>) {
        let mut rows = Vec::new();
        let read = table::read(path, |header, cells| {
            Self::decode(header, cells).map(|row| rows.push(row))
        });
        (rows, read.err())
    }
}

impl From<Summary> for Row {
    fn from(summary: Summary) -> Self {
        Self {
            summary,
            ..Self::default()
        }
    }
}

impl Deref for Row {
    type Target = Summary;

    fn deref(&self) -> &Summary {
        &self.summary
    }
}

impl DerefMut for Row {
    fn deref_mut(&mut self) -> &mut Summary {
        &mut self.summary
    }
}

impl AsRef<Row> for Row {
    fn as_ref(&self) -> &Row {
        self
    }
}
