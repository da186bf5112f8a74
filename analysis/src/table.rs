//! Tables for people, which the terminal and the report share.

use std::fmt;

use racs_results::{Error, Folder, Row, Safety, Status};

use crate::columns::{answered_percent, percent, plain, short};
use crate::gaps::Gaps;
use crate::record::HIDES_STALENESS;
use crate::transport::transports_of;

/// One cell: what is shown, and the number by which it sorts if it has one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cell {
    pub text: String,
    pub number: Option<f64>,
    /// Where it leads in a report.
    pub link: Option<String>,
}

impl Cell {
    pub fn number(value: impl Into<Option<f64>>, format: impl Fn(f64) -> String) -> Self {
        let number = value.into();
        Self {
            text: number.map(format).unwrap_or_default(),
            number,
            link: None,
        }
    }

    pub fn text(text: impl ToString) -> Self {
        Self {
            text: text.to_string(),
            ..Self::default()
        }
    }

    /// Has it lead to the figure of this name.
    pub fn linked(self, figure: &str) -> Self {
        let link = Some(format!("#figure-{figure}"));
        Self { link, ..self }
    }
}

/// Rows under a header. It prints as aligned plain text.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    pub header: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

impl Table {
    /// Leaves out each column that is empty in every row.
    pub fn new(rows: impl IntoIterator<Item = Vec<(String, Cell)>>) -> Self {
        let rows: Vec<_> = rows.into_iter().collect();
        let filled = |column: &usize| rows.iter().any(|row| !row[*column].1.text.is_empty());
        let kept: Vec<_> = (0..rows.first().map_or(0, Vec::len))
            .filter(filled)
            .collect();
        Self {
            header: kept.iter().map(|&i| rows[0][i].0.clone()).collect(),
            rows: (rows.iter())
                .map(|row| kept.iter().map(|&i| row[i].1.clone()).collect())
                .collect(),
        }
    }

    pub fn is_numeric(&self, column: usize) -> bool {
        self.rows.iter().any(|row| row[column].number.is_some())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let cells = (self.rows.iter()).map(|row| row.iter().map(|c| printable(&c.text)).collect());
        let header = self.header.iter().map(|name| printable(name)).collect();
        let lines: Vec<Vec<String>> = std::iter::once(header).chain(cells).collect();
        let width = |i: usize| lines.iter().map(|line| line[i].chars().count()).max();
        let columns: Vec<_> = (0..self.header.len())
            .map(|i| (width(i).unwrap_or(0), self.is_numeric(i)))
            .collect();
        for line in &lines {
            let padded = line.iter().zip(&columns).map(|(text, &(width, numeric))| {
                if numeric {
                    format!("{text:>width$}")
                } else {
                    format!("{text:width$}")
                }
            });
            writeln!(f, "{}", padded.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// Keeps a user's text from driving the terminal, or from flooding it.
pub(crate) fn printable(text: &str) -> String {
    let visible = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    visible.take(400).collect()
}

/// Gives each cell its column's name.
pub(crate) fn named<const N: usize>(cells: [(&str, Cell); N]) -> Vec<(String, Cell)> {
    cells.map(|(name, cell)| (name.to_owned(), cell)).into()
}

/// The main columns of each run.
pub(crate) fn main_cells(rows: &[&Row]) -> Vec<Vec<(String, Cell)>> {
    let swept = Row::swept_columns(rows.iter().copied());
    let repeated = rows.iter().any(|row| row.repeat > 1);
    let writes_differ = rows.iter().any(|row| {
        let both = row.write_downtime_s.zip(row.downtime_s);
        both.is_some_and(|(writes, all)| (writes - all).abs() > 0.25)
    });
    let cells = |row: &Row| {
        let latency = |value: Option<f64>| match (value, row.status) {
            (None, Status::Stalled) => Cell::text("no samples"),
            _ => Cell::number(value, plain),
        };
        let repeat = repeated.then_some(f64::from(row.repeat));
        let views = (row.status != Status::Failed).then_some(row.view_changes as f64);
        let mut cells = named([("protocol", Cell::text(&row.protocol))]);
        cells.extend((swept.iter()).map(|&path| (path.into(), Cell::text(row.cell(path)))));
        cells.extend(named([
            ("n", Cell::number(row.replicas as f64, plain)),
            (
                "rate",
                match row.is_closed_loop() {
                    true => Cell::text("closed loop"),
                    false => Cell::number(row.rate, short),
                },
            ),
            ("repeat", Cell::number(repeat, plain)),
            ("search", Cell::text(&row.saturation)),
            ("throughput", Cell::number(row.throughput, short)),
            ("answered", Cell::number(answered_percent(row), percent)),
            ("p50 ms", latency(row.p50_ms)),
            ("p99 ms", latency(row.p99_ms)),
            ("down s", Cell::number(row.downtime_s, plain)),
            (
                "write down s",
                Cell::number(row.write_downtime_s.filter(|_| writes_differ), plain),
            ),
            ("recover s", Cell::number(row.recovery_s, plain)),
            ("views", Cell::number(views, plain)),
            ("status", Cell::text(row.status)),
            (
                "checked",
                Cell::number(row.checked_share.map(|share| 100.0 * share), percent),
            ),
            ("safety", Cell::text(row.safety)),
            ("bottleneck", Cell::text(row.cell("bottleneck"))),
        ]));
        cells
    };
    rows.iter().map(|row| cells(row)).collect()
}

/// A folder's runs as plain text for a terminal, under the names of their testbed and transport.
pub fn folder_table(folder: &Folder) -> Result<String, Error> {
    let (rows, gaps) = Gaps::survey(folder)?;
    let transports = transports_of(folder, rows.iter().map(|row| &row.summary));
    let mut text = titled(&rows, &format!(". Transport: {transports}"));
    let hides_staleness = |row: &Row| {
        let checked = folder.read_checked(&row.run).ok().flatten();
        row.safety == Safety::Ok && checked.is_some_and(|checked| checked.hides_brief_staleness())
    };
    match rows.iter().filter(|row| hides_staleness(row)).count() {
        0 => {}
        count => text += &format!("{HIDES_STALENESS} ({count} of {} runs)\n", rows.len()),
    }
    text.extend(gaps.sentences().into_iter().map(|line| line + "\n"));
    Ok(text)
}

pub(crate) fn titled(rows: &[Row], more: &str) -> String {
    let Some(first) = rows.first() else {
        return "No run has finished.\n".into();
    };
    let testbed = printable(&crate::columns::testbed(&first.testbed));
    let table = Table::new(main_cells(&rows.iter().collect::<Vec<_>>()));
    format!("{testbed}{more}\n{table}")
}

#[cfg(test)]
mod tests {
    use racs_results::Summary;

    use super::*;

    #[test]
    fn the_table_names_its_testbed_and_says_when_there_are_no_samples() {
        let stalled = Summary {
            testbed: "sim".into(),
            protocol: "raft".into(),
            replicas: 5,
            rate: 1.0,
            status: Status::Stalled,
            swept: vec![("case".into(), "a\x1b[2Jb".into())],
            ..Summary::default()
        };
        let served = Summary {
            rate: 20_000.0,
            status: Status::Ok,
            p50_ms: Some(72.749),
            p99_ms: Some(f64::INFINITY),
            ..stalled.clone()
        };
        assert_eq!(
            crate::table(&[served, stalled]),
            "Testbed: sim (simulated)
protocol  case    n  rate      p50 ms      p99 ms  views  status   safety
raft      a [2Jb  5   20k        72.7         inf      0  ok       unknown
raft      a [2Jb  5     1  no samples  no samples      0  stalled  unknown
"
        );
    }
}
