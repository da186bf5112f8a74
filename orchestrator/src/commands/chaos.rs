//! `racs chaos`.

use std::ops::{ControlFlow, Range};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use racs_consensus::{Spec, registry};
use racs_sim::chaos::{Failure, Rule, Subject};

use crate::exit::{BadInput, Exit};
use crate::{interrupt, output};

#[derive(clap::Args)]
pub struct Args {
    /// A protocol to test; may be given again [default: all]
    #[arg(long, value_name = "P", value_delimiter = ',', ignore_case = true, value_parser = protocols())]
    protocol: Vec<&'static Spec>,
    /// The seeds from A up to but not including B, or one seed
    #[arg(long, value_name = "A..B", default_value = "0..1000", value_parser = seeds)]
    seeds: Range<u64>,
    /// Take a rule out, to see that its absence is found
    #[arg(long, value_name = "RULE", ignore_case = true, value_parser = rules())]
    without: Option<Rule>,
    /// Give every seed disks and restarts, and not only half of them
    #[arg(long)]
    restarts: bool,
    /// Count the failures, and do not stop at a protocol's first
    #[arg(long)]
    keep_going: bool,
    /// Print all that happens in one seed
    #[arg(long)]
    trace: bool,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let subjects = args.subjects()?;
    if args.trace {
        return match (&subjects[..], args.seeds.end - args.seeds.start) {
            (&[subject], 1) => trace(subject, args.seeds.start),
            _ => {
                let text = "--trace shows one run: name one protocol and one seed, \
                    as in `--protocol racs --seeds 17`";
                Err(BadInput(text.into()).into())
            }
        };
    }
    interrupt::catch()?;
    let mut exit = Exit::Done;
    for subject in subjects {
        exit = exit.worse(hunt(subject, &args)?);
        if interrupt::happened() {
            return Ok(exit.worse(Exit::Interrupted));
        }
    }
    Ok(exit)
}

impl Args {
    fn subjects(&self) -> Result<Vec<Subject>, BadInput> {
        let has_rule = |spec: &&Spec| self.without.is_none_or(|rule| rule.concerns(spec));
        let all: Vec<_> = registry::all().filter(has_rule).collect();
        if let Some(spec) = self.protocol.iter().find(|spec| !has_rule(spec)) {
            let names: Vec<_> = all.iter().map(|spec| spec.name).collect();
            return Err(BadInput(format!(
                "{} has no such rule to take out: use --protocol {}",
                spec.name,
                names.join(" or ")
            )));
        }
        let specs = match self.protocol.is_empty() {
            true => &all,
            false => &self.protocol,
        };
        let subject = |&spec| Subject {
            spec,
            without: self.without,
            restarts: self.restarts,
        };
        Ok(specs.iter().map(subject).collect())
    }
}

fn hunt(subject: Subject, args: &Args) -> anyhow::Result<Exit> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} seeds, {eta} left")?;
    let bar = ProgressBar::new(args.seeds.end - args.seeds.start)
        .with_style(style)
        .with_message(subject.spec.name);
    let tally = subject.hunt(args.seeds.clone(), args.keep_going, |so_far| {
        bar.set_position(so_far.seeds.end - so_far.seeds.start);
        match interrupt::happened() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    });
    bar.finish_and_clear();
    output::print(tally.to_string())?;
    if let Some(explanation) = tally.explain() {
        output::print(format!("\n{explanation}"))?;
    }
    Ok(match (tally.violated, tally.failed) {
        (true, _) => Exit::Violation,
        (false, 0) => Exit::Done,
        (false, _) => Exit::Failed,
    })
}

fn trace(subject: Subject, seed: u64) -> anyhow::Result<Exit> {
    let outcome = subject.trial(seed, true);
    let verdict = (outcome.failure.as_ref()).map_or("passes".into(), Failure::to_string);
    let (scenario, trace) = (outcome.scenario, outcome.trace.join("\n"));
    output::print(format!("{scenario}\n\n{trace}\n\nSeed {seed} {verdict}"))?;
    Ok(match outcome.failure {
        None => Exit::Done,
        Some(Failure::Unsafe(_)) => Exit::Violation,
        Some(_) => Exit::Failed,
    })
}

fn protocols() -> impl TypedValueParser<Value = &'static Spec> {
    PossibleValuesParser::new(registry::all().map(|spec| spec.name))
        .try_map(|name| registry::find(&name).ok_or("no such protocol"))
}

fn rules() -> impl TypedValueParser<Value = Rule> {
    PossibleValuesParser::new(Rule::all().map(Rule::name)).try_map(|name| {
        let found = Rule::all().find(|rule| rule.name().eq_ignore_ascii_case(&name));
        found.ok_or("no such rule")
    })
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let number = |digits: &str| {
        let number = digits.trim().replace('_', "").parse::<u64>().ok();
        (number.filter(|&number| number < u64::MAX))
            .ok_or("write whole numbers, as in `0..10000` or `17`")
    };
    let range = match text.split_once("..") {
        Some((first, end)) => number(first)?..number(end)?,
        None => number(text).map(|seed| seed..seed + 1)?,
    };
    match range.is_empty() {
        true => Err("the range is empty: its end is not included, and must be above its start"),
        false => Ok(range),
    }
}
