//! The charts of one run's page.

use racs_results::figure::{Axis, Kind};
use racs_results::{Breakdown, Diagnosis, Distribution, ReplicaMoment};

use super::{axis, points, timeline};
use crate::chart::{Chart, Datum, Panel, Series, Span, Style};
use crate::results::{Run, group_by};

/// A longer run's rows are averaged, so that its page stays light.
const MOST_POINTS: usize = 400;

type Reading = fn(&ReplicaMoment) -> Option<f64>;

/// Each panel's title, its value, and a height that its axis reaches at least.
const PANELS: [(&str, Reading, f64); 6] = [
    (
        "CPU (% of a core)",
        |one| Some(100.0 * one.cpu_share),
        100.0,
    ),
    (
        "Sent (Mbit/s)",
        |one| Some(one.sent_bytes as f64 * 80e-6),
        0.0,
    ),
    (
        "Queued (kB)",
        |one| Some(one.queued_bytes as f64 / 1e3),
        1.0,
    ),
    ("Commit lag (s)", |one| Some(one.commit_lag_s), 1.0),
    ("Sync (ms)", |one| one.sync_ms, 0.0),
    (
        "Contended (%)",
        |one| Some(100.0 * one.contended_share?),
        100.0,
    ),
];

/// A replica by its number, and its region if it has one.
pub(crate) fn replica_name(run: &Run, replica: usize) -> String {
    match run
        .files
        .clients
        .get(replica)
        .map(|client| &client.region[..])
    {
        None | Some("") => format!("replica {replica}"),
        Some(region) => format!("{replica} {region}"),
    }
}

/// The timeline, who led, and each replica's series. All share one axis of time.
pub(crate) fn replicas(run: &Run, moments: &[ReplicaMoment], diagnosis: &Diagnosis) -> Chart {
    let (mut chart, window) = (timeline(run), run.files.details.duration_s);
    let inside = moments
        .iter()
        .filter(|one| (0.0..window).contains(&one.time_s));
    let replicas = group_by(inside, |one| one.replica);
    let top = &mut chart.panels[0];
    top.x.min = Some(0.0);
    for (series, label) in top.series.iter_mut().zip(["99th percentile", "median"]) {
        series.label = label.into();
        series.style = series.style.in_ink();
    }
    let (x, faults) = (top.x.clone(), top.faults.clone());
    for (title, value, least) in PANELS {
        let series = |(replica, moments): &(usize, Vec<&ReplicaMoment>)| Series {
            label: replica_name(run, *replica),
            style: Style::numbered(*replica),
            points: averaged(moments, value),
            view_changes: Vec::new(),
        };
        let series = Vec::from_iter(replicas.iter().map(series));
        let heights = series
            .iter()
            .flat_map(|one| &one.points)
            .map(|point| point.y);
        let Some(highest) = heights.reduce(f64::max) else {
            continue;
        };
        let cap = diagnosis.bandwidth.filter(|_| title.starts_with("Sent"));
        chart.panels.push(Panel {
            kind: Kind::Timeline,
            x: x.clone(),
            y: Axis {
                label: Some(title.into()),
                log: Some(false),
                min: Some(0.0),
                max: (highest <= least && least > 0.0).then_some(least),
                ..Axis::default()
            },
            series,
            faults: faults.clone(),
            level: cap.map(|bits| (bits as f64 / 1e6, "a host's cap")),
            ..Panel::default()
        });
    }
    let ends = diagnosis.leaders.iter().skip(1).map(|(from, _)| *from);
    let term = |(&(from, leader), until): (&(f64, Option<usize>), f64)| {
        let (from, until, label) = (from.max(0.0), until.min(window), replica_name(run, leader?));
        (from < until).then_some((Span { from, until, label }, Style::numbered(leader?)))
    };
    chart.leaders =
        Vec::from_iter((diagnosis.leaders.iter().zip(ends.chain([window]))).filter_map(term));
    chart
}

fn averaged(moments: &[&ReplicaMoment], value: Reading) -> Vec<Datum> {
    let point = |part: &[&ReplicaMoment]| {
        let values = Vec::from_iter(part.iter().filter_map(|one| value(one)));
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        mean.is_finite()
            .then(|| Datum::exact(part[0].time_s, mean, 1))
    };
    let parts = moments.chunks(moments.len().div_ceil(MOST_POINTS).max(1));
    parts.filter_map(point).collect()
}

/// Latency by percentile for each region, and for reads and writes.
pub(crate) fn distributions(run: &Run, breakdown: &Breakdown) -> Chart {
    let clients = breakdown.clients.iter().zip(&run.files.clients);
    let regions = group_by(clients, |(_, row)| match &row.region[..] {
        "" => format!("client {}", row.client),
        region => region.into(),
    });
    let by_region = regions.into_iter().map(|(name, clients)| {
        let all = Distribution::merged(clients.iter().map(|(one, _)| &one.all));
        (name, Style::numbered(clients[0].1.client), all)
    });
    let reads = Distribution::merged(breakdown.clients.iter().map(|one| &one.reads));
    let writes = Distribution::merged(breakdown.clients.iter().map(|one| &one.writes));
    let by_kind = [("reads", reads), ("writes", writes)].into_iter().zip(0..);
    let by_kind = by_kind.map(|((name, all), look)| (name.into(), Style::spare(look, 0), all));
    let panel = |title: &str, parts: Vec<(String, Style, Distribution)>| {
        let series = |(label, style, all): (String, Style, Distribution)| {
            let samples = all.offered as f64 / run.files.details.weight.max(1) as f64;
            (all.offered > 0).then(|| Series {
                label,
                style,
                points: points::by_percentile(&all.latencies, all.offered, samples, 1),
                view_changes: Vec::new(),
            })
        };
        Panel {
            title: title.into(),
            kind: Kind::Percentiles,
            x: axis(&Axis::default(), "percentile"),
            y: axis(&Axis::default(), "latency_ms"),
            series: parts.into_iter().filter_map(series).collect(),
            ..Panel::default()
        }
    };
    Chart {
        title: "Latency by percentile".into(),
        testbed: run.row.testbed.clone(),
        notes: super::cautions(&[run]),
        panels: vec![
            panel("By region", by_region.collect()),
            panel("By kind of operation", by_kind.collect()),
        ],
        ..Chart::default()
    }
}
