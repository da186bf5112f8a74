//! What a reader must know before trusting the numbers.

use racs_results::{Safety, Status};

use super::anomaly;
use super::html::Html;
use super::part::Part;
use crate::columns::short;
use crate::figure::fault_spans;
use crate::results::{Run, group_by};

const MOST_RUNS_NAMED: usize = 3;
const MOST_RUNS_DRAWN: usize = 20;

/// The line at the top: whether the runs finished and were safe, and each violation in full.
pub(super) fn outcome(html: &mut Html, parts: &[Part]) {
    let runs = || parts.iter().flat_map(|part| &part.results.runs);
    let safety = |safety| runs().filter(|run| run.row.safety == safety).count();
    let status = |status| runs().filter(|run| run.row.status == status).count();
    let gaps = || parts.iter().map(|part| &part.results.gaps);
    let lost = gaps().map(|gaps| gaps.lost.len()).sum();
    let troubles = [
        (safety(Safety::Violated), "violated safety"),
        (status(Status::Failed), "failed"),
        (lost, "lost"),
        (status(Status::Stalled), "stalled"),
        (safety(Safety::Unknown), "could not be checked for safety"),
        (gaps().map(|gaps| gaps.pending.len()).sum(), "not yet run"),
    ];
    let (safe, all) = (safety(Safety::Ok), runs().count() + lost);
    let mut line = format!("{safe} of {all} runs passed the safety checks");
    for (count, what) in troubles.iter().filter(|(count, _)| *count > 0) {
        line += &format!("; {count} {what}");
    }
    let is_damaged = gaps().any(|gaps| !gaps.damage.is_empty());
    if is_damaged {
        line += ". The results are damaged: see the warnings";
    }
    let tag = match troubles.map(|(count, _)| count) {
        [0, 0, 0, 0, 0, 0] if !is_damaged => "p class=\"outcome\" data-tone=\"good\"",
        [0, 0, 0, ..] => "p class=\"outcome\" data-tone=\"mixed\"",
        _ => "p class=\"outcome\" data-tone=\"bad\"",
    };
    if let checked @ 1.. = runs()
        .filter_map(|run| run.row.checked_ops)
        .fold(0, u64::saturating_add)
    {
        line += &format!(". {} operations were checked", short(checked as f64));
    }
    html.element(tag, line + ".");
    expectations(html, parts);
    let violated = runs().filter_map(|run| Some((run, run.files.details.violation.as_ref()?)));
    for (number, (run, part)) in violated.enumerate() {
        html.element("pre data-tone=\"bad\"", format!("{}: {part}", run.row.run));
        if number < MOST_RUNS_DRAWN {
            draw_findings(html, run);
        }
    }
}

fn expectations(html: &mut Html, parts: &[Part]) {
    let all = Vec::from_iter(parts.iter().flat_map(|part| &part.results.expectations));
    let missed = Vec::from_iter(all.iter().filter(|one| !one.met));
    match (missed.len(), all.len()) {
        (_, 0) => {}
        (0, all) => {
            _ = html.element(
                "p class=\"outcome\" data-tone=\"good\"",
                format!("{all} of {all} expectations were met."),
            )
        }
        (some, all) => {
            let line =
                format!("Missed: {some} of {all} expectations. expectations.csv has them all.");
            html.element("p class=\"outcome\" data-tone=\"bad\"", line);
            let shown = missed.iter().take(MOST_RUNS_DRAWN);
            html.list(shown.map(|one| format!("{}: {}", one.run, one.miss)));
        }
    }
}

/// The first finding of each kind.
fn draw_findings(html: &mut Html, run: &Run) {
    let faults = fault_spans(&[run]);
    for alike in run.checked.iter().flat_map(|checked| checked.by_kind()) {
        let scene = anomaly::draw(&alike[0], &faults);
        html.markup("<figure>").drawing(&scene);
        html.element("figcaption", format!("{}: {}.", run.row.run, scene.title));
        html.markup("</figure>\n");
    }
}

pub(super) fn section(html: &mut Html, part: &Part) {
    let runs = &part.results.runs;
    let mut lines = part.results.gaps.sentences();
    lines.extend(shared(runs, warnings));
    if lines.is_empty() {
        lines.push("No warnings.".into());
    }
    lines.extend(shared(runs, |run| run.files.details.notes.clone()));
    let heaviest = runs.iter().map(|run| run.files.details.weight).max();
    lines.extend(heaviest.filter(|&weight| weight > 1).map(|weight| {
        format!("One simulated command stood for up to {weight}, in bytes, CPU and counts.")
    }));
    html.list(lines);
}

fn warnings(run: &Run) -> Vec<String> {
    let row = &run.row;
    let mut warnings = run.files.details.warnings.clone();
    if row.status != Status::Ok {
        warnings.push(format!("Status {}: {}", row.status, row.reason));
    } else if row.is_peak() && !row.reason.is_empty() {
        warnings.push(format!("The search's result is in doubt: {}", row.reason));
    }
    warnings
}

/// Each distinct sentence once, with the runs that it concerns unless that is all of them.
fn shared(runs: &[Run], sentences: fn(&Run) -> Vec<String>) -> Vec<String> {
    let pairs = (runs.iter()).flat_map(|run| sentences(run).into_iter().map(move |s| (s, run)));
    let line = |(sentence, pairs): (String, Vec<(String, &Run)>)| {
        let named = pairs.iter().take(MOST_RUNS_NAMED);
        let names = Vec::from_iter(named.map(|(_, run)| &run.row.run[..])).join(", ");
        match pairs.len().saturating_sub(MOST_RUNS_NAMED) {
            _ if pairs.len() == runs.len() => sentence,
            0 => format!("{sentence} ({names})"),
            more => format!("{sentence} ({names} and {more} more)"),
        }
    };
    let distinct = group_by(pairs, |(sentence, _)| sentence.clone());
    distinct.into_iter().map(line).collect()
}
