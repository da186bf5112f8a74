//! The `figures:` block of an experiment.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Keeps the runs that have, in each named column of `summary.csv`, one of the listed values.
pub type Filter = BTreeMap<String, Vec<String>>;

/// The experiment file reads any single value as text, and as a list of one.
#[doc(hidden)]
pub fn filter_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "additionalProperties": {
            "type": ["string", "number", "boolean", "array"],
            "items": {"type": ["string", "number", "boolean"]},
        },
    })
}

/// One figure: panels that share a legend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Figure {
    /// The name of its files: letters, digits, `-` and `_`.
    pub name: String,
    /// Default: the name of the experiment.
    pub title: Option<String>,
    /// Shown under the figure in the report.
    pub caption: Option<String>,
    /// Printed inside the figure, under its panels.
    pub note: Option<String>,
    /// The runs to draw: for each column of summary.csv, the values to keep.
    #[serde(rename = "where")]
    #[schemars(schema_with = "filter_schema")]
    pub filter: Filter,
    /// Default: one for each protocol and each other setting that varies.
    pub series: Vec<Series>,
    pub panels: Vec<Panel>,
}

/// How a [`Figure`] is laid out. Its keys stand beside the figure's own in the experiment file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Look {
    /// In points, of which an inch has 72.
    pub width: Option<f32>,
    pub height: Option<f32>,
    pub font_size: Option<f32>,
    pub legend: Legend,
    /// Leaves out the title and the notes that a paper's caption would give.
    pub is_bare: bool,
    /// For each panel, how many rows of `timeline.csv` make one point of a timeline.
    pub bins: Vec<u32>,
}

/// Where a figure's legend stands. The corners are inside its first panel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Legend {
    #[default]
    Top,
    Bottom,
    TopLeft,
    TopRight,
    BottomLeft,
    BottomRight,
    None,
}

/// The most figures of an experiment.
pub const MAX_FIGURES: usize = 50;
/// The most panels of a figure.
pub const MAX_PANELS: usize = 24;

impl Figure {
    /// Whether its name is safe as the name of a file, on any system.
    pub fn has_file_name(&self) -> bool {
        let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
        (1..=64).contains(&self.name.len()) && self.name.chars().all(allowed)
    }
}

/// One line, or one set of bars.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Series {
    pub label: String,
    /// The runs that belong to it.
    #[serde(rename = "where")]
    #[schemars(schema_with = "filter_schema")]
    pub filter: Filter,
}

/// One pair of axes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Panel {
    pub title: Option<String>,
    pub kind: Kind,
    /// Narrows the figure's runs.
    #[serde(rename = "where")]
    #[schemars(schema_with = "filter_schema")]
    pub filter: Filter,
    pub x: Axis,
    pub y: Axis,
    /// Numbers quoted from elsewhere, drawn as stars.
    pub marks: Vec<Mark>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// One column of summary.csv against another.
    #[default]
    Curve,
    /// A group of bars for each value of a column.
    Bars,
    /// A column of timeline.csv over time, with faults shaded.
    Timeline,
    /// Latency by percentile.
    Percentiles,
}

impl Kind {
    /// The columns on x and y when a panel names none.
    pub fn default_columns(self) -> (&'static str, &'static str) {
        match self {
            Kind::Curve => ("throughput", "p50_ms"),
            Kind::Bars => ("rate", "p50_ms"),
            Kind::Timeline => ("time_s", "p50_ms"),
            Kind::Percentiles => ("percentile", "latency_ms"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Axis {
    pub column: Option<String>,
    pub label: Option<String>,
    /// Default: logarithmic where the values span a factor of 20 or more.
    pub log: Option<bool>,
    #[schemars(extend("type" = ["number", "string", "null"]))]
    pub min: Option<f64>,
    #[schemars(extend("type" = ["number", "string", "null"]))]
    pub max: Option<f64>,
}

/// A quoted number, in the units of the axes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mark {
    /// Its entry in the legend.
    pub label: String,
    /// The protocol whose colour it takes.
    pub protocol: Option<String>,
    #[schemars(extend("type" = ["number", "string"]))]
    pub x: f64,
    /// Left out, the star sits on the x axis.
    #[schemars(extend("type" = ["number", "string", "null"]))]
    pub y: Option<f64>,
}
