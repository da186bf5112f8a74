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
/// With no more runs than this, the report also holds what their own pages show.
const MOST_RUNS_IN_FULL: usize = 8;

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
        html.markup("\">\n").chart(&figure.chart);
        if let Some(caption) = &figure.caption {
            html.element("figcaption", caption);
        }
        html.markup("</figure>\n");
    }
}

pub(super) fn runs(html: &mut Html, part: &Part) {
    let rows: Vec<_> = part.listed.iter().map(|run| &run.row).collect();
    let mut cells = main_cells(&rows);
    for (cells, run) in cells.iter_mut().zip(&part.listed) {
        let (row, link) = (&run.row, part.page_of(run));
        cells[0].1.link.clone_from(&link);
        let fast_path = row.fast_path_share.map(|share| 100.0 * share);
        cells.extend(named([
            ("mean ms", Cell::number(row.mean_ms, plain)),
            ("read p50 ms", Cell::number(row.read_p50_ms, plain)),
            ("write p50 ms", Cell::number(row.write_p50_ms, plain)),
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
            (
                "run",
                Cell {
                    link,
                    ..Cell::text(&row.run)
                },
            ),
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

pub(super) fn why(html: &mut Html, part: &Part) {
    let runs = measured(part);
    let key = "Each run has a page with its replicas' CPU, traffic, queues and lag over time, its \
        messages by type, and its latency by region and by kind of operation.";
    html.element("p class=\"muted\"", key);
    if runs.len() <= MOST_RUNS_IN_FULL {
        for run in &runs {
            html.markup("<details open class=\"run\"><summary>");
            name(html, part, run);
            html.markup("</summary>\n");
            super::run::body(html, run, runs.len());
            html.markup("</details>\n");
        }
        return;
    }
    let held_back = runs.iter().filter(|run| run.row.bottleneck.is_some());
    let rows = held_back.take(MOST_TIMELINES).filter_map(|run| {
        let (folder, name) = run.home.as_ref()?;
        let found = folder.read_diagnosis(name).ok()??.bottlenecks;
        let evidence = Vec::from_iter(found.into_iter().map(|one| one.evidence));
        let link = part.page_of(run);
        Some(named([
            (
                "run",
                Cell {
                    link,
                    ..Cell::text(&run.row.run)
                },
            ),
            ("bottleneck", Cell::text(run.row.cell("bottleneck"))),
            ("evidence", Cell::text(evidence.join(" "))),
        ]))
    });
    match Table::new(rows) {
        table if table.rows.is_empty() => html.element("p", "No run names a bottleneck."),
        table => html.table("bottlenecks", &table),
    };
}

/// A run's name, as a link to its page if it has one.
fn name(html: &mut Html, part: &Part, run: &Run) {
    match part.page_of(run) {
        Some(page) => html.link(&page, &run.row.run),
        None => html.text(&run.row.run),
    };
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
        html.markup("<figure><figcaption>");
        name(html, part, run);
        html.markup("</figcaption>\n")
            .drawing(scene)
            .markup("</figure>\n");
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
