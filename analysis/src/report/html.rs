//! Markup that text can enter only by being escaped.

use std::fmt::Display;

use crate::scene::{Scene, escape};
use crate::table::Table;

#[derive(Default)]
pub(super) struct Html(String);

impl Html {
    /// Markup that is written in our source.
    pub fn markup(&mut self, markup: &'static str) -> &mut Self {
        self.0 += markup;
        self
    }

    pub fn text(&mut self, text: impl Display) -> &mut Self {
        self.0 += &escape(&text.to_string());
        self
    }

    /// Text inside an element. `tag` may carry attributes.
    pub fn element(&mut self, tag: &'static str, text: impl Display) -> &mut Self {
        let name = tag.split(' ').next().unwrap_or(tag);
        self.markup("<").markup(tag).markup(">").text(text);
        self.markup("</").markup(name).markup(">\n")
    }

    pub fn figure_link(&mut self, figure: &str, text: &str) -> &mut Self {
        self.markup("<a href=\"#figure-").text(figure).markup("\">");
        self.text(text).markup("</a>")
    }

    pub fn drawing(&mut self, scene: &Scene) -> &mut Self {
        self.0 += &scene.to_svg();
        self
    }

    pub fn list(&mut self, items: impl IntoIterator<Item = String>) -> &mut Self {
        self.markup("<ul>\n");
        for item in items {
            self.element("li", item);
        }
        self.markup("</ul>\n")
    }

    /// A table that the page's script makes sortable.
    pub fn table(&mut self, class: &'static str, table: &Table) -> &mut Self {
        let numeric: Vec<_> = (0..table.header.len())
            .map(|i| table.is_numeric(i))
            .collect();
        let align = |column: usize| if numeric[column] { " class=\"n\"" } else { "" };
        self.markup("<div class=\"scroll\"><table class=\"");
        self.markup(class).markup("\"><thead><tr>");
        for (column, name) in table.header.iter().enumerate() {
            self.markup("<th").markup(align(column)).markup(">");
            self.element("button", name).markup("</th>");
        }
        self.markup("</tr></thead><tbody>\n");
        for row in &table.rows {
            self.markup("<tr>");
            for (column, cell) in row.iter().enumerate() {
                self.markup("<td").markup(align(column));
                if let Some(number) = cell.number {
                    self.markup(" data-n=\"").text(number).markup("\"");
                } else if let Some(tone) = tone(&cell.text) {
                    self.markup(" data-tone=\"").markup(tone).markup("\"");
                }
                self.markup(">");
                match cell.figure {
                    Some(figure) => self.figure_link(figure, &cell.text),
                    None => self.text(&cell.text),
                }
                .markup("</td>");
            }
            self.markup("</tr>\n");
        }
        self.markup("</tbody></table></div>\n")
    }

    pub fn finish(self) -> String {
        self.0
    }
}

/// The tone of a word, or of several verdicts as in `weaker: 1.5; reproduced: 2.2`.
fn tone(text: &str) -> Option<&'static str> {
    let tones = text.split("; ").map(|part| match part.split(": ").next()? {
        "reproduced" => Some("good"),
        "weaker" | "inconclusive" | "unknown" | "stalled" => Some("mixed"),
        "not reproduced" | "failed" | "violated" => Some("bad"),
        _ => None,
    });
    tones.reduce(|a, b| {
        if a == b {
            a
        } else {
            a.and(b).and(Some("mixed"))
        }
    })?
}
