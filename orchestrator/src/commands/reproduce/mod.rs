//! `racs reproduce`.

mod built_in;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use clap::ValueHint;
use clap::builder::PossibleValuesParser;
use racs_analysis::Gaps;
use racs_plan::{Plan, Testbed};
use racs_process::{print, say};
use racs_results::{Folder, Safety};
use racs_runner::Quote;
use racs_runner::text::{plain, runs};

use self::built_in::{BuiltIn, EXPERIMENTS, Scope};
use super::check;
use super::source::{Changes, RunFlags};
use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// The figures to make [default: all; with --quick, the paper's five]
    #[arg(value_name = "FIGURE", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(EXPERIMENTS.map(|e| e.name)))]
    figures: Vec<String>,
    /// Fewer and shorter runs, for a first look
    #[arg(long)]
    quick: bool,
    /// Show the hosts, time and cost, and start nothing
    #[arg(long, conflicts_with = "resume")]
    dry_run: bool,
    /// A new or empty folder for the results [default: racs-results/paper, then paper-2 and so on]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    flags: RunFlags,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let plans = by_cluster(args.plans()?);
    if args.dry_run {
        return dry_run(
            &Vec::from_iter(plans.into_iter().map(|(_, plan)| plan)),
            args.flags.keep,
        );
    }
    let out = match args.out {
        Some(out) => out,
        None => racs_runner::default_folder("paper", args.flags.resume)?,
    };
    // The report that would be written here must not replace another.
    if Folder::is_at(&out) || (!args.flags.resume && is_filled(&out)) {
        return Err(BadInput(format!(
            "{} is not empty, and results are never overwritten; name another folder with --out, \
             or add --resume to finish a reproduction that is there",
            out.display()
        ))
        .into());
    }
    let placed = plans.iter().map(|(name, plan)| (plan, out.join(name)));
    let mut options = args.flags.begin()?;
    options.brief = true;
    let ran = racs_runner::run_all(placed, &options);
    if ran.as_ref().is_err_and(anyhow::Error::is::<BadInput>) {
        return ran;
    }
    // What has finished was paid for, so it gets its verdicts whatever stopped the rest.
    let concluded = folders(&out)
        .map_err(Into::into)
        .and_then(|folders| conclude(&out, &folders));
    ran.and_then(|exit| concluded.map(|()| exit))
}

/// Neighbours with the same settings share their instances, so that each kind is launched once.
fn by_cluster(mut plans: Vec<(&'static str, Plan)>) -> Vec<(&'static str, Plan)> {
    let first = plans[0].1.experiment.ec2.clone();
    plans.sort_by_key(|(_, plan)| plan.experiment.ec2 != first);
    plans
}

fn dry_run(plans: &[Plan], keep: bool) -> anyhow::Result<Exit> {
    if plans[0].experiment.testbed == Testbed::Ec2 {
        let quote = Quote::of(plans, keep);
        print(quote.to_string());
        quote.check_limit()?;
        return Ok(Exit::Done);
    }
    for plan in plans {
        let (name, runs) = (&plan.experiment.name, runs(plan.most_runs()));
        print(format!(
            "experiment  {name}: at most {runs}\n{}\ntime        {}\n",
            check::hosts(plan),
            check::time(plan)
        ));
        racs_runner::memory_warnings(plan).into_iter().for_each(say);
    }
    let runs = runs(plans.iter().map(Plan::most_runs).sum());
    print(format!("total       at most {runs}; nothing is rented"));
    Ok(Exit::Done)
}

fn is_filled(folder: &Path) -> bool {
    (folder.read_dir()).is_ok_and(|mut entries| entries.next().is_some())
}

/// The results folders that `racs reproduce` has written into `out`.
pub(super) fn folders(out: &Path) -> Result<Vec<Folder>, BadInput> {
    let paths = EXPERIMENTS.iter().map(|built_in| out.join(built_in.name));
    (paths.filter(|path| Folder::is_at(path)))
        .map(|path| Ok(Folder::open(path)?))
        .collect()
}

/// Writes the verdicts and the report on all the folders, and prints the verdicts.
pub(super) fn conclude(out: &Path, folders: &[Folder]) -> anyhow::Result<()> {
    if folders.is_empty() {
        return Ok(());
    }
    let (claims, report) = racs_analysis::paper_report(out, folders)?;
    if !claims.is_empty() {
        print(&claims);
    }
    for folder in folders {
        let (rows, gaps) = Gaps::survey(folder)?;
        let violated = rows.iter().filter(|row| row.safety == Safety::Violated);
        let violated = violated.map(|row| format!("{} violated safety.", row.run));
        for line in violated.chain(gaps.sentences()) {
            print(plain(&format!("{}: {line}", folder.manifest.name)));
        }
    }
    print(format!("Report: {}", report.display()));
    Ok(())
}

impl Args {
    fn plans(&self) -> Result<Vec<(&'static str, Plan)>, BadInput> {
        let mut plans = Vec::new();
        for built_in in &EXPERIMENTS {
            let named = |figure: &String| figure.eq_ignore_ascii_case(built_in.name);
            let wanted = match &self.figures[..] {
                [] => self.is_in_scope(built_in) && self.can_run(built_in),
                figures => figures.iter().any(named),
            };
            if wanted {
                let plan = built_in.plan(self.quick, self.changes.overrides())?;
                plans.push((built_in.name, plan));
            }
        }
        Ok(plans)
    }

    fn is_in_scope(&self, built_in: &BuiltIn) -> bool {
        let is_simulated = matches!(self.changes.overrides().testbed, None | Some(Testbed::Sim));
        match built_in.scope {
            Scope::Paper => true,
            Scope::Beyond => !self.quick,
            Scope::Simulated => !self.quick && is_simulated,
        }
    }

    /// Redis is no reason to fail a reproduction that did not ask for it by name.
    fn can_run(&self, built_in: &BuiltIn) -> bool {
        let here = matches!(
            self.changes.overrides().testbed,
            None | Some(Testbed::Sim | Testbed::Local)
        );
        let installed = racs_agent::find_program("redis-server", None).is_ok();
        let able = built_in.name != "redis" || !here || installed;
        if !able {
            say("The figure `redis` is left out, since redis-server is not installed.");
        }
        able
    }
}
