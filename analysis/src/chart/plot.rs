//! One panel: its axes and what lies between them.

use racs_results::figure::Kind;

use super::scale::Scale;
use super::{Datum, Panel, Series, style};
use crate::scene::{Anchor, Color, Pen, Point, Scene, Text, font};

pub(super) const SMALL: f32 = 9.5;
pub(super) const NORMAL: f32 = 10.5;
/// Spans take these in turn, so that one epoch stands out from the next.
pub(super) const FAULT_SHADES: [Color; 2] = [Color(0xf6e3dc), Color(0xfbf1ed)];
const GRID: Pen = Pen::solid(Color(0xdddddd), 0.5);
pub(super) const LEVEL: Pen = Pen::solid(Color(0xb5b5b5), 2.5);
const AXIS: Pen = Pen::solid(Color::MUTED, 0.8);
/// The room above the scale for infinite values, and again for the labels of faults.
const LANE: f32 = 14.0;
const MARKERS_ON_A_LONG_LINE: usize = 8;

pub(super) fn has_infinity(panel: &Panel) -> bool {
    panel.points().any(|point| point.high == f64::INFINITY)
}

/// The room for a panel and all its labels.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub corner: Point,
    pub size: Point,
    /// Of the heading and the titles of the axes.
    pub title_size: f32,
    /// The least room for the numbers on the y axis. Panels with enough of it line up.
    pub gutter: f32,
}

impl Cell {
    pub fn new(corner: Point, size: Point) -> Self {
        Self {
            corner,
            size,
            title_size: NORMAL,
            gutter: 22.0,
        }
    }
}

/// Returns the top left and bottom right corners of the room that the data has.
pub(super) fn draw(scene: &mut Scene, panel: &Panel, heading: &str, cell: Cell) -> [Point; 2] {
    let Cell { corner, size, .. } = cell;
    let (x, y) = (x_scale(panel), y_scale(panel));
    let widths = y.ticks.iter().map(|(_, label)| font::width(label, SMALL));
    let left = corner.0 + 24.0 + widths.fold(cell.gutter, f32::max);
    let right = corner.0 + size.0 - 16.0;
    let slot = (right - left) / panel.categories.len().max(1) as f32;
    let every = (30.0 / slot).ceil() as usize;
    let wrapped = |name: &String| font::wrap(name, SMALL, slot * every as f32 - 5.0, 3);
    let names: Vec<_> = panel
        .categories
        .iter()
        .step_by(every)
        .map(wrapped)
        .collect();
    let name_lines = names.iter().map(Vec::len).max().unwrap_or(1).max(1);

    let lanes = [!panel.faults.is_empty(), has_infinity(panel)];
    let top = corner.1 + if heading.is_empty() { 8.0 } else { 22.0 };
    let mut plot = Plot {
        scene,
        panel,
        x,
        y,
        left,
        right,
        top,
        ceiling: top + LANE * lanes.into_iter().filter(|&lane| lane).count() as f32,
        bottom: corner.1 + size.1 - 28.0 - 11.0 * name_lines as f32,
    };
    plot.draw_faults();
    plot.draw_axes();
    plot.draw_names(&names, every);
    plot.draw_titles(heading, cell);
    plot.draw_data();
    [(left, plot.ceiling), (right, plot.bottom)]
}

fn x_scale(panel: &Panel) -> Scale {
    let values = panel.points().map(|point| point.x);
    if !panel.categories.is_empty() {
        Scale::categories(panel.categories.len())
    } else if panel.kind == Kind::Percentiles {
        Scale::percentiles(panel.x.max.unwrap_or(values.fold(0.0, f64::max)))
    } else {
        let marks = panel.marks.iter().map(|mark| mark.x);
        Scale::fit(&panel.x, values.chain(marks), panel.kind == Kind::Curve)
    }
}

fn y_scale(panel: &Panel) -> Scale {
    let values = panel.points().flat_map(|p| [p.low, p.y, p.high]);
    let marks = panel.marks.iter().filter_map(|mark| mark.y);
    let marks = marks.chain(panel.level.map(|(y, _)| y));
    // The length of a bar means something only on a linear axis.
    Scale::fit(&panel.y, values.chain(marks), panel.kind != Kind::Bars)
}

struct Plot<'a> {
    scene: &'a mut Scene,
    panel: &'a Panel,
    x: Scale,
    y: Scale,
    left: f32,
    right: f32,
    top: f32,
    /// Where the y scale ends. The lanes lie between it and `top`.
    ceiling: f32,
    bottom: f32,
}

impl Plot<'_> {
    fn across(&self, x: f64) -> f32 {
        self.left + self.x.share(x) as f32 * (self.right - self.left)
    }

    fn up(&self, y: f64) -> f32 {
        match y {
            f64::INFINITY => self.ceiling - LANE + 2.0,
            _ => self.bottom - self.y.share(y) as f32 * (self.bottom - self.ceiling),
        }
    }

    fn shows(&self, y: f64) -> bool {
        y == f64::INFINITY || self.y.holds(y)
    }

    /// The height of `y`, or of the end of the scale that it lies beyond.
    fn up_within(&self, y: f64) -> f32 {
        match self.shows(y) {
            true => self.up(y),
            false => self.up(y).clamp(self.ceiling, self.bottom),
        }
    }

    fn label(&mut self, at: Point, text: &str, anchor: Anchor) {
        self.scene.text(Text::new(at, text, SMALL, anchor));
    }

    fn draw_faults(&mut self) {
        for (span, &shade) in self.panel.faults.iter().zip(FAULT_SHADES.iter().cycle()) {
            let ends = [span.from, span.until];
            let [from, until] = ends.map(|time| self.across(time).clamp(self.left, self.right));
            (self.scene).rectangle((from, self.top), (until, self.bottom), shade, None);
            let victims = span.label.rsplit(' ').next().unwrap_or_default();
            let fits = |label: &&str| font::width(label, SMALL) + 3.0 < until - from;
            if let Some(label) = [&span.label[..], victims].into_iter().find(fits) {
                let at = ((from + until) / 2.0, self.top + 9.5);
                self.label(at, label, Anchor::Middle);
            }
        }
    }

    fn draw_axes(&mut self) {
        let Self {
            left,
            right,
            ceiling,
            bottom,
            ..
        } = *self;
        let infinity = has_infinity(self.panel).then(|| (f64::INFINITY, "∞".to_owned()));
        let mut taken = f32::INFINITY;
        for (value, label) in self.y.ticks.clone().into_iter().chain(infinity) {
            let y = self.up(value);
            let length = if label.is_empty() { 2.0 } else { 4.0 };
            self.scene.line([(left - length, y), (left, y)], AXIS);
            if !label.is_empty() && y + SMALL < taken {
                self.scene.line([(left, y), (right, y)], GRID);
                self.label((left - 6.0, y + 3.3), &label, Anchor::End);
                taken = y;
            }
        }
        let mut taken = f32::NEG_INFINITY;
        for (value, label) in self.x.ticks.clone() {
            let (x, half) = (self.across(value), font::width(&label, SMALL) / 2.0);
            let length = if label.is_empty() { 2.0 } else { 4.0 };
            self.scene.line([(x, bottom), (x, bottom + length)], AXIS);
            if !label.is_empty() && x - half > taken {
                self.scene.line([(x, ceiling), (x, bottom)], GRID);
                self.label((x, bottom + 15.0), &label, Anchor::Middle);
                taken = x + half + 4.0;
            }
        }
        let corners = [(left, self.top), (left, bottom), (right, bottom)];
        self.scene.line(corners, AXIS);
    }

    fn draw_names(&mut self, names: &[Vec<String>], every: usize) {
        for (index, lines) in names.iter().enumerate() {
            let x = self.across((index * every) as f64);
            for (row, line) in lines.iter().enumerate() {
                let y = self.bottom + 15.0 + 11.0 * row as f32;
                self.label((x, y), line, Anchor::Middle);
            }
        }
    }

    fn draw_titles(&mut self, heading: &str, cell: Cell) {
        let Cell {
            corner,
            size,
            title_size,
            ..
        } = cell;
        let [x, y] = [&self.panel.x, &self.panel.y].map(|axis| axis.label.as_deref());
        let across = (self.left + self.right) / 2.0;
        let up = (self.top + self.bottom) / 2.0;
        let (width, height) = (self.right - self.left + 28.0, 2.0 * (up - corner.1));
        let mut title = |text: Option<&str>, at, room, upwards| {
            for line in font::wrap(text.unwrap_or_default(), title_size, room, 1) {
                let text = Text::new(at, line, title_size, Anchor::Middle);
                self.scene.text(Text { upwards, ..text });
            }
        };
        title(Some(heading), (across, corner.1 + 14.0), width, false);
        title(x, (across, corner.1 + size.1 - 9.0), width, false);
        title(y, (corner.0 + 11.0, up), height, true);
    }

    fn draw_data(&mut self) {
        let panel = self.panel;
        if panel.points().next().is_none() {
            let middle = ((self.left + self.right) / 2.0, self.bottom - 40.0);
            self.label(middle, "no samples", Anchor::Middle);
        }
        if let Some(y) = panel.level.map(|(y, _)| self.up(y)) {
            self.scene.line([(self.left, y), (self.right, y)], LEVEL);
        }
        for (index, series) in panel.series.iter().enumerate() {
            if panel.kind == Kind::Bars {
                self.draw_bars(series, index);
            } else {
                self.draw_line(series);
                self.draw_markers(series, index);
                self.draw_view_changes(series, index);
            }
        }
        for mark in &panel.marks {
            if self.x.holds(mark.x) {
                let y = mark.y.map_or(self.bottom, |y| self.up_within(y));
                let at = (self.across(mark.x), y);
                style::draw_star(self.scene, at, mark.protocol.as_deref());
            }
        }
    }

    fn draw_bars(&mut self, series: &Series, index: usize) {
        let slot = self.across(1.0) - self.across(0.0);
        let count = self.panel.series.len() as f32;
        let width = (0.8 * slot / count).min(26.0);
        for point in &series.points {
            let x = self.across(point.x) + (index as f32 + 0.5 - count / 2.0) * width;
            let (top, half) = (self.up_within(point.y), 0.4 * width);
            let (fill, pen) = (series.style.fill(), Pen::solid(series.style.color, 1.0));
            (self.scene).rectangle((x - half, top), (x + half, self.bottom), fill, Some(pen));
            self.draw_error_bar(x, point, Color::INK);
            // The heading stands right over the lane of infinite values.
            let lift = if point.high.is_finite() { 7.0 } else { 0.0 };
            let above = self.up_within(point.high) - lift;
            series.style.draw_marker(self.scene, (x, above));
        }
    }

    fn draw_error_bar(&mut self, x: f32, point: &Datum, color: Color) {
        let (low, high) = (self.up_within(point.low), self.up_within(point.high));
        if low - high >= 1.0 {
            let cap = |y| [(x, y), (x - 2.5, y), (x + 2.5, y), (x, y)];
            (self.scene).line([cap(low), cap(high)].concat(), Pen::solid(color, 0.8));
        }
    }

    fn draw_line(&mut self, series: &Series) {
        let cut = series.points.iter().any(|point| !self.shows(point.y));
        let roof = if cut { self.ceiling } else { self.top };
        let frame = [(self.left, self.right), (roof, self.bottom)];
        let places: Vec<_> = (series.points.iter().filter(|point| !point.aside))
            .map(|point| (self.across(point.x), self.up(point.y)))
            .collect();
        let mut pieces: Vec<Vec<Point>> = Vec::new();
        for (from, to) in (places.windows(2)).filter_map(|ends| clip(ends[0], ends[1], frame)) {
            match pieces.last_mut() {
                Some(piece) if piece.last() == Some(&from) => piece.push(to),
                _ => pieces.push(vec![from, to]),
            }
        }
        for piece in pieces {
            self.scene.line(thin(&piece), series.style.pen());
        }
    }

    fn draw_markers(&mut self, series: &Series, index: usize) {
        let every = match self.panel.kind {
            Kind::Curve => 1,
            _ => series.points.len().div_ceil(MARKERS_ON_A_LONG_LINE).max(1),
        };
        // Lines that coincide each show their markers at different places.
        let first = every * index / self.panel.series.len();
        for point in series.points.iter().skip(first).step_by(every) {
            if self.x.holds(point.x) && self.shows(point.y) {
                let at = (self.across(point.x), self.up(point.y));
                if point.aside {
                    series.style.draw_dot(self.scene, at);
                } else {
                    self.draw_error_bar(at.0, point, series.style.color);
                    series.style.draw_marker(self.scene, at);
                }
            }
        }
    }

    fn draw_view_changes(&mut self, series: &Series, index: usize) {
        let y = self.bottom - 1.0 - 5.0 * (index % 8) as f32;
        let mut taken = f32::NEG_INFINITY;
        for &time in &series.view_changes {
            let x = self.across(time);
            if self.x.holds(time) && (x - taken).abs() >= 2.0 {
                let pen = Pen::solid(series.style.color, 1.2);
                self.scene.line([(x, y), (x, y - 4.5)], pen);
                taken = x;
            }
        }
    }
}

/// The part of a segment that lies inside the ranges of x and y.
fn clip(from: Point, to: Point, frame: [(f32, f32); 2]) -> Option<(Point, Point)> {
    let (mut enter, mut leave) = (0f32, 1f32);
    for ((start, end), (low, high)) in [(from.0, to.0), (from.1, to.1)].into_iter().zip(frame) {
        let [a, b] = [low - 0.01, high + 0.01].map(|edge| (edge - start) / (end - start));
        (enter, leave) = (enter.max(a.min(b)), leave.min(a.max(b)));
    }
    let at = |t: f32| (from.0 * (1.0 - t) + to.0 * t, from.1 * (1.0 - t) + to.1 * t);
    (enter <= leave).then(|| (at(enter), at(leave)))
}

/// Of the points that fall in one column of the drawing, keeps the highest and the lowest.
fn thin(points: &[Point]) -> Vec<Point> {
    let columns = points.chunk_by(|a, b| a.0.round() == b.0.round());
    let extremes = |column: &[Point]| {
        let by_height = |a: &usize, b: &usize| column[*a].1.total_cmp(&column[*b].1);
        let all = || 0..column.len();
        let kept = [all().min_by(by_height), all().max_by(by_height)];
        let kept = all().filter(|&index| kept.contains(&Some(index)));
        kept.map(|index| column[index]).collect::<Vec<_>>()
    };
    columns.flat_map(extremes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_stops_at_the_frame() {
        let frame = [(0.0, 10.0), (0.0, 10.0)];
        let (from, to) = clip((5.0, 5.0), (5.0, 25.0), frame).unwrap();
        assert_eq!((from, to.1.round()), ((5.0, 5.0), 10.0));
        assert_eq!(clip((11.0, 1.0), (11.0, 9.0), frame), None);
    }

    #[test]
    fn thinning_keeps_a_spike() {
        let points = [(1.0, 5.0), (1.1, 90.0), (1.2, 6.0), (1.3, 7.0), (2.0, 5.0)];
        assert_eq!(thin(&points), [(1.0, 5.0), (1.1, 90.0), (2.0, 5.0)]);
    }
}
