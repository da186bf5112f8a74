//! `racs check`.

use std::collections::BTreeMap;
use std::fmt::Write;

use racs_plan::ec2::Estimate;
use racs_plan::units::{Period, Rate};
use racs_plan::{Experiment, Plan, Run, Testbed};
use racs_process::{print, say};
use racs_runner::text::{plain, roughly};

use super::source::Source;
use crate::exit::{BadInput, Exit};

const RUNS_LISTED: usize = 40;
const PROGRAMS_WARNING: &str =
    "this file runs programs with your rights: read it as you would a script";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: Source,
    /// Print the experiment with every setting resolved, as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let plan = args.source.plan()?;
    print(match args.json {
        true => format!("{:#}", plan.experiment.to_json()),
        false => describe(&plan)?,
    });
    racs_runner::memory_warnings(&plan)
        .into_iter()
        .for_each(say);
    // The file may be one that is yet to be built, so the experiment is not wrong.
    if let Err(missing) = racs_runner::check_files(&plan.experiment) {
        say(format!(
            "warning: {}; `racs run` would refuse that",
            plain(&missing.0)
        ));
    }
    if plan.experiment.testbed == Testbed::Ec2 {
        Estimate::of(&plan, false).check_limit().map_err(BadInput)?;
    }
    Ok(Exit::Done)
}

fn describe(plan: &Plan) -> anyhow::Result<String> {
    let experiment = &plan.experiment;
    let mut text = String::new();
    writeln!(text, "experiment  {}", plain(&experiment.name))?;
    writeln!(text, "testbed     {}", experiment.testbed)?;
    writeln!(text, "{}", hosts(plan))?;
    text += &programs(&plan.experiment);
    writeln!(text, "time        {}", time(plan))?;
    match plan.most_runs() {
        runs if runs == plan.runs.len() => writeln!(text, "runs        {runs}")?,
        runs => writeln!(text, "runs        at most {runs}")?,
    }
    let listed = &plan.runs[..plan.runs.len().min(RUNS_LISTED)];
    let width = listed.iter().map(|run| run.name.len()).max().unwrap_or(0);
    for run in listed {
        writeln!(text, "  {:width$}  {}", run.name, settings(experiment, run))?;
    }
    if plan.runs.len() > listed.len() {
        writeln!(text, "  and {} more", plan.runs.len() - listed.len())?;
    }
    Ok(text)
}

/// What a reader must see before running a file from someone else. Empty if it runs only racs.
fn programs(experiment: &Experiment) -> String {
    let mut lines = Vec::new();
    for (name, system) in experiment.systems_in_use() {
        let commands = (system.commands()).map(|(key, words)| (key, quoted(words.iter())));
        let pairs = |map: &BTreeMap<String, String>| {
            quoted(map.iter().map(|(name, value)| format!("{name}={value}")))
        };
        let others = [
            ("peer", quoted([&system.peer].iter())),
            (
                "separator",
                quoted([&system.separator].iter().filter(|text| **text != ",")),
            ),
            ("env", pairs(&system.env)),
            ("vars", pairs(&system.vars)),
            (
                "files",
                quoted(system.files.iter().map(|path| path.to_string_lossy())),
            ),
            ("configs", pairs(&system.configs)),
        ];
        let all = commands.chain(others).filter(|(_, text)| !text.is_empty());
        for line in all.map(|(key, text)| plain(&format!("  {name}.{key}: {text}"))) {
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
    }
    match lines.is_empty() {
        true => String::new(),
        false => format!("programs    {PROGRAMS_WARNING}\n{}\n", lines.join("\n")),
    }
}

/// Shows where each word ends, without burying placeholders in quotes.
fn quoted(words: impl Iterator<Item = impl AsRef<str>>) -> String {
    let quote = |word: &str| match word.is_empty() || word.contains([' ', '"', '\t', '\n']) {
        true => format!("{word:?}"),
        false => word.to_owned(),
    };
    Vec::from_iter(words.map(|word| quote(word.as_ref()))).join(" ")
}

pub(super) fn hosts(plan: &Plan) -> String {
    let replicas = plan.runs.iter().map(|run| run.replicas).max().unwrap_or(0);
    let nodes = format!("{replicas} replicas and {replicas} clients");
    let hosts = match plan.experiment.testbed {
        Testbed::Local => format!("this machine, for {nodes}"),
        Testbed::Sim => format!("none: {nodes} are simulated"),
        Testbed::Ssh => {
            let ssh = &plan.experiment.ssh;
            let hosts = ssh.hosts.len() + ssh.clients.len();
            format!("{hosts} over ssh, for {nodes}")
        }
        Testbed::Ec2 => return Estimate::of(plan, false).to_string(),
    };
    format!("hosts       {hosts}")
}

pub(super) fn time(plan: &Plan) -> String {
    let loaded = |run: &Run| (run.warmup + run.duration) * run.most_runs();
    let usual = roughly(plan.runs.iter().map(loaded).sum());
    match plan.experiment.testbed {
        Testbed::Sim => format!("{usual} of simulated load"),
        _ => format!(
            "about {usual}, or {} if every drain is used up",
            roughly(plan.longest())
        ),
    }
}

fn settings(experiment: &Experiment, run: &Run) -> String {
    let load = match run.saturate {
        Some(_) => format!("a search from {} cmd/s", Rate(run.rate)),
        None if run.rate == 0.0 => "a closed loop".into(),
        None => format!("{} cmd/s", Rate(run.rate)),
    };
    let mut parts = vec![format!("{load} for {}", Period(run.duration))];
    let kinds = Vec::from_iter(experiment.faults(run).iter().map(|fault| fault.kind.name()));
    if !kinds.is_empty() {
        parts.push(format!("faults: {}", kinds.join(" ")));
    }
    parts.extend((run.swept.iter()).map(|(path, value)| format!("{path}: {value}")));
    plain(&parts.join(", "))
}
