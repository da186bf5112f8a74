//! PNG, at two pixels a point, or for print at five, which is 360 an inch.

use tiny_skia::{FillRule, LineJoin, Paint, Pixmap, Stroke, StrokeDash, Transform};

use super::{Color, Scene};

const MOST_PIXELS: f32 = 40e6;

impl Scene {
    pub fn to_png(&self) -> Vec<u8> {
        let wanted: f32 = if self.is_for_print { 5.0 } else { 2.0 };
        let scale = wanted.min((MOST_PIXELS / self.width / self.height).sqrt());
        let [width, height] = [self.width, self.height].map(|side| (side * scale).ceil() as u32);
        let mut pixels = Pixmap::new(width, height).expect("a layout has a bounded, positive size");
        pixels.fill(tiny_skia::Color::WHITE);
        let scale = Transform::from_scale(scale, scale);
        for (path, fill, pen) in self.outlines() {
            if let Some(color) = fill {
                pixels.fill_path(&path, &paint(color), FillRule::Winding, scale, None);
            }
            if let Some(pen) = pen {
                let stroke = Stroke {
                    width: pen.width,
                    line_join: LineJoin::Round,
                    dash: StrokeDash::new(pen.dash.to_vec(), 0.0),
                    ..Stroke::default()
                };
                pixels.stroke_path(&path, &paint(pen.color), &stroke, scale, None);
            }
        }
        pixels.encode_png().expect("writing to memory")
    }
}

fn paint(color: Color) -> Paint<'static> {
    let [red, green, blue] = color.rgb();
    let mut paint = Paint::default();
    paint.set_color_rgba8(red, green, blue, u8::MAX);
    paint
}
