//! `racs run`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::ValueHint;
use racs_process::{print, say};
use racs_results::Folder;

use super::source::{RunFlags, Source};
use crate::exit::Exit;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// A new or empty folder for the results [default: racs-results/NAME, then NAME-2 and so on]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    #[command(flatten)]
    flags: RunFlags,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let plan = match args.flags.resume {
        true => args.source.plan_to_resume()?,
        false => args.source.plan()?,
    };
    let out = match args.out {
        Some(out) => out,
        None => racs_runner::default_folder(&plan.experiment.name, args.flags.resume)?,
    };
    let systems = BTreeSet::from_iter(plan.experiment.systems_in_use().map(|(name, _)| name));
    if !systems.is_empty() {
        let names = Vec::from_iter(systems).join(", ");
        say(format!(
            "This experiment runs the programs of {names}; `racs check` lists them."
        ));
    }
    let outcome = racs_runner::run(&plan, &out, &args.flags.begin()?)?;
    if !outcome.rows.is_empty() {
        print(racs_analysis::folder_table(&Folder::open(out)?)?);
    }
    Ok(outcome.exit)
}
