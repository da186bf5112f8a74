//! A chart's legend: across the page, or in a corner of a panel.

use racs_results::figure::Legend;

use super::layout::MARGIN;
use super::plot::{FAULT_SHADES, LEVEL};
use super::{Chart, Style, style};
use crate::scene::{Anchor, Color, Pen, Point, Scene, Text, font};

const SWATCH: f32 = 30.0;
const LINE: f32 = 15.0;
/// Between a legend in a corner and the axes.
const INSET: f32 = 4.0;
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

    /// Draws it in lines, from the scene's height on.
    pub(super) fn draw_legend(&self, scene: &mut Scene, size: f32) {
        let right = scene.width - MARGIN;
        let mut x = right;
        scene.height += 4.0;
        for (swatch, label) in self.legend() {
            let label = font::wrap(label, size, right - MARGIN - SWATCH, 1).concat();
            let width = SWATCH + font::width(&label, size);
            if x + width > right {
                x = MARGIN;
                scene.height += LINE;
            }
            draw_entry(scene, (x, scene.height - LINE / 2.0), swatch, label, size);
            x += width + 14.0;
        }
        scene.height += 4.0;
    }

    /// Draws it in its corner of this room, and says whether it fitted.
    pub(super) fn draw_legend_inside(
        &self,
        scene: &mut Scene,
        [from, to]: [Point; 2],
        size: f32,
    ) -> bool {
        let entries = self.legend();
        let widths = entries.iter().map(|(_, label)| font::width(label, size));
        let width = SWATCH + widths.fold(0.0, f32::max) + 2.0 * INSET;
        let height = LINE * entries.len() as f32;
        let free = (
            to.0 - from.0 - width - 2.0 * INSET,
            to.1 - from.1 - height - 2.0 * INSET,
        );
        if free.0 < 0.0 || free.1 < 0.0 {
            return false;
        }
        let (right, down) = match self.look.legend {
            Legend::TopRight => (free.0, 0.0),
            Legend::BottomLeft => (0.0, free.1),
            Legend::BottomRight => free,
            _ => (0.0, 0.0),
        };
        let (x, y) = (from.0 + INSET + right, from.1 + INSET + down);
        let frame = Some(Pen::solid(Color(0xdddddd), 0.5));
        scene.rectangle((x, y), (x + width, y + height), Color::WHITE, frame);
        for (row, (swatch, label)) in entries.into_iter().enumerate() {
            let at = (x + INSET, y + LINE * (row as f32 + 0.5));
            draw_entry(scene, at, swatch, label.into(), size);
        }
        true
    }
}

fn draw_entry(scene: &mut Scene, (x, y): Point, swatch: Swatch, label: String, size: f32) {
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
}
