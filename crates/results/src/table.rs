//! CSV that is safe to open in a spreadsheet, and can be read after one has saved it.

use std::path::Path;

use serde::de::DeserializeOwned;

use crate::Error;

/// A spreadsheet takes a cell that starts with one of these for a formula. The apostrophe, which
/// marks a cell as text, is here so that marking can be undone.
const NEEDS_MARK: [char; 7] = ['=', '+', '-', '@', '\t', '\r', '\''];

/// Encodes a header and its rows.
pub fn encode(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Vec<u8> {
    let mut csv = csv::WriterBuilder::new().flexible(true).from_writer(vec![]);
    let header = header.iter().map(|&name| name.into()).collect();
    for row in std::iter::once(header).chain(rows) {
        (csv.write_record(row.into_iter().map(mark_as_text))).expect("writing to memory");
    }
    csv.into_inner().expect("writing to memory")
}

/// A number to six significant digits, or an empty cell.
pub fn number(value: impl Into<Option<f64>>) -> String {
    (value.into()).map_or_else(String::new, |value| rounded(value).to_string())
}

/// The value that [`number`] writes.
pub fn rounded(value: f64) -> f64 {
    // Adding zero turns -0 into 0.
    format!("{value:.5e}").parse().unwrap_or(value) + 0.0
}

fn mark_as_text(cell: String) -> String {
    if cell.starts_with(NEEDS_MARK) && cell.parse::<f64>().is_err() {
        format!("'{cell}")
    } else {
        cell
    }
}

pub(crate) fn rows<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>, Error> {
    let mut rows = Vec::new();
    read(path, |header, cells| {
        cells.deserialize(Some(header)).map(|row| rows.push(row))
    })?;
    Ok(rows)
}

/// Like [`rows`], for a file that some folders lack.
pub(crate) fn rows_if_there<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>, Error> {
    match path.exists() {
        true => rows(path),
        false => Ok(Vec::new()),
    }
}

/// Gives `each` the header and the cells of every row that can be read, and returns the first error.
pub(crate) fn read(
    path: &Path,
    mut each: impl FnMut(&csv::StringRecord, &csv::StringRecord) -> csv::Result<()>,
) -> Result<(), Error> {
    let text = crate::file::read_text(path)?;
    let unmarked = |record: &csv::StringRecord| {
        let cells = record.iter().map(|c| c.strip_prefix('\'').unwrap_or(c));
        let mut unmarked: csv::StringRecord = cells.collect();
        unmarked.set_position(record.position().cloned());
        unmarked
    };
    let mut read_all = || -> csv::Result<()> {
        let mut csv = csv::Reader::from_reader(text.as_bytes());
        let header = unmarked(csv.headers()?);
        let mut outcome = Ok(());
        for record in csv.records() {
            outcome = outcome.and(record.and_then(|record| each(&header, &unmarked(&record))));
        }
        outcome
    };
    read_all().map_err(|cause| Error::read(path, cause))
}
