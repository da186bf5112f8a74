//! The figures of an experiment that has no `figures:` block.

use racs_results::figure::{Axis, Filter, Kind, Panel};
use racs_results::{Figure, Status};

use super::select::varying;
use crate::columns;
use crate::results::{Run, group_by, outcomes, values};

/// More settings than this make a figure that nobody can read. The report has every run.
const MOST_SETTINGS: usize = 6;

pub(super) fn figures(runs: &[Run]) -> Vec<Figure> {
    let measured: Vec<_> = (runs.iter().filter(|run| run.row.status != Status::Failed)).collect();
    let chosen = outcomes(measured.iter().copied());
    let curves = [(Kind::Curve, "p50_ms"), (Kind::Curve, "p99_ms")];
    let timelines = [(Kind::Timeline, "p50_ms"), (Kind::Timeline, "answered")];
    let percentiles = [(Kind::Percentiles, "latency_ms")];
    vec![
        Figure {
            name: "latency-throughput".into(),
            caption: Some("Latency against throughput, with a point for each rate.".into()),
            ..by_settings(&measured, "rate", &curves)
        },
        Figure {
            name: "timeline".into(),
            caption: Some(
                "Latency by the time at which a command was due, and answers by the time at \
                 which they came. Of several repeats, the first is shown."
                    .into(),
            ),
            ..by_settings(&chosen, "", &timelines)
        },
        Figure {
            name: "percentiles".into(),
            caption: Some("Latency by percentile, over all offered commands.".into()),
            ..by_settings(&chosen, "", &percentiles)
        },
    ]
}

/// The same panels for each combination of settings, `except` the one along x.
fn by_settings(runs: &[&Run], except: &str, kinds: &[(Kind, &str)]) -> Figure {
    let mut settings = varying(runs, &[], except);
    settings.retain(|&column| column != "protocol" && column != crate::combined::SOURCE);
    if runs.iter().any(|run| run.row.is_probe()) {
        settings.retain(|&column| column != "rate");
    }
    let combinations = group_by(runs, |run| values(&run.row, &settings));
    let mut figure = Figure::default();
    for (values, runs) in combinations.iter().take(MOST_SETTINGS) {
        let filter: Filter = (settings.iter().zip(values))
            .map(|(&column, value)| (column.into(), vec![value.clone()]))
            .collect();
        figure.panels.extend(kinds.iter().map(|&(kind, y)| Panel {
            title: Some(columns::label(&runs[0].row, &settings)),
            kind,
            filter: filter.clone(),
            y: Axis {
                column: Some(y.into()),
                log: (y == "answered").then_some(false),
                ..Axis::default()
            },
            ..Panel::default()
        }));
    }
    figure.note = (combinations.len() > MOST_SETTINGS).then(|| {
        let all = combinations.len();
        format!("The first {MOST_SETTINGS} of {all} settings. A `figures:` block picks others.")
    });
    figure
}
