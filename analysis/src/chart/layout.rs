//! The page of a chart: title, legend, a grid of panels, and notes.

use racs_results::figure::{Kind, Legend};

use super::plot::{self, Cell, NORMAL, SMALL};
use super::{Chart, Panel};
use crate::columns;
use crate::scene::{Anchor, Color, Point, Scene, Text, font};

pub(super) const MARGIN: f32 = 8.0;
/// A panel with more categories needs the whole width for their names.
const MOST_NAMES_BESIDE_OTHERS: usize = 6;
/// In a figure of a given width, panels go under one another before they get narrower than this.
const NARROWEST_PANEL: f32 = 200.0;
const LEADER_LANE: f32 = 18.0;

impl Chart {
    /// The chart as it is saved, with its panels side by side.
    pub fn wide(&self) -> Scene {
        let is_crowded = |panel: &Panel| panel.categories.len() > MOST_NAMES_BESIDE_OTHERS;
        let (mut columns, mut width, mut height) = match self.panels.len() {
            2 if self.panels.iter().all(is_crowded) => (1, 800.0, 260.0),
            0 | 1 => (1, 560.0, 300.0),
            3 | 5 | 6 | 9.. => (3, 310.0, 240.0),
            8 => (4, 300.0, 240.0),
            _ => (2, 370.0, 250.0),
        };
        // It is laid out with the usual letters, and then scaled to those that were asked for.
        let look = &self.look;
        let scale = look
            .font_size
            .map_or(1.0, |size| size.clamp(4.0, 40.0) / SMALL);
        let unscaled = |length: f32| length.clamp(10.0 * SMALL * scale, 3000.0) / scale;
        if let Some(all) = look.width.map(|all| unscaled(all) - 2.0 * MARGIN) {
            columns = ((all / NARROWEST_PANEL) as usize).clamp(1, columns);
            width = all / columns as f32;
            height = (0.7 * width).clamp(170.0, 300.0);
        }
        let mut scene = self.draw(columns, width, look.height.map_or(height, unscaled));
        scene.is_for_print = look.width.or(look.height).or(look.font_size).is_some();
        if scene.is_for_print {
            scene.scale(scale);
        }
        scene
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
            plot::draw(&mut scene, panel, "", Cell::new((0.0, 0.0), (440.0, 190.0)));
        }
        scene
    }

    /// Timelines under one another, with the leaders under the first.
    pub fn stacked(&self) -> Scene {
        let mut scene = self.blank(1000.0);
        self.draw_legend(&mut scene, NORMAL);
        for (index, panel) in self.panels.iter().enumerate() {
            let mut panel = panel.clone();
            let is_last = index + 1 == self.panels.len();
            panel.x.label = panel.x.label.filter(|_| is_last);
            let height = if index == 0 { 190.0 } else { 150.0 };
            let cell = Cell {
                gutter: 40.0,
                ..Cell::new((0.0, scene.height), (scene.width, height))
            };
            let room = plot::draw(&mut scene, &panel, "", cell);
            scene.height += height - if is_last { 0.0 } else { 16.0 };
            if index == 0 && !self.leaders.is_empty() {
                self.draw_leaders(&mut scene, room, panel.x.max.unwrap_or(1.0));
            }
        }
        scene
    }

    fn draw_leaders(&self, scene: &mut Scene, [(left, _), (right, _)]: [Point; 2], end: f64) {
        let (top, baseline) = (scene.height, scene.height + 12.5);
        let x = |time: f64| left + (time / end) as f32 * (right - left);
        scene.text(Text::new(
            (left - 6.0, baseline),
            "Leader",
            NORMAL,
            Anchor::End,
        ));
        for (span, style) in &self.leaders {
            let (from, until) = (x(span.from), x(span.until));
            scene.rectangle((from, top), (until, top + LEADER_LANE), style.color, None);
            let number = span
                .label
                .split(' ')
                .find(|word| word.parse::<usize>().is_ok());
            let fits = |label: &&str| font::width(label, SMALL) + 3.0 < until - from;
            if let Some(label) = [&span.label[..]].into_iter().chain(number).find(fits) {
                scene.text(Text {
                    color: Color::WHITE,
                    ..Text::new(
                        (from.midpoint(until), baseline),
                        label,
                        SMALL,
                        Anchor::Middle,
                    )
                });
            }
        }
        scene.height += LEADER_LANE + 6.0;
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
        let testbed = columns::testbed(&self.testbed);
        let (large, normal) = self
            .look
            .font_size
            .map_or((14.0, NORMAL), |_| (SMALL, SMALL));
        if self.look.is_bare {
            scene.title += &format!(". {testbed}");
        } else {
            scene.height = 4.0;
            paragraph(&mut scene, &self.title, large, Color::INK);
            paragraph(&mut scene, &testbed, normal, Color::MUTED);
        }
        if self.look.legend == Legend::Top {
            self.draw_legend(&mut scene, normal);
        }
        let mut first_room = None;
        for (index, panel) in self.panels.iter().enumerate() {
            let left = MARGIN + (index % columns) as f32 * width;
            let top = scene.height + (index / columns) as f32 * height;
            let cell = Cell {
                title_size: normal,
                ..Cell::new((left, top), (width, height))
            };
            first_room.get_or_insert(plot::draw(&mut scene, panel, &self.heading(index), cell));
        }
        scene.height += self.panels.len().div_ceil(columns) as f32 * height;
        let is_placed = match self.look.legend {
            Legend::Top | Legend::None => true,
            Legend::Bottom => false,
            _ => first_room.is_some_and(|room| self.draw_legend_inside(&mut scene, room, normal)),
        };
        if !is_placed {
            self.draw_legend(&mut scene, normal);
        }
        for note in (self.notes.iter()).chain(&self.key().filter(|_| !self.look.is_bare)) {
            paragraph(&mut scene, note, SMALL, Color::MUTED);
        }
        scene.height += if self.look.is_bare { 2.0 } else { MARGIN };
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
