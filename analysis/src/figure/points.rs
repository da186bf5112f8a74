//! The points of each kind of panel.

use std::collections::{BTreeMap, BTreeSet};

use racs_results::figure::Kind;
use racs_results::run::Moment;
use racs_results::{BUCKET_NS, FaultAction, Latencies};

use super::select::Group;
use crate::chart::{Datum, Panel, Span, protocol_name};
use crate::columns::{self, quantity, short};
use crate::results::{Run, group_by, outcome_value, outcomes, setting, spread};

/// A real testbed applies the parts of one fault moments apart. Shorter spans are those moments.
const SHORTEST_SPAN_S: f64 = 0.02;

/// A throughput this close to the highest is at saturation.
const SATURATED: f64 = 0.97;

/// The median of the repeats' values, with their range.
fn datum(x: f64, values: impl Iterator<Item = f64>) -> Option<Datum> {
    let values: Vec<_> = values.collect();
    let runs = values.len();
    let [low, y, high] = spread(values)?;
    Some(Datum {
        x,
        y,
        low,
        high,
        runs,
        aside: false,
    })
}

/// A point for each offered rate, in their order.
///
/// Repeats of a search try different rates, and a line through them all would zigzag. It follows
/// the repeat with the median peak. Along the throughput it ends at saturation, where it would
/// double back.
pub(super) fn along_load(runs: &[&Run], x: &str, y: &str) -> Vec<Datum> {
    let mut peaks = outcomes(runs.iter().copied());
    peaks.retain(|run| run.row.is_probe());
    peaks.sort_by(|a, b| a.row.rate.total_cmp(&b.row.rate));
    let typical = peaks.get(peaks.len() / 2).map(|run| run.row.repeat);
    let mut rates = group_by(runs, |run| columns::load(&run.row).to_bits());
    rates.sort_by_key(|&(rate, _)| rate);
    let point = |(_, repeats): &(u64, Vec<&&Run>)| {
        let values = |column| (repeats.iter()).filter_map(move |r| columns::value(&r.row, column));
        let aside = typical.is_some_and(|own| repeats.iter().all(|run| run.row.repeat != own));
        let overloads = |run: &&&Run| run.row.saturation == "overloaded";
        let mut own = repeats.iter().filter(|run| Some(run.row.repeat) == typical);
        let aside = aside || (x == "throughput" && own.any(overloads));
        datum(spread(values(x))?[1], values(y)).map(|point| Datum { aside, ..point })
    };
    let mut points = Vec::from_iter(rates.iter().filter_map(point));
    if x == "throughput" && typical.is_none() {
        let highest = points.iter().fold(0.0, |most, point| point.x.max(most));
        let rising = points
            .iter()
            .take_while(|point| point.x < SATURATED * highest)
            .count();
        (points.iter_mut().skip(rising + 1)).for_each(|point| point.aside = true);
    }
    points
}

/// Gives the panel categories if it has bars, or if its x values are not quantities of one unit.
pub(super) fn choose_categories(panel: &mut Panel, groups: &[Group]) {
    let x = panel.x.column.clone().unwrap_or_default();
    let runs = || groups.iter().flat_map(|group| &group.runs);
    let units = runs().map(|run| quantity(&run.row.cell(&x)).map(|(_, unit)| unit));
    match Vec::from_iter(BTreeSet::from_iter(units))[..] {
        [Some(unit)] if panel.kind == Kind::Curve => {
            if !unit.is_empty() && panel.x.label == panel.x.column {
                panel.x.label = Some(format!("{x} ({unit})"));
            }
        }
        _ => {
            let names = group_by(runs(), |run| category(run, &x)).into_iter();
            panel.categories = names.map(|(name, _)| name).collect();
        }
    }
}

fn category(run: &Run, x: &str) -> String {
    match x {
        "protocol" => protocol_name(&run.row.protocol).into(),
        "rate" if run.row.is_probe() => "saturation".into(),
        "rate" if run.row.is_closed_loop() => format!("closed loop of {}", columns::load(&run.row)),
        "rate" => short(run.row.rate),
        _ => setting(&run.row, x),
    }
}

/// A point for each value of `x`, which is a number or one of the `categories`.
pub(super) fn by_setting(runs: &[&Run], x: &str, y: &str, categories: &[String]) -> Vec<Datum> {
    let place = |run: &Run| match categories {
        [] => outcome_value(&run.row, x),
        _ => {
            let name = category(run, x);
            Some(categories.iter().position(|other| *other == name)? as f64)
        }
    };
    let point = |(place, repeats): (Option<u64>, Vec<&&Run>)| {
        let values = repeats.iter().filter_map(|run| outcome_value(&run.row, y));
        datum(f64::from_bits(place?), values).filter(|point| point.x.is_finite())
    };
    let places = group_by(runs, |run| place(run).map(f64::to_bits));
    let mut points: Vec<_> = places.into_iter().filter_map(point).collect();
    points.sort_by(|a, b| a.x.total_cmp(&b.x));
    points
}

/// One column of the run's timeline, over the measured window. Counts become rates. Each point
/// stands for `bin` rows.
pub(super) fn timeline(run: &Run, y: &str, bin: usize) -> Vec<Datum> {
    let (rows, window) = (&run.files.timeline, 0.0..run.files.details.duration_s);
    let home = run.home.as_ref().filter(|_| bin > 1 && y.ends_with("_ms"));
    let breakdown = home.and_then(|(folder, name)| folder.read_breakdown(name).ok()?);
    let histograms = breakdown
        .map(|all| all.moments)
        .filter(|all| all.len() == rows.len());
    let inside = rows
        .iter()
        .enumerate()
        .filter(|(_, one)| window.contains(&one.time_s));
    let point = |part: &[(usize, &Moment)]| {
        let sum = |count: fn(&Moment) -> u64| {
            part.iter()
                .map(|(_, one)| count(one))
                .fold(0, u64::saturating_add)
        };
        let per_second =
            |count| Some(sum(count) as f64 * 1e9 / BUCKET_NS as f64 / part.len() as f64);
        let latency = |quantile, stored: fn(&Moment) -> Option<f64>| match &histograms {
            Some(all) => Latencies::merged(part.iter().map(|&(place, _)| &all[place]))
                .quantile_ms(quantile, sum(|one| one.offered)),
            None => Some(spread(part.iter().filter_map(|(_, one)| stored(one)))?[1]),
        };
        let value = match y {
            "offered" => per_second(|one| one.offered),
            "answered" => per_second(|one| one.answered),
            "p99_ms" => latency(0.99, |one| one.p99_ms),
            _ => latency(0.5, |one| one.p50_ms),
        };
        let time = part[0].1.time_s.midpoint(part[part.len() - 1].1.time_s);
        Some(Datum::exact(
            time,
            value.filter(|value| !value.is_nan())?,
            1,
        ))
    };
    Vec::from_iter(inside)
        .chunks(bin)
        .filter_map(point)
        .collect()
}

/// The merged histogram of the runs.
pub(super) fn percentiles(runs: &[&Run]) -> Vec<Datum> {
    let merged = Latencies::merged(runs.iter().map(|run| &run.files.details.latencies));
    let offered = (runs.iter()).fold(0u64, |sum, run| sum.saturating_add(run.row.offered));
    let real = |run: &&Run| run.row.offered as f64 / run.files.details.weight.max(1) as f64;
    by_percentile(&merged, offered, runs.iter().map(real).sum(), runs.len())
}

/// A histogram, as far into the tail as it has `samples`.
pub(super) fn by_percentile(
    all: &Latencies,
    offered: u64,
    samples: f64,
    runs: usize,
) -> Vec<Datum> {
    const STEPS_PER_NINE: u8 = 20;
    let tails = (0..=4 * STEPS_PER_NINE)
        .map(|step| 0.1f64.powf(f64::from(step) / f64::from(STEPS_PER_NINE)));
    let point = |tail: f64| {
        let latency = all.quantile_ms(1.0 - tail, offered)?;
        Some(Datum::exact(100.0 * (1.0 - tail), latency, runs))
    };
    let sampled = tails.take_while(|tail| tail * samples >= 1.0);
    sampled.filter_map(point).collect()
}

/// The times in which any of the runs had a fault. Only faults that all share are named.
pub(crate) fn fault_spans(runs: &[&Run]) -> Vec<Span> {
    let mut each: Vec<_> = runs.iter().map(|run| spans(run)).collect();
    each.sort_by_key(|spans| std::cmp::Reverse(spans.len()));
    let mut merged = each.first().cloned().unwrap_or_default();
    for span in &mut merged {
        let middle = span.from.midpoint(span.until);
        let shared = each.iter().all(|others| {
            let other = others.get(others.partition_point(|other| other.until < middle));
            other.is_some_and(|other| other.from <= middle && other.label == span.label)
        });
        if !shared {
            span.label.clear();
        }
    }
    for span in each.iter().skip(1).flatten() {
        let next = merged.partition_point(|known| known.until <= span.from);
        if merged.get(next).is_none_or(|next| next.from >= span.until) {
            let label = String::new();
            merged.insert(next, Span { label, ..*span });
        }
    }
    merged
}

fn spans(run: &Run) -> Vec<Span> {
    let mut rows: Vec<_> = run.files.faults.iter().collect();
    rows.retain(|row| row.time_s.is_finite());
    rows.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    let ends = rows.iter().skip(1).map(|row| row.time_s);
    let ends = ends.chain([run.files.details.duration_s]);
    let mut in_force = BTreeMap::new();
    let mut spans = Vec::new();
    for (row, until) in rows.iter().zip(ends) {
        let change = if row.action == FaultAction::Apply {
            1
        } else {
            -1
        };
        *in_force.entry((&row.kind[..], row.replica)).or_insert(0) += change;
        in_force.retain(|_, count| *count > 0);
        if !in_force.is_empty() && until - row.time_s >= SHORTEST_SPAN_S {
            let kinds = BTreeSet::from_iter(in_force.keys().map(|&(kind, _)| kind));
            let victims = BTreeSet::from_iter(in_force.keys().map(|&(_, replica)| replica));
            let victims: Vec<_> = victims.iter().map(usize::to_string).collect();
            spans.push(Span {
                from: row.time_s,
                until,
                label: format!(
                    "{} on {}",
                    Vec::from_iter(kinds).join("+"),
                    victims.join(",")
                ),
            });
        }
    }
    spans
}
