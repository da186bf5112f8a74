//! `racs reproduce`.

use std::path::{Path, PathBuf};

use clap::ValueHint;
use clap::builder::PossibleValuesParser;
use racs_plan::units::Bandwidth;
use racs_plan::{Overrides, Plan, Testbed};
use racs_process::{print, say};
use racs_results::Folder;

use super::source::{Changes, RunFlags};
use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// The figures to make [default: all; with --quick, the paper's five]
    #[arg(value_name = "FIGURE", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(EXPERIMENTS.map(|e| e.name)))]
    figures: Vec<String>,
    /// One repeat, short windows and coarse searches, for a first look
    #[arg(long)]
    quick: bool,
    /// A new or empty folder for the results [default: racs-results/paper, then paper-2 and so on]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    out: Option<PathBuf>,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    flags: RunFlags,
}

/// A file of `experiments/paper`. The link `paper` brings that folder into this package.
struct BuiltIn {
    name: &'static str,
    yaml: &'static str,
    /// What `--quick` sets, besides one repeat.
    quick: &'static [&'static str],
}

macro_rules! built_in {
    ($name:literal, $quick:expr) => {
        BuiltIn {
            name: $name,
            yaml: include_str!(concat!("../../paper/", $name, ".yaml")),
            quick: $quick,
        }
    };
}

const QUICK_CALM: &[&str] = &["warmup=4s", "duration=1s", "drain=700ms"];
/// How many of [`EXPERIMENTS`] are the paper's own figures.
const IN_THE_PAPER: usize = 5;
const EXPERIMENTS: [BuiltIn; 9] = [
    built_in!("hangover", &["duration=25s", "drain=7s"]),
    built_in!(
        "adversarial",
        &[
            "warmup=2s",
            "duration=6s",
            "drain=4s",
            "sweep.faults.0.epoch=[500ms]"
        ]
    ),
    built_in!("wan", QUICK_CALM),
    built_in!("payload", QUICK_CALM),
    built_in!("lan", &["duration=500ms"]),
    built_in!("timeouts", &["warmup=2s", "duration=6s", "drain=3s"]),
    built_in!("recovery", &[]),
    built_in!("leader", QUICK_CALM),
    built_in!("redis", &[]),
];

/// On one machine, links this slow are the limit long before the shared CPU is. TCP fills
/// them within a second.
const LOCAL_SEARCH: [&str; 3] = [
    "network.bandwidth=20Mbit",
    "workload.saturate.from=10k",
    "warmup=1s",
];

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let mut plans = args.plans()?;
    // Neighbours with the same settings share their instances, so that each kind is launched once.
    let first = plans[0].1.experiment.ec2.clone();
    plans.sort_by_key(|(_, plan)| plan.experiment.ec2 != first);
    let out = match args.out {
        Some(out) => out,
        None => racs_runner::default_folder("paper", args.flags.resume)?,
    };
    // The report that would be written here must not replace another.
    if out.join("manifest.json").exists() || (!args.flags.resume && is_filled(&out)) {
        return Err(BadInput(format!(
            "{} is not empty, and results are never overwritten; name another folder with --out, \
             or add --resume to finish a reproduction that is there",
            out.display()
        ))
        .into());
    }
    let placed = plans.iter().map(|(name, plan)| (plan, out.join(name)));
    let exit = racs_runner::run_all(placed, &args.flags.begin()?)?;
    conclude(&out, &folders(&out)?)?;
    Ok(exit)
}

fn is_filled(folder: &Path) -> bool {
    (folder.read_dir()).is_ok_and(|mut entries| entries.next().is_some())
}

/// The results folders that `racs reproduce` has written into `out`.
pub(super) fn folders(out: &Path) -> Result<Vec<Folder>, BadInput> {
    let paths = EXPERIMENTS.iter().map(|built_in| out.join(built_in.name));
    (paths.filter(|path| path.join("manifest.json").exists()))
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
    print(format!("Report: {}", report.display()));
    Ok(())
}

impl Args {
    fn plans(&self) -> Result<Vec<(&'static str, Plan)>, BadInput> {
        let mut plans = Vec::new();
        for (index, built_in) in EXPERIMENTS.iter().enumerate() {
            let named = |figure: &String| figure.eq_ignore_ascii_case(built_in.name);
            let wanted = match &self.figures[..] {
                [] => (index < IN_THE_PAPER || !self.quick) && self.can_run(built_in),
                figures => figures.iter().any(named),
            };
            if wanted {
                plans.push((built_in.name, self.plan(built_in)?));
            }
        }
        Ok(plans)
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

    fn plan(&self, built_in: &BuiltIn) -> Result<Plan, BadInput> {
        let parse = |overrides: &Overrides| {
            let plan = Plan::parse(&format!("{}.yaml", built_in.name), built_in.yaml, overrides);
            plan.map_err(|error| BadInput(error.to_string()))
        };
        let written = parse(&Overrides::default())?;
        let asked = self.changes.overrides();
        // An experiment that the simulator cannot run names another testbed.
        let testbed = (asked.testbed.filter(|&testbed| testbed != Testbed::Sim))
            .unwrap_or(written.experiment.testbed);
        let searches = written.runs[0].saturate.is_some();

        let mut set = Vec::new();
        if self.quick {
            set.push("repeats=1");
            set.extend(built_in.quick);
            set.extend(match testbed {
                _ if !searches => &[][..],
                Testbed::Sim => &["workload.saturate={from: 140k, max_runs: 6}"],
                Testbed::Local => &["workload.saturate.max_runs=4"],
                _ => &["workload.saturate.max_runs=6"],
            });
        }
        match testbed {
            Testbed::Sim => {}
            Testbed::Local if searches => set.extend(LOCAL_SEARCH),
            // Real links have their own capacity.
            _ => set.push("network.bandwidth="),
        }
        let mut plan = parse(&Overrides {
            testbed: Some(testbed),
            set: set.into_iter().map(String::from).chain(asked.set).collect(),
        })?;
        if plan.experiment.name != built_in.name {
            return Err(BadInput("the paper's experiments keep their names".into()));
        }
        let note = self.note(&plan);
        for figure in &mut plan.experiment.figures {
            figure.note.clone_from(&note);
        }
        Ok(plan)
    }

    /// What each figure must say about how it was made.
    fn note(&self, plan: &Plan) -> Option<String> {
        let cap = plan.runs[0].topology.bandwidth.map(Bandwidth);
        let cap = cap.map(|cap| match plan.experiment.testbed {
            Testbed::Local => format!(
                "Each host is capped at {cap}/s, so that links and not the shared CPU are the limit."
            ),
            _ => format!("Each host can send {cap}/s."),
        });
        let quick = self
            .quick
            .then(|| "A quick look: short windows and coarse searches.".into());
        let sentences: Vec<_> = cap.into_iter().chain(quick).collect();
        (!sentences.is_empty()).then(|| sentences.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }

    fn plans(line: &str) -> Vec<(&'static str, Plan)> {
        let line = format!("reproduce {line}");
        let args = Line::parse_from(line.split_whitespace()).args;
        args.plans().unwrap()
    }

    #[test]
    fn every_experiment_is_valid_on_every_testbed() {
        let all = EXPERIMENTS.map(|built_in| built_in.name).join(" ");
        let hosts = Vec::from_iter((0..22).map(|host| format!("host{host}"))).join(",");
        for testbed in [
            "sim",
            "local",
            "ec2",
            &format!("ssh --set ssh.hosts=[{hosts}]"),
        ] {
            for quick in ["", "--quick"] {
                let plans = plans(&format!("{all} {quick} --testbed {testbed}"));
                assert_eq!(plans.len(), EXPERIMENTS.len());
            }
        }
    }

    #[test]
    fn a_figure_says_when_local_caps_the_links() {
        let (_, plan) = &plans("WAN --testbed local --set network.bandwidth=5Mbit")[0];
        let note = plan.experiment.figures[0].note.as_deref().unwrap();
        assert!(note.contains("capped at 5Mbit/s"), "{note}");
    }
}
