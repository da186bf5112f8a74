//! A drawing as a list of shapes, and its three file formats.
//!
//! Units are points, with the origin at the top left. Every format draws the same shapes, and no
//! format needs a font from the machine that it is made on.

pub(crate) mod font;
mod pdf;
mod png;
mod svg;

use tiny_skia::{Path, PathBuilder};

pub(crate) use svg::escape;

pub(crate) type Point = (f32, f32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Color(pub u32);

impl Color {
    pub const WHITE: Self = Self(0xffffff);
    pub const INK: Self = Self(0x1a1a1a);
    pub const MUTED: Self = Self(0x555555);

    fn rgb(self) -> [u8; 3] {
        let [_, red, green, blue] = self.0.to_be_bytes();
        [red, green, blue]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pen {
    pub color: Color,
    pub width: f32,
    /// Lengths of dashes and gaps in turn. Empty for a solid line.
    pub dash: &'static [f32],
}

impl Pen {
    pub const fn solid(color: Color, width: f32) -> Self {
        let dash = &[];
        Self { color, width, dash }
    }
}

/// Which part of a text stands at its position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Anchor {
    Start,
    Middle,
    End,
}

/// One line of text, placed by its baseline.
#[derive(Clone, Debug)]
pub(crate) struct Text {
    pub at: Point,
    pub text: String,
    pub size: f32,
    pub anchor: Anchor,
    pub color: Color,
    /// Turned to read from the bottom up.
    pub upwards: bool,
}

impl Text {
    pub fn new(at: Point, text: impl Into<String>, size: f32, anchor: Anchor) -> Self {
        Self {
            at,
            text: text.into(),
            size,
            anchor,
            color: Color::INK,
            upwards: false,
        }
    }

    /// How far it starts before its position.
    pub fn lead(&self) -> f32 {
        let share = match self.anchor {
            Anchor::Start => 0.0,
            Anchor::Middle => 0.5,
            Anchor::End => 1.0,
        };
        share * font::width(&self.text, self.size)
    }

    fn outline(&self) -> Option<Path> {
        font::outline(&self.text, self.size, self.lead(), |level| {
            let turned = level.post_rotate(if self.upwards { -90.0 } else { 0.0 });
            turned.post_translate(self.at.0, self.at.1)
        })
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Shape {
    /// Closed if it is filled.
    Path {
        points: Vec<Point>,
        fill: Option<Color>,
        pen: Option<Pen>,
    },
    Text(Text),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scene {
    pub width: f32,
    pub height: f32,
    /// For those who cannot see it.
    pub title: String,
    pub shapes: Vec<Shape>,
    /// Whether its size on paper was asked for. Otherwise a screen shows a point as a pixel.
    pub is_for_print: bool,
}

impl Scene {
    pub fn line(&mut self, points: impl Into<Vec<Point>>, pen: Pen) {
        self.shapes.push(Shape::Path {
            points: points.into(),
            fill: None,
            pen: Some(pen),
        });
    }

    pub fn polygon(&mut self, points: impl Into<Vec<Point>>, fill: Color, pen: Option<Pen>) {
        self.shapes.push(Shape::Path {
            points: points.into(),
            fill: Some(fill),
            pen,
        });
    }

    pub fn rectangle(&mut self, from: Point, to: Point, fill: Color, pen: Option<Pen>) {
        self.polygon([from, (to.0, from.1), to, (from.0, to.1)], fill, pen);
    }

    pub fn text(&mut self, text: Text) {
        self.shapes.push(Shape::Text(text));
    }

    pub fn scale(&mut self, factor: f32) {
        let moved = |(x, y): Point| (x * factor, y * factor);
        let rounded = |length: f32| (length * factor * 100.0).round() / 100.0;
        (self.width, self.height) = (rounded(self.width), rounded(self.height));
        for shape in &mut self.shapes {
            match shape {
                Shape::Text(text) => (text.at, text.size) = (moved(text.at), rounded(text.size)),
                Shape::Path { points, pen, .. } => {
                    points.iter_mut().for_each(|point| *point = moved(*point));
                    pen.iter_mut()
                        .for_each(|pen| pen.width = rounded(pen.width));
                }
            }
        }
    }

    /// Every shape as an outline with its fill and pen, for the formats that take no text.
    fn outlines(&self) -> impl Iterator<Item = (Path, Option<Color>, Option<Pen>)> {
        self.shapes.iter().filter_map(|shape| match shape {
            Shape::Text(text) => Some((text.outline()?, Some(text.color), None)),
            Shape::Path { points, fill, pen } => {
                let (&(x, y), rest) = points.split_first()?;
                let mut path = PathBuilder::new();
                path.move_to(x, y);
                rest.iter().for_each(|&(x, y)| path.line_to(x, y));
                if fill.is_some() {
                    path.close();
                }
                Some((path.finish()?, *fill, *pen))
            }
        })
    }
}
