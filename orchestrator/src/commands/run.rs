//! `racs run`.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::ValueHint;
use racs_plan::units::Period;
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
    /// Make only the runs that the folder lacks, after protocols, rates or repeats were added
    #[arg(long)]
    extend: bool,
    /// On `sim`: keep every message of this stretch of the window, as in `5s..6s`
    #[arg(long, value_name = "FROM..TO", value_parser = stretch)]
    trace: Option<Range<Duration>>,
    #[command(flatten)]
    flags: RunFlags,
}

fn stretch(text: &str) -> anyhow::Result<Range<Duration>> {
    let (from, until) = text
        .split_once("..")
        .context("write two times, as in `5s..6s`")?;
    Ok(from.parse::<Period>()?.0..until.parse::<Period>()?.0)
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let goes_on = args.flags.resume || args.extend;
    let plan = match goes_on {
        true => args.source.plan_to_resume()?,
        false => args.source.plan()?,
    };
    let out = match args.out {
        Some(out) => out,
        None => racs_runner::default_folder(&plan.experiment.name, goes_on)?,
    };
    let systems = BTreeSet::from_iter(plan.experiment.systems_in_use().map(|(name, _)| name));
    if !systems.is_empty() {
        let names = Vec::from_iter(systems).join(", ");
        say(format!(
            "This experiment runs the programs of {names}; `racs check` lists them."
        ));
    }
    let mut options = args.flags.begin()?;
    (options.extend, options.trace) = (args.extend, args.trace);
    let outcome = racs_runner::run(&plan, &out, &options)?;
    if !outcome.rows.is_empty() {
        print(racs_analysis::folder_table(&Folder::open(out)?)?);
    }
    Ok(outcome.exit)
}
