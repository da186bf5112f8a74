//! The released columns of `summary.csv`. [`Row`](crate::Row) has them all.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ok,
    /// Nothing was answered.
    Stalled,
    /// The run broke off, and measured nothing.
    #[default]
    Failed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Safety {
    Ok,
    Violated,
    #[default]
    Unknown,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Safety {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

pub(crate) trait Cell {
    fn cell(&self) -> String;
}

impl<T: ToString> Cell for Option<T> {
    fn cell(&self) -> String {
        self.as_ref().map_or_else(String::new, T::to_string)
    }
}

macro_rules! cells_by_display {
    ($($type:ty),*) => {$(
        impl Cell for $type {
            fn cell(&self) -> String {
                self.to_string()
            }
        }
    )*};
}
cells_by_display!(String, usize, u32, u64, f64, Status, Safety);

/// Keeps the fields, the header and the cells in step.
macro_rules! summary {
    ($($(#[$attribute:meta])* $column:ident: $type:ty,)*) => {
        /// The outcome of one run. `docs/results.md` defines the columns.
        ///
        /// `None` is an empty cell: there were no samples, or the column does not apply.
        #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
        pub struct Summary {
            $($(#[$attribute])* pub $column: $type,)*
            /// The value of each swept setting, by its path.
            #[serde(skip)]
            pub swept: Vec<(String, String)>,
        }

        impl Summary {
            /// The columns that every `summary.csv` has. Swept settings follow them.
            pub const COLUMNS: &[&str] = &[$(stringify!($column)),*];

            /// The text in a column, which is empty if there is no such column.
            pub fn cell(&self, column: &str) -> String {
                match column {
                    $(stringify!($column) => self.$column.cell(),)*
                    // A swept path may hold capitals, and a figure may spell it in any case.
                    _ => (self.swept.iter().find(|(path, _)| path == column))
                        .or(self.swept.iter().find(|(path, _)| path.eq_ignore_ascii_case(column)))
                        .map_or_else(String::new, |(_, value)| value.clone()),
                }
            }
        }
    };
}

summary! {
    run: String,
    testbed: String,
    protocol: String,
    replicas: usize,
    rate: f64,
    repeat: u32,
    status: Status,
    reason: String,
    offered: u64,
    ok: u64,
    failed: u64,
    unfinished: u64,
    throughput: Option<f64>,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
    p999_ms: Option<f64>,
    max_ms: Option<f64>,
    downtime_s: Option<f64>,
    recovery_s: Option<f64>,
    view_changes: u64,
    send_lag_p99_ms: Option<f64>,
    cpu_us_per_cmd: Option<f64>,
    peak_rss_mb: Option<f64>,
    safety: Safety,
    fast_path_share: Option<f64>,
    /// Empty, or the run's place in a search for saturation: `served`, `overloaded` or `peak`.
    saturation: String,
}

impl AsRef<Summary> for Summary {
    fn as_ref(&self) -> &Summary {
        self
    }
}

impl Summary {
    /// Whether the run is a step of a search for saturation.
    pub fn is_probe(&self) -> bool {
        !self.saturation.is_empty()
    }

    /// Whether the run has the highest rate that its search found to be served.
    pub fn is_peak(&self) -> bool {
        self.saturation == "peak"
    }

    /// Whether the load generator's own lateness is a large part of the latency.
    pub fn generator_limited(&self) -> bool {
        let tail = self.p99_ms.filter(|p99| p99.is_finite()).or(self.p50_ms);
        (self.send_lag_p99_ms.zip(tail))
            .is_some_and(|(lag, tail)| lag > 2.0 && lag > tail.min(4e3) / 4.0)
    }

    /// The swept paths of any of the rows, in order of appearance.
    pub fn swept_columns<'a>(rows: impl IntoIterator<Item = &'a Summary>) -> Vec<&'a str> {
        let mut columns = Vec::new();
        for (path, _) in rows.into_iter().flat_map(|row| &row.swept) {
            if !columns.contains(&&path[..]) && !Self::COLUMNS.contains(&&path[..]) {
                columns.push(&path[..]);
            }
        }
        columns
    }
}
