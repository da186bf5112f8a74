//! `racs run`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::ValueHint;
use racs_results::Folder;

use super::source::Source;
use crate::exit::Exit;
use crate::{output, runner};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// A new or empty folder for the results [default: racs-results/NAME, then NAME-2 and so on]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    #[command(flatten)]
    options: runner::Options,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let plan = args.source.plan()?;
    let out = match args.out {
        Some(out) => out,
        None => runner::default_folder(&plan.experiment.name, args.options.resume)?,
    };
    let systems = BTreeSet::from_iter(plan.experiment.systems_in_use().map(|(name, _)| name));
    if !systems.is_empty() {
        let names = Vec::from_iter(systems).join(", ");
        eprintln!("This experiment runs the programs of {names}; `racs check` lists them.");
    }
    let exit = runner::run(&[(plan, out.clone())], &args.options)?;
    // An experiment that is interrupted before its first run leaves no folder.
    if exit == Exit::Interrupted && !out.join("summary.csv").exists() {
        return Ok(exit);
    }
    let rows = Folder::open(out)?.summary()?;
    if !rows.is_empty() {
        output::print(racs_analysis::table(&rows))?;
    }
    Ok(exit)
}
