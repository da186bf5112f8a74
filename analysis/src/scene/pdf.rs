//! One page of vector PDF. Text is drawn as outlines, so there is no font to embed.

use pdf_writer::types::LineJoinStyle;
use pdf_writer::{Content, Filter, Pdf, Rect, Ref, TextStr};
use tiny_skia::{Path, PathSegment, Point};

use super::{Color, Scene};

impl Scene {
    pub fn to_pdf(&self) -> Vec<u8> {
        let [catalog, pages, page, content, info] = [1, 2, 3, 4, 5].map(Ref::new);
        let mut pdf = Pdf::new();
        pdf.catalog(catalog).pages(pages);
        pdf.pages(pages).kids([page]).count(1);
        (pdf.page(page).parent(pages).contents(content))
            .media_box(Rect::new(0.0, 0.0, self.width, self.height))
            .resources();
        let packed = miniz_oxide::deflate::compress_to_vec_zlib(&self.content(), 3);
        pdf.stream(content, &packed).filter(Filter::FlateDecode);
        pdf.document_info(info).title(TextStr(&self.title));
        pdf.finish()
    }

    fn content(&self) -> Vec<u8> {
        let shares = |color: Color| color.rgb().map(|part| f32::from(part) / 255.0);
        let mut content = Content::new();
        content.transform([1.0, 0.0, 0.0, -1.0, 0.0, self.height]);
        content.set_line_join(LineJoinStyle::RoundJoin);
        for (path, fill, pen) in self.outlines() {
            if let Some([red, green, blue]) = fill.map(shares) {
                content.set_fill_rgb(red, green, blue);
            }
            if let Some(pen) = pen {
                let [red, green, blue] = shares(pen.color);
                content.set_stroke_rgb(red, green, blue);
                content.set_line_width(pen.width);
                content.set_dash_pattern(pen.dash.iter().copied(), 0.0);
            }
            trace(&path, &mut content);
            match (fill, pen) {
                (Some(_), Some(_)) => content.fill_nonzero_and_stroke(),
                (Some(_), None) => content.fill_nonzero(),
                (None, _) => content.stroke(),
            };
        }
        content.finish().to_vec()
    }
}

fn trace(path: &Path, content: &mut Content) {
    let round = |value: f32| (value * 100.0).round() / 100.0;
    let mut last = Point::zero();
    for segment in path.segments() {
        let (operator, points) = match segment {
            PathSegment::MoveTo(to) => ("m", vec![to]),
            PathSegment::LineTo(to) => ("l", vec![to]),
            // PDF has only cubic curves. This one is the same curve as the quadratic.
            PathSegment::QuadTo(control, to) => {
                let pulled = |end: Point| {
                    let pull = |end, control| (end + 2.0 * control) / 3.0;
                    Point::from_xy(pull(end.x, control.x), pull(end.y, control.y))
                };
                ("c", vec![pulled(last), pulled(to), to])
            }
            PathSegment::CubicTo(first, second, to) => ("c", vec![first, second, to]),
            PathSegment::Close => ("h", vec![]),
        };
        last = points.last().copied().unwrap_or(last);
        let numbers = points.iter().flat_map(|point| [point.x, point.y]);
        content.op(operator).operands(numbers.map(round));
    }
}
