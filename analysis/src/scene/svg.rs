//! SVG, in which text stays text.

use super::{Anchor, Color, Pen, Point, Scene, Shape, Text, font};

/// Makes any text safe inside an element or a quoted attribute, in XML and in HTML.
pub(crate) fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '&' => safe += "&amp;",
            '<' => safe += "&lt;",
            '>' => safe += "&gt;",
            '"' => safe += "&quot;",
            '\'' => safe += "&#39;",
            '\n' => safe.push('\n'),
            // XML cannot hold these at all.
            c if c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}') => safe.push(' '),
            c => safe.push(c),
        }
    }
    safe
}

impl Scene {
    pub fn to_svg(&self) -> String {
        let (width, height, unit) = match self.is_for_print {
            true => (self.width, self.height, "pt"),
            false => (self.width.ceil(), self.height.ceil(), ""),
        };
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}{unit}\" height=\"{height}{unit}\" \
             viewBox=\"0 0 {width} {height}\" role=\"img\" fill=\"none\" \
             stroke-linejoin=\"round\" font-family=\"{}\">\n<title>{}</title>\n\
             <rect width=\"{width}\" height=\"{height}\" fill=\"#fff\"/>\n",
            font::FAMILY,
            escape(&self.title),
        );
        for shape in &self.shapes {
            svg += &match shape {
                Shape::Path { points, fill, pen } => path(points, *fill, *pen),
                Shape::Text(line) => text(line),
            };
        }
        svg + "</svg>\n"
    }
}

fn path(points: &[Point], fill: Option<Color>, pen: Option<Pen>) -> String {
    let points: Vec<_> = (points.iter().map(|(x, y)| format!("{x:.1},{y:.1}"))).collect();
    let mut element = format!("<path d=\"M{}", points.join(" "));
    element += &match fill {
        Some(Color(color)) => format!("z\" fill=\"#{color:06x}\""),
        None => "\"".into(),
    };
    if let Some(Pen { color, width, dash }) = pen {
        element += &format!(" stroke=\"#{:06x}\" stroke-width=\"{width}\"", color.0);
        if !dash.is_empty() {
            let lengths: Vec<_> = dash.iter().map(f32::to_string).collect();
            element += &format!(" stroke-dasharray=\"{}\"", lengths.join(" "));
        }
    }
    element + "/>\n"
}

fn text(text: &Text) -> String {
    let (x, y) = text.at;
    let place = match text.upwards {
        true => format!("transform=\"translate({x:.1} {y:.1}) rotate(-90)\""),
        false => format!("x=\"{x:.1}\" y=\"{y:.1}\""),
    };
    let anchor = match text.anchor {
        Anchor::Start => "",
        Anchor::Middle => " text-anchor=\"middle\"",
        Anchor::End => " text-anchor=\"end\"",
    };
    let (size, color, words) = (text.size, text.color.0, escape(&text.text));
    format!("<text {place}{anchor} font-size=\"{size}\" fill=\"#{color:06x}\">{words}</text>\n")
}
