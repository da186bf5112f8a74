//! `racs compare`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::ValueHint;
use racs_analysis::Gaps;
use racs_plan::{Overrides, Plan};
use racs_process::print;
use racs_results::{Folder, Row, Safety};
use racs_runner::text::plain;
use serde_json::json;

use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// The results to hold the new ones against
    #[arg(value_hint = ValueHint::DirPath)]
    baseline: PathBuf,
    /// The new results
    #[arg(value_hint = ValueHint::DirPath)]
    new: PathBuf,
    /// How much worse a figure may be, as in `10%` or `0.1`
    #[arg(long, default_value = "10%", value_parser = tolerance)]
    tolerance: f64,
    /// Print the comparison as JSON, for a program to read
    #[arg(long)]
    json: bool,
}

/// Unlike a share, this may pass 100%: a latency can double.
fn tolerance(text: &str) -> Result<f64, &'static str> {
    let (digits, whole, most) = match text.trim().strip_suffix('%') {
        Some(digits) => (digits, 100.0, 1e6),
        // A bare 10 is more likely meant as 10% than as 1000%.
        None => (text, 1.0, 1.0),
    };
    match digits.trim().parse::<f64>() {
        Ok(number) if (0.0..=most).contains(&number) => Ok(number / whole),
        _ => Err("write a percentage such as 10%, or a share from 0 to 1"),
    }
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let folders = [
        super::report::open(&args.baseline)?,
        super::report::open(&args.new)?,
    ];
    let baseline = Side::read(&args.baseline, &folders[0])?;
    let new = Side::read(&args.new, &folders[1])?;
    let differences = differences(&folders[0], &folders[1]);
    if !differences.is_empty() && !args.json {
        print(plain(&format!(
            "The settings differ:\n  {}",
            differences.join("\n  ")
        )));
    }
    let comparison = racs_analysis::compare_rows(&baseline.rows, &new.rows, args.tolerance);
    let are_whole = baseline.is_whole && new.is_whole;
    if comparison.shared == 0 && are_whole {
        let message = "the two results have no run with the same settings; compare results of one \
            experiment, changed with --set if need be";
        return Err(BadInput(message.into()).into());
    }
    let exit = if new.rows.iter().any(|row| row.safety == Safety::Violated) {
        Exit::Violation
    } else if comparison.regressions.is_empty() && are_whole {
        Exit::Done
    } else {
        Exit::Failed
    };
    if args.json {
        let mut json = comparison.to_json();
        json["passed"] = (exit == Exit::Done).into();
        json["tolerance"] = args.tolerance.into();
        json["transports"] = json!({"baseline": baseline.transports, "new": new.transports});
        json["differences"] = differences.into();
        json["gaps"] = [baseline.gaps, new.gaps].concat().into();
        print(format!("{json:#}"));
        return Ok(exit);
    }
    if baseline.transports != new.transports {
        let [before, after] =
            [&baseline, &new].map(|side| Vec::from_iter(side.transports.clone()).join(", "));
        print(format!("The transports differ: {before} → {after}"));
    }
    print(&comparison);
    for line in baseline.gaps.iter().chain(&new.gaps) {
        print(plain(line));
    }
    if !are_whole {
        print("The comparison fails, since runs are missing or a summary is damaged.");
    }
    Ok(exit)
}

/// One of the two results.
#[derive(Default)]
pub(super) struct Side {
    /// Those of a reproduction are told apart by their figure.
    pub rows: Vec<Row>,
    transports: BTreeSet<String>,
    pub gaps: Vec<String>,
    is_whole: bool,
}

impl Side {
    pub fn read(path: &Path, folders: &[Folder]) -> Result<Self, BadInput> {
        let mut side = Self {
            is_whole: true,
            ..Self::default()
        };
        for folder in folders {
            let (rows, gaps) = Gaps::survey(folder)?;
            side.is_whole &= gaps.summary_is_whole();
            let placed = |line| format!("{}: {line}", folder.path().display());
            side.gaps.extend(gaps.sentences().into_iter().map(placed));
            let summaries = Vec::from_iter(rows.iter().map(|row| row.summary.clone()));
            (side.transports).insert(racs_analysis::transports(folder, &summaries));
            let figure = ("figure".to_owned(), folder.manifest.name.clone());
            for mut row in rows {
                (row.swept).extend((folder.path() != path).then(|| figure.clone()));
                side.rows.push(row);
            }
        }
        Ok(side)
    }
}

/// The settings that differ between two experiments, or between those of one name in two
/// reproductions. Runs are paired whatever these are, so a reader must be told.
fn differences(baseline: &[Folder], new: &[Folder]) -> Vec<String> {
    let experiment = |folder: &Folder| {
        let text = folder.experiment().ok()?;
        let plan = Plan::parse("experiment.yaml", &text, &Overrides::default());
        let mut experiment = plan.ok()?.experiment;
        (experiment.name, experiment.figures) = Default::default();
        Some(experiment)
    };
    let is_alone = baseline.len() == 1 && new.len() == 1;
    let mut lines = Vec::new();
    for (old, new) in baseline
        .iter()
        .flat_map(|old| new.iter().map(move |new| (old, new)))
    {
        let prefix = match &old.manifest.name {
            _ if is_alone => String::new(),
            name if *name == new.manifest.name => format!("{name}: "),
            _ => continue,
        };
        let found = match experiment(old).zip(experiment(new)) {
            Some((old, new)) => old.differences(&new),
            None if old.experiment().ok() == new.experiment().ok() => Vec::new(),
            None => vec!["experiment.yaml differs, and this racs cannot read both".into()],
        };
        lines.extend(found.iter().map(|line| format!("{prefix}{line}")));
    }
    lines
}
