//! The keys of a figure that say how it looks. The released [`Figure`] has no fields for them.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use racs_config::error::{Error, Invalid};
use racs_config::tree::{Node, Value};
use racs_config::units::{Length, Period};
use racs_results::figure::{Axis, Filter, Kind, Legend, Look, Mark, Panel, Series};
use racs_results::{BUCKET_NS, Figure, Row};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Overrides, Plan, figures, text};

/// One figure: panels that share a legend.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Figure")]
pub(crate) struct FigureSettings {
    /// The name of its files: letters, digits, `-` and `_`.
    name: String,
    /// Default: the name of the experiment.
    title: Option<String>,
    /// Shown under the figure in the report.
    caption: Option<String>,
    /// Printed inside the figure, under its panels.
    note: Option<String>,
    /// The runs to draw: for each column of summary.csv, the values to keep.
    #[serde(rename = "where")]
    #[schemars(schema_with = "racs_results::figure::filter_schema")]
    filter: Filter,
    /// Default: one for each protocol and each other setting that varies.
    series: Vec<Series>,
    panels: Vec<PanelSettings>,
    /// Of the whole figure, as in `3.3in`, `84mm` or `240pt`.
    width: Option<Length>,
    /// Of each panel.
    height: Option<Length>,
    /// Of the labels, as in `8pt`.
    font_size: Option<Length>,
    legend: Option<Legend>,
    style: Option<Style>,
    /// The time that one point of a timeline stands for: a multiple of 100ms.
    bin: Option<Period>,
}

/// One pair of axes.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Panel")]
struct PanelSettings {
    title: Option<String>,
    kind: Kind,
    /// Narrows the figure's runs.
    #[serde(rename = "where")]
    #[schemars(schema_with = "racs_results::figure::filter_schema")]
    filter: Filter,
    x: Axis,
    y: Axis,
    /// Numbers quoted from elsewhere, drawn as stars.
    marks: Vec<Mark>,
    /// In place of the figure's `bin`.
    bin: Option<Period>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Style {
    /// With its title, its testbed and its key.
    Full,
    /// Without them, for a paper whose caption says those.
    Bare,
}

const BUCKET: Duration = Duration::from_nanos(BUCKET_NS as u64);

impl FigureSettings {
    /// A figure with the look of these settings.
    pub fn showing(&self, figure: &Figure) -> Self {
        let Figure {
            name,
            title,
            caption,
            note,
            filter,
            series,
            panels,
        } = figure.clone();
        let panel = |(index, panel): (usize, Panel)| PanelSettings {
            title: panel.title,
            kind: panel.kind,
            filter: panel.filter,
            x: panel.x,
            y: panel.y,
            marks: panel.marks,
            bin: self.panels.get(index).and_then(|own| own.bin),
        };
        Self {
            name,
            title,
            caption,
            note,
            filter,
            series,
            panels: panels.into_iter().enumerate().map(panel).collect(),
            ..*self
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn figure(&self) -> Figure {
        let own = self.clone();
        let panel = |panel: PanelSettings| Panel {
            title: panel.title,
            kind: panel.kind,
            filter: panel.filter,
            x: panel.x,
            y: panel.y,
            marks: panel.marks,
        };
        Figure {
            name: own.name,
            title: own.title,
            caption: own.caption,
            note: own.note,
            filter: own.filter,
            series: own.series,
            panels: own.panels.into_iter().map(panel).collect(),
        }
    }

    fn look(&self) -> Look {
        let (mut look, points) = (Look::default(), |length: Length| length.0 as f32);
        (look.width, look.height) = (self.width.map(points), self.height.map(points));
        (look.font_size, look.legend) =
            (self.font_size.map(points), self.legend.unwrap_or_default());
        look.is_bare = self.style == Some(Style::Bare);
        let bins = self.panels.iter().map(|panel| panel.bin.or(self.bin));
        if bins.clone().any(|bin| bin.is_some()) {
            let rows = |bin: Period| bin.0.div_duration_f64(BUCKET).round() as u32;
            look.bins = bins.map(|bin| bin.map_or(1, rows)).collect();
        }
        look
    }

    pub fn check(&self, path: &str) -> Result<(), Invalid> {
        let font_size = self.font_size.unwrap_or(Length(9.5));
        // Labels take room of their own size, and the data needs some too.
        let fitting = |letters: f64| Length(letters * font_size.0)..=Length(3000.0);
        for (key, length, range) in [
            ("font_size", self.font_size, Length(4.0)..=Length(40.0)),
            ("width", self.width, fitting(15.0)),
            ("height", self.height, fitting(10.0)),
        ] {
            length.map_or(Ok(()), |length| {
                Invalid::unless_within(&format!("{path}.{key}"), length, range)
            })?;
        }
        let panels = self.panels.iter().enumerate();
        let own = panels.map(|(index, panel)| (format!("{path}.panels.{index}.bin"), panel.bin));
        for (path, bin) in own.chain([(format!("{path}.bin"), self.bin)]) {
            let bin = bin.unwrap_or(Period(BUCKET));
            Invalid::unless_within(
                &path,
                bin,
                Period(BUCKET)..=Period(Duration::from_secs(3600)),
            )?;
            if !bin.0.as_nanos().is_multiple_of(BUCKET.as_nanos()) {
                let invalid = Invalid::new(path, "a timeline is recorded in steps of 100ms");
                return Err(invalid.help("give a multiple of that, such as 500ms or 1s"));
            }
        }
        Ok(())
    }
}

/// A `figures:` block, for the fields of that name in a [`Manifest`](racs_results::Manifest).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Figures {
    pub figures: Vec<Figure>,
    pub looks: BTreeMap<String, Look>,
}

impl Figures {
    pub(crate) fn new(settings: &[FigureSettings]) -> Self {
        let looks = settings.iter().map(|one| (one.name.clone(), one.look()));
        Self {
            figures: settings.iter().map(FigureSettings::figure).collect(),
            looks: looks.filter(|(_, look)| *look != Look::default()).collect(),
        }
    }

    /// Reads an experiment, or a file that has only `figures:`, which must then suit these rows.
    pub fn load(path: &Path, rows: &[Row]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct OnlyFigures {
            figures: Vec<FigureSettings>,
        }
        let text = text::read(path).unwrap_or_default();
        let mut tree = Node::parse(&text, None).ok();
        tree.iter_mut().for_each(crate::plan::drop_anchors);
        let is_alone = |tree: &Node| {
            matches!(&tree.value, Value::Map(keys) if keys.len() == 1)
                && tree.child("figures").is_some()
        };
        let Some(tree) = tree.filter(is_alone) else {
            return Ok(Plan::load(path, &Overrides::default())?
                .experiment
                .drawings());
        };
        let read = OnlyFigures::deserialize(&tree).and_then(|OnlyFigures { figures }| {
            let ours = racs_config::protocol::protocols().into_iter();
            let protocols = ours.chain(rows.iter().map(|row| &row.protocol[..]));
            figures::validate(&figures, Row::swept_columns(rows), protocols.collect())?;
            Ok(Self::new(&figures))
        });
        read.map_err(|invalid| Error::new(tree.place(invalid), &path.display().to_string(), &text))
    }
}
