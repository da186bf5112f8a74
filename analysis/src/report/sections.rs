//! The sections of a report.

use racs_results::run::Client;
use rayon::prelude::*;

use super::html::Html;
use super::part::Part;
use crate::columns::{self, plain};
use crate::figure::{self, Drawn};
use crate::results::{Run, group_by};
use crate::table::{Cell, Table, main_cells, named};

/// Keeps the report of a large sweep small enough for a browser.
const MOST_TIMELINES: usize = 1000;
/// More timelines than this start folded away.
const MOST_UNFOLDED: usize = 24;

pub(super) fn origin(html: &mut Html, parts: &[Part]) {
    let results = parts.iter().map(|part| part.results);
    let testbeds = group_by(results, |r| (&r.manifest.testbed, &r.transports));
    for ((testbed, transports), results) in &testbeds {
        let manifests = Vec::from_iter(results.iter().map(|results| &results.manifest));
        let names: Vec<_> = manifests.iter().map(|m| &m.name[..]).collect();
        let scope = (testbeds.len() > 1).then(|| format!(", for {}", names.join(", ")));
        let first = manifests[0];
        let commit = first.commit.as_ref().map(|commit| format!(" ({commit})"));
        let line = format!(
            "{}{}. Transport: {transports}. Started {} with racs {}{}.",
            columns::testbed(testbed),
            scope.unwrap_or_default(),
            first.started,
            first.racs_version,
            commit.unwrap_or_default(),
        );
        html.element("p class=\"muted\"", line);
    }
}

pub(super) fn figures(html: &mut Html, part: &Part) {
    drawn(html, &part.figures);
}

pub(super) fn drawn(html: &mut Html, figures: &[Drawn]) {
    for figure in figures {
        html.markup("<figure id=\"figure-").text(&figure.name);
        html.markup("\">\n<div class=\"wide\">")
            .drawing(&figure.chart.wide());
        html.markup("</div>\n<div class=\"narrow\">")
            .drawing(&figure.chart.narrow());
        html.markup("</div>\n");
        if let Some(caption) = &figure.caption {
            html.element("figcaption", caption);
        }
        html.markup("</figure>\n");
    }
}

pub(super) fn runs(html: &mut Html, part: &Part) {
    let rows: Vec<_> = part.listed.iter().map(|run| &run.row).collect();
    let mut cells = main_cells(&rows);
    for (cells, row) in cells.iter_mut().zip(&rows) {
        let fast_path = row.fast_path_share.map(|share| 100.0 * share);
        cells.extend(named([
            ("p99.9 ms", Cell::number(row.p999_ms, plain)),
            ("max ms", Cell::number(row.max_ms, plain)),
            ("send lag ms", Cell::number(row.send_lag_p99_ms, plain)),
            ("CPU µs/cmd", Cell::number(row.cpu_us_per_cmd, plain)),
            ("memory MB", Cell::number(row.peak_rss_mb, plain)),
            ("fast path", Cell::number(fast_path, columns::percent)),
            (
                "operations checked",
                Cell::number(row.checked_ops.map(|n| n as f64), columns::short),
            ),
            ("run", Cell::text(&row.run)),
            ("reason", Cell::text(&row.reason)),
        ]));
    }
    if rows.len() < part.results.runs.len() {
        let text = "Each search is shown by its peak. The experiment's own report has every probe.";
        html.element("p class=\"muted\"", text);
    }
    html.table("runs", &Table::new(cells));
}

fn measured<'a>(part: &Part<'a>) -> Vec<&'a Run> {
    let runs = part.listed.iter().copied();
    runs.filter(|run| !run.lacks_files).collect()
}

pub(super) fn timelines(html: &mut Html, part: &Part) {
    let runs = measured(part);
    let shown = &runs[..runs.len().min(MOST_TIMELINES)];
    html.markup(match shown.len() > MOST_UNFOLDED {
        true => "<details>",
        false => "<details open>",
    });
    html.element("summary", format!("{} of {} runs", shown.len(), runs.len()));
    let key = "Latency by the time at which a command was due: the median is solid and the 99th \
        percentile dashed. Faults are shaded and name the replicas hit. Ticks at the bottom are \
        view changes.";
    html.element("p class=\"muted\"", key);
    html.markup("<div class=\"timelines\">\n");
    let draw = |run: &&Run| figure::timeline(run).thumbnail();
    let scenes: Vec<_> = shown.par_iter().map(draw).collect();
    for (run, scene) in shown.iter().zip(&scenes) {
        html.markup("<figure>").element("figcaption", &run.row.run);
        html.drawing(scene).markup("</figure>\n");
    }
    html.markup("</div></details>\n");
}

pub(super) fn regions(html: &mut Html, part: &Part) {
    let runs = measured(part);
    let places: Vec<_> = runs.iter().map(|run| places(&run.files.clients)).collect();
    let columns = group_by(places.iter().flatten(), |&place| place);
    let cells = |(run, places): (&&Run, &Vec<String>)| {
        let mut cells = named([("run", Cell::text(&run.row.run))]);
        for (place, _) in &columns {
            let index = places.iter().position(|own| own == *place);
            let cell = index.map(|index| {
                let client = &run.files.clients[index];
                let tail = client.p99_ms.map(plain).unwrap_or_default();
                Cell::number(client.p50_ms, |median| {
                    format!("{} / {tail}", plain(median))
                })
            });
            cells.push((place.to_string(), cell.unwrap_or_default()));
        }
        cells
    };
    let key = "Median / 99th percentile at each client, in ms.";
    html.element("p class=\"muted\"", key);
    html.table("regions", &Table::new(runs.iter().zip(&places).map(cells)));
}

/// Names each client by its region, with a number from the second in one region on.
fn places(clients: &[Client]) -> Vec<String> {
    let place = |(index, client): (usize, &Client)| {
        let earlier = clients[..index]
            .iter()
            .filter(|c| c.region == client.region);
        match (&client.region[..], earlier.count()) {
            ("", _) => format!("client {}", client.client),
            (region, 0) => region.into(),
            (region, earlier) => format!("{region} {}", earlier + 1),
        }
    };
    clients.iter().enumerate().map(place).collect()
}

pub(super) fn repeat(html: &mut Html, part: &Part) {
    let results = part.results;
    html.markup("<details><summary>Save this as experiment.yaml, and run ");
    html.markup("<code>racs run experiment.yaml</code></summary>\n");
    html.element("pre", &results.experiment)
        .markup("</details>\n");
    if !results.manifest.hosts.is_empty() {
        let hosts = format!("Hosts: {}", results.manifest.hosts.join(", "));
        html.element("p class=\"muted\"", hosts);
    }
}
