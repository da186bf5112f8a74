//! `racs report`.

use std::path::{Path, PathBuf};

use clap::ValueHint;
use racs_plan::{Overrides, Plan};
use racs_process::print;
use racs_results::Folder;

use super::reproduce;
use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// A folder that `racs run` or `racs reproduce` wrote
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// Draw the `figures:` block of this experiment file, in place of the one that the results have
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    figures: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut folders = open(&args.folder)?;
    let reproduction = folders[0].path() != args.folder;
    if let Some(file) = &args.figures {
        if reproduction {
            let message = "--figures needs the folder of one experiment; name one inside this one";
            return Err(BadInput(message.into()).into());
        }
        let plan = Plan::load(file, &Overrides::default()).map_err(|e| BadInput(e.to_string()))?;
        folders[0].manifest.figures = plan.experiment.figures;
    }
    for folder in &folders {
        let report = racs_analysis::report(folder).map_err(|error| match error {
            racs_results::Error::Write { .. } => anyhow::Error::from(error),
            unreadable => BadInput::from(unreadable).into(),
        })?;
        if !reproduction {
            print(racs_analysis::folder_table(folder)?);
            print(format!("Report: {}", report.display()));
        }
    }
    if reproduction {
        reproduce::conclude(&args.folder, &folders)?;
    }
    Ok(Exit::Done)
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
