//! From the `figures:` block and the runs to charts, and their files.

mod defaults;
mod points;
mod select;
#[cfg(test)]
mod tests;
pub(crate) mod why;

use std::path::Path;

use racs_results::figure::{Axis, Kind, MAX_FIGURES, MAX_PANELS, Panel};
use racs_results::{Error, Figure, Status, write_file};
use rayon::prelude::*;

use crate::chart::{self, Chart, Style};
use crate::columns;
use crate::combined::SOURCE;
use crate::results::{Results, Run, group_by, outcomes};
pub(crate) use points::fault_spans;
use select::{Group, matches};

/// A figure with its numbers.
pub(crate) struct Drawn {
    pub name: String,
    pub caption: Option<String>,
    pub chart: Chart,
}

/// The figures that the experiment asks for, or else the default ones.
pub(crate) fn draw(results: &Results) -> Vec<Drawn> {
    let figures = match &results.manifest.figures[..] {
        [] => defaults::figures(&results.runs),
        asked => asked.to_vec(),
    };
    let drawn = |(index, figure): (usize, Figure)| Drawn {
        chart: chart(&figure, results),
        // The plan has checked the name, but a manifest can be edited.
        name: match figure.has_file_name() {
            true => figure.name,
            false => format!("figure-{}", index + 1),
        },
        caption: figure.caption,
    };
    let figures = figures.into_iter().take(MAX_FIGURES);
    figures.enumerate().map(drawn).collect()
}

/// Writes each figure in every format.
pub(crate) fn write(figures: &[Drawn], folder: &Path) -> Result<(), Error> {
    figures.par_iter().try_for_each(|figure| {
        let path = |extension| folder.join(format!("figures/{}.{extension}", figure.name));
        let scene = figure.chart.wide();
        write_file(&path("csv"), figure.chart.to_csv())?;
        write_file(&path("svg"), scene.to_svg())?;
        write_file(&path("pdf"), scene.to_pdf())?;
        write_file(&path("png"), scene.to_png())
    })
}

/// One run's median and 99th percentile over time, with its faults and view changes.
pub(crate) fn timeline(run: &Run) -> Chart {
    let series = |(variant, column): (usize, &str)| chart::Series {
        label: column.into(),
        style: Style::new(&run.row.protocol, variant),
        points: points::timeline(run, column, 1),
        view_changes: match variant {
            0 => run.files.details.view_changes_s.clone(),
            _ => Vec::new(),
        },
    };
    let panel = chart::Panel {
        kind: Kind::Timeline,
        x: Axis {
            max: Some(run.files.details.duration_s),
            ..axis(&Axis::default(), "time_s")
        },
        y: axis(&Axis::default(), "latency_ms"),
        series: [(1, "p99_ms"), (0, "p50_ms")].map(series).into(),
        faults: points::fault_spans(&[run]),
        ..chart::Panel::default()
    };
    Chart {
        title: format!("Latency over time in {}", run.row.run),
        panels: vec![panel],
        ..Chart::default()
    }
}

fn chart(figure: &Figure, results: &Results) -> Chart {
    let runs = results.runs.iter();
    let runs: Vec<_> = runs
        .filter(|run| matches(&figure.filter, &run.row))
        .collect();
    let one_curve = [Panel::default()];
    let panels = match &figure.panels[..] {
        [] => &one_curve,
        asked => asked,
    };
    let mut styles = Styles::default();
    let look = results.manifest.looks.get(&figure.name).cloned();
    let look = look.unwrap_or_default();
    let bin = |index: usize| look.bins.get(index).map_or(1, |&rows| rows.max(1) as usize);
    let mut panels: Vec<_> = (panels.iter().take(MAX_PANELS).enumerate())
        .map(|(index, asked)| panel(figure, asked, bin(index), &runs, &mut styles))
        .collect();
    let mut notes: Vec<_> = figure.note.iter().cloned().chain(cautions(&runs)).collect();
    let lacks_histograms = |run: &&Run| !run.lacks_files && run.row.mean_ms.is_none();
    if look.bins.iter().any(|&rows| rows > 1) && runs.iter().any(lacks_histograms) {
        notes.push("A bin's latency is the median of its 100 ms figures.".into());
    }
    if panels.iter().any(|panel| !panel.series.is_empty()) {
        let empty = panels.extract_if(.., |panel| panel.series.is_empty());
        notes.extend(empty.map(|panel| format!("No run fits the panel \"{}\".", panel.title)));
    }
    Chart {
        title: (figure.title.as_ref().unwrap_or(&results.manifest.name)).clone(),
        testbed: results.manifest.testbed.clone(),
        notes,
        panels,
        look,
        leaders: Vec::new(),
    }
}

/// What whoever sees only the figure must know before trusting it.
fn cautions(runs: &[&Run]) -> Vec<String> {
    let count = |test: fn(&Run) -> bool| runs.iter().filter(|run| test(run)).count();
    let counts = [
        (
            count(|run| run.files.details.violation.is_some()),
            "SAFETY WAS VIOLATED",
        ),
        (
            count(|run| run.row.status == Status::Failed),
            "Nothing was measured",
        ),
        (
            count(|run| run.lacks_files && run.row.status != Status::Failed),
            "Files are damaged",
        ),
    ];
    let mut cautions = Vec::from_iter(
        (counts.into_iter().filter(|&(count, _)| count > 0))
            .map(|(count, what)| format!("{what} in {count} of {} runs.", runs.len())),
    );
    match count(|run| run.row.is_closed_loop()) {
        0 => {}
        all if all == runs.len() => cautions.push("Closed loop: clients wait for answers.".into()),
        some => cautions.push(format!("Closed loop in {some} of {} runs.", runs.len())),
    }
    let origins = group_by(runs, |run| (run.row.cell(SOURCE), &run.row.testbed));
    if origins
        .iter()
        .any(|((_, testbed), _)| **testbed != runs[0].row.testbed)
    {
        let each = origins
            .iter()
            .map(|((source, testbed), _)| format!("{source} ran on {testbed}"));
        cautions.push(Vec::from_iter(each).join("; ") + ".");
    }
    cautions
}

/// Gives a series the same style in every panel of a figure.
#[derive(Default)]
struct Styles(Vec<(String, String)>);

impl Styles {
    fn of(&mut self, group: &Group) -> Style {
        let protocol = &group.runs[0].row.protocol;
        let entry = (protocol.clone(), group.label.clone());
        if !self.0.contains(&entry) {
            self.0.push(entry.clone());
        }
        // Two outside systems may draw the same colour and marker.
        let look = Style::new(protocol, 0);
        let earlier = self.0.iter().take_while(|other| **other != entry);
        let alike = earlier.filter(|(other, _)| Style::new(other, 0) == look);
        Style::new(protocol, alike.count())
    }
}

fn axis(asked: &Axis, default: &str) -> Axis {
    let column = asked.column.as_deref().unwrap_or(default).to_lowercase();
    let label = asked.label.as_deref().unwrap_or(columns::title(&column));
    Axis {
        label: Some(label.into()),
        column: Some(column),
        ..asked.clone()
    }
}

fn panel(
    figure: &Figure,
    asked: &Panel,
    bin: usize,
    runs: &[&Run],
    styles: &mut Styles,
) -> chart::Panel {
    let (x, y) = asked.kind.default_columns();
    let mut panel = chart::Panel {
        title: asked.title.clone().unwrap_or_default(),
        kind: asked.kind,
        x: axis(&asked.x, x),
        y: axis(&asked.y, y),
        marks: asked.marks.clone(),
        ..chart::Panel::default()
    };
    let [x, y] = [&panel.x, &panel.y].map(|axis| axis.column.clone().unwrap_or_default());
    let along_load = asked.kind == Kind::Curve && columns::is_load(&x);
    let runs = runs
        .iter()
        .copied()
        .filter(|run| matches(&asked.filter, &run.row));
    let mut runs = if along_load {
        runs.collect()
    } else {
        outcomes(runs)
    };
    let needs_files = matches!(asked.kind, Kind::Timeline | Kind::Percentiles);
    runs.retain(|run| run.row.status != Status::Failed && !(needs_files && run.lacks_files));
    let groups = select::groups(&figure.series, &runs, if along_load { "rate" } else { &x });

    if matches!(asked.kind, Kind::Curve | Kind::Bars) && !along_load {
        points::choose_categories(&mut panel, &groups);
    }
    for group in &groups {
        let first = group.runs[0];
        let points = match asked.kind {
            Kind::Timeline => points::timeline(first, &y, bin),
            Kind::Percentiles => points::percentiles(&group.runs),
            _ if along_load => points::along_load(&group.runs, &x, &y),
            _ => points::by_setting(&group.runs, &x, &y, &panel.categories),
        };
        panel.series.push(chart::Series {
            label: group.label.clone(),
            style: styles.of(group),
            points,
            view_changes: match asked.kind {
                Kind::Timeline => first.files.details.view_changes_s.clone(),
                _ => Vec::new(),
            },
        });
    }
    if asked.kind == Kind::Timeline {
        let shown: Vec<_> = groups.iter().map(|group| group.runs[0]).collect();
        panel.faults = points::fault_spans(&shown);
        let windows = shown.iter().map(|run| run.files.details.duration_s);
        panel.x.max = panel.x.max.or(windows.reduce(f64::max));
        if asked.y.label.is_none() && matches!(&y[..], "offered" | "answered") {
            panel.y.label = Some(format!("Commands {y} (cmd/s)"));
        }
    }
    panel
}
