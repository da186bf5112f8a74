//! `racs report`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::ValueHint;
use racs_plan::Figures;
use racs_process::print;
use racs_results::Folder;

use super::reproduce;
use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// A folder that `racs run` or `racs reproduce` wrote, or several of `racs run`
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    folders: Vec<PathBuf>,
    /// Draw the folders together into this new one, with a `source` column
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    /// Draw the `figures:` block of this file, in place of the one that the results have
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    figures: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut folders = Vec::new();
    for path in &args.folders {
        folders.extend(open(path)?);
    }
    let reproduction = args.out.is_none() && folders[0].path() != args.folders[0];
    match &args.out {
        Some(out) => check_together(out, &folders)?,
        None if args.folders.len() > 1 => {
            let message = "several folders are drawn into a new one: name it with --out";
            return Err(BadInput(message.into()).into());
        }
        None => {}
    }
    if let Some(file) = &args.figures {
        if reproduction {
            let message = "--figures needs the folder of one experiment; name one inside this one";
            return Err(BadInput(message.into()).into());
        }
        let rows = Vec::from_iter(folders.iter().flat_map(|folder| folder.survey().rows));
        let asked = Figures::load(file, &rows).map_err(|error| BadInput(error.to_string()))?;
        for Folder { manifest, .. } in &mut folders {
            (manifest.figures, manifest.looks) = (asked.figures.clone(), asked.looks.clone());
        }
    }
    if let Some(out) = &args.out {
        let report = racs_analysis::combined_report(out, &folders).map_err(classify)?;
        print(format!("Report: {}", report.display()));
        return Ok(Exit::Done);
    }
    for folder in &folders {
        let report = racs_analysis::report(folder).map_err(classify)?;
        if !reproduction {
            print(racs_analysis::folder_table(folder)?);
            print(format!("Report: {}", report.display()));
        }
    }
    if reproduction {
        reproduce::conclude(&args.folders[0], &folders)?;
    }
    Ok(Exit::Done)
}

fn classify(error: racs_results::Error) -> anyhow::Error {
    match error {
        racs_results::Error::Write { .. } => error.into(),
        unreadable => BadInput::from(unreadable).into(),
    }
}

/// Only an earlier drawing of several folders is overwritten.
fn check_together(out: &Path, folders: &[Folder]) -> Result<(), BadInput> {
    let is_free = out
        .read_dir()
        .map_or(!out.exists(), |mut files| files.next().is_none());
    if !is_free && (Folder::is_at(out) || !out.join("sources.csv").exists()) {
        let out = out.display();
        return Err(BadInput(format!(
            "{out} holds other files; name a new or empty folder with --out"
        )));
    }
    let mut seen = BTreeSet::new();
    match (folders.iter()).find(|folder| !seen.insert(folder.path().canonicalize().ok())) {
        Some(twice) => Err(BadInput(format!(
            "{} is named twice; name it once",
            twice.path().display()
        ))),
        None => Ok(()),
    }
}

/// One results folder, or those of a reproduction. Never none.
pub(super) fn open(path: &Path) -> Result<Vec<Folder>, BadInput> {
    match Folder::open(path) {
        Ok(folder) => Ok(vec![folder]),
        Err(error @ racs_results::Error::NotResults(_)) => {
            let folders = reproduce::folders(path)?;
            (!folders.is_empty()).then_some(folders).ok_or(error.into())
        }
        Err(error) => Err(error.into()),
    }
}
