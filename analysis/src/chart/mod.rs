//! A figure's numbers, and how they are laid out as a [`Scene`](crate::scene::Scene).

mod layout;
mod legend;
mod plot;
mod scale;
mod style;

use racs_results::figure::{Axis, Kind, Look, Mark};
use racs_results::table::{self, number};

pub(crate) use style::{Style, protocol_name};

/// Panels that share a legend.
#[derive(Clone, Debug, Default)]
pub(crate) struct Chart {
    pub title: String,
    pub testbed: String,
    /// Printed under the panels.
    pub notes: Vec<String>,
    pub panels: Vec<Panel>,
    pub look: Look,
    /// Who led when, for a lane under the first panel.
    pub leaders: Vec<(Span, Style)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Panel {
    pub title: String,
    pub kind: Kind,
    /// Both axes have their column and their label.
    pub x: Axis,
    pub y: Axis,
    /// If there are any, an `x` is an index into them.
    pub categories: Vec<String>,
    pub series: Vec<Series>,
    pub marks: Vec<Mark>,
    pub faults: Vec<Span>,
    /// A line across the panel at this height, and its entry in the legend.
    pub level: Option<(f64, &'static str)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Series {
    pub label: String,
    pub style: Style,
    pub points: Vec<Datum>,
    /// Times of view changes, on a timeline.
    pub view_changes: Vec<f64>,
}

/// One point. Its `y` may be infinite.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datum {
    pub x: f64,
    pub y: f64,
    /// The lowest and the highest `y` of the repeats.
    pub low: f64,
    pub high: f64,
    pub runs: usize,
    /// Whether it is a dot beside the line.
    pub aside: bool,
}

impl Datum {
    /// A point with no error bar.
    pub fn exact(x: f64, y: f64, runs: usize) -> Self {
        let (low, high) = (y, y);
        Self {
            x,
            y,
            low,
            high,
            runs,
            aside: false,
        }
    }
}

/// A time in which the same faults were in force.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Span {
    pub from: f64,
    pub until: f64,
    pub label: String,
}

impl Panel {
    fn points(&self) -> impl Iterator<Item = &Datum> {
        self.series.iter().flat_map(|series| &series.points)
    }
}

impl Chart {
    /// Every point of the chart, one a row.
    pub fn to_csv(&self) -> Vec<u8> {
        const HEADER: [&str; 11] = [
            "figure", "testbed", "panel", "series", "x_column", "x", "y_column", "y", "y_low",
            "y_high", "runs",
        ];
        let mut rows = Vec::new();
        for (index, panel) in self.panels.iter().enumerate() {
            let column = |axis: &Axis| axis.column.clone().unwrap_or_default();
            for series in &panel.series {
                rows.extend(series.points.iter().map(|point| {
                    let category = panel.categories.get(point.x as usize).cloned();
                    vec![
                        self.title.clone(),
                        self.testbed.clone(),
                        self.heading(index),
                        series.label.clone(),
                        column(&panel.x),
                        category.unwrap_or_else(|| number(point.x)),
                        column(&panel.y),
                        number(point.y),
                        number(point.low),
                        number(point.high),
                        point.runs.to_string(),
                    ]
                }));
            }
        }
        table::encode(&HEADER, rows)
    }

    /// A panel's title, after its letter if there are several.
    fn heading(&self, index: usize) -> String {
        let title = &self.panels[index].title;
        match ('a'..='z').nth(index).filter(|_| self.panels.len() > 1) {
            Some(letter) => format!("({letter}) {title}").trim_end().into(),
            None => title.clone(),
        }
    }
}
