//! The page of a chart: title, legend, a grid of panels, and notes.

use racs_results::figure::Kind;

use super::plot::{self, FAULT_SHADES, LEVEL, SMALL};
use super::{Chart, Panel, Style, style};
use crate::columns;
use crate::scene::{Anchor, Color, Pen, Scene, Text, font};

const MARGIN: f32 = 8.0;
const SWATCH: f32 = 30.0;
const LEGEND_LINE: f32 = 15.0;
/// A panel with more categories needs the whole width for their names.
const MOST_NAMES_BESIDE_OTHERS: usize = 6;
const MOST_LEGEND_ENTRIES: usize = 48;

/// What stands before a label in the legend.
#[derive(Clone, Copy, PartialEq)]
enum Swatch<'a> {
    Series(Style),
    Star(Option<&'a str>),
    Level,
    Fault,
    ViewChange,
    Nothing,
}

impl Chart {
    /// The chart as it is saved, with its panels side by side.
    pub fn wide(&self) -> Scene {
        let is_crowded = |panel: &Panel| panel.categories.len() > MOST_NAMES_BESIDE_OTHERS;
        match self.panels.len() {
            2 if self.panels.iter().all(is_crowded) => self.draw(1, 800.0, 260.0),
            0 | 1 => self.draw(1, 560.0, 300.0),
            3 | 5 | 6 | 9.. => self.draw(3, 310.0, 240.0),
            8 => self.draw(4, 300.0, 240.0),
            _ => self.draw(2, 370.0, 250.0),
        }
    }

    /// The chart for a phone, with its panels one under another.
    pub fn narrow(&self) -> Scene {
        self.draw(1, 340.0, 240.0)
    }

    /// The first panel alone and small, with no title or legend.
    pub fn thumbnail(&self) -> Scene {
        let mut scene = self.blank(440.0);
        scene.height = 190.0;
        for panel in self.panels.iter().take(1) {
            plot::draw(&mut scene, panel, "", (0.0, 0.0), (440.0, 190.0));
        }
        scene
    }

    fn blank(&self, width: f32) -> Scene {
        Scene {
            width,
            title: self.title.clone(),
            ..Scene::default()
        }
    }

    /// The scene's height is where the next part goes.
    fn draw(&self, columns: usize, width: f32, height: f32) -> Scene {
        let mut scene = self.blank(columns as f32 * width + 2.0 * MARGIN);
        scene.height = 4.0;
        paragraph(&mut scene, &self.title, 14.0, Color::INK);
        paragraph(
            &mut scene,
            &columns::testbed(&self.testbed),
            10.5,
            Color::MUTED,
        );
        self.draw_legend(&mut scene);
        for (index, panel) in self.panels.iter().enumerate() {
            let left = MARGIN + (index % columns) as f32 * width;
            let top = scene.height + (index / columns) as f32 * height;
            let heading = self.heading(index);
            plot::draw(&mut scene, panel, &heading, (left, top), (width, height));
        }
        scene.height += self.panels.len().div_ceil(columns) as f32 * height;
        for note in self.notes.iter().chain(&self.key()) {
            paragraph(&mut scene, note, SMALL, Color::MUTED);
        }
        scene.height += MARGIN;
        scene
    }

    /// Explains the signs that the panels use.
    fn key(&self) -> Option<String> {
        let points = |kinds: &'static [Kind]| {
            let panels = self.panels.iter().filter(move |p| kinds.contains(&p.kind));
            panels.flat_map(|panel| panel.points())
        };
        let mut sentences = Vec::new();
        if points(&[Kind::Curve, Kind::Bars]).any(|point| point.runs > 1) {
            sentences.push("Points are medians over repeats, and error bars span the repeats.");
        }
        if points(&[Kind::Curve]).any(|point| point.aside) {
            sentences.push("A line ends at saturation. Dots are higher loads, or other searches.");
        }
        if let Some(panel) = self.panels.iter().find(|panel| plot::has_infinity(panel)) {
            sentences.push(match panel.y.column.as_deref() {
                Some("ratio") => "∞: the baselines served nothing.",
                _ => "∞: never, within the run.",
            });
        }
        (!sentences.is_empty()).then(|| sentences.join(" "))
    }

    fn legend(&self) -> Vec<(Swatch<'_>, &str)> {
        let series = || self.panels.iter().flat_map(|panel| &panel.series);
        let marks = self.panels.iter().flat_map(|panel| &panel.marks);
        let levels = self.panels.iter().filter_map(|panel| panel.level);
        let faults = self.panels.iter().any(|panel| !panel.faults.is_empty());
        let views = series().any(|series| !series.view_changes.is_empty());
        let all = (series().map(|series| (Swatch::Series(series.style), &series.label[..])))
            .chain(marks.map(|mark| (Swatch::Star(mark.protocol.as_deref()), &mark.label[..])))
            .chain(levels.map(|(_, label)| (Swatch::Level, label)))
            .chain(faults.then_some((Swatch::Fault, "fault, and the replicas hit")))
            .chain(views.then_some((Swatch::ViewChange, "view change")));
        let mut entries = Vec::new();
        for entry in all {
            if entries.contains(&entry) {
                continue;
            } else if entries.len() == MOST_LEGEND_ENTRIES {
                entries.push((Swatch::Nothing, "and more: see the CSV"));
                break;
            }
            entries.push(entry);
        }
        entries
    }

    fn draw_legend(&self, scene: &mut Scene) {
        let (size, right) = (10.5, scene.width - MARGIN);
        let mut x = right;
        scene.height += 4.0;
        for (swatch, label) in self.legend() {
            let label = font::wrap(label, size, right - MARGIN - SWATCH, 1).concat();
            let width = SWATCH + font::width(&label, size);
            if x + width > right {
                x = MARGIN;
                scene.height += LEGEND_LINE;
            }
            let y = scene.height - LEGEND_LINE / 2.0;
            let middle = (x + SWATCH / 2.0 - 2.0, y);
            match swatch {
                Swatch::Series(style) => {
                    scene.line([(x, y), (x + SWATCH - 4.0, y)], style.pen());
                    style.draw_marker(scene, middle);
                }
                Swatch::Star(protocol) => style::draw_star(scene, middle, protocol),
                Swatch::Level => scene.line([(x, y), (x + SWATCH - 4.0, y)], LEVEL),
                Swatch::Fault => {
                    let corner = (x + SWATCH - 6.0, y + 5.0);
                    scene.rectangle((x + 2.0, y - 5.0), corner, FAULT_SHADES[0], None);
                }
                Swatch::ViewChange => {
                    let pen = Pen::solid(Color::INK, 1.2);
                    scene.line([(middle.0, y - 3.0), (middle.0, y + 3.0)], pen);
                }
                Swatch::Nothing => {}
            }
            scene.text(Text::new((x + SWATCH, y + 3.7), label, size, Anchor::Start));
            x += width + 14.0;
        }
        scene.height += 4.0;
    }
}

fn paragraph(scene: &mut Scene, text: &str, size: f32, color: Color) {
    for line in font::wrap(text, size, scene.width - 2.0 * MARGIN, 5) {
        scene.height += size * 1.35;
        scene.text(Text {
            color,
            ..Text::new((MARGIN, scene.height - 2.0), line, size, Anchor::Start)
        });
    }
}
