//! `report.html`.

use std::path::PathBuf;

use racs_results::{Error, Folder, write_file};

/// Writes the report of a results folder, and returns its path.
pub fn report(folder: &Folder) -> Result<PathBuf, Error> {
    let path = folder.path().join("report.html");
    let text = crate::table(&folder.summary()?);
    let text = text.replace('&', "&amp;").replace('<', "&lt;");
    write_file(&path, format!("<!doctype html><pre>{text}</pre>\n"))?;
    Ok(path)
}
