//! A space-time diagram: a line for each node, time to the right, and an arrow for each message.

use racs_results::trace::{Message, Trace};

use super::html::Html;
use crate::columns::plain;
use crate::results::group_by;
use crate::scene::font;

/// More would keep a browser busy for seconds.
pub(super) const MOST_DRAWN: usize = 20_000;
const PIXELS_PER_MESSAGE: f64 = 2.5;
/// A message that takes long must still be seen from end to end.
const LONGEST_ARROW: f64 = 400.0;
const ROW: f64 = 44.0;
const TOP: f64 = 44.0;
const MARGIN: f64 = 30.0;
const COLORS: [&str; 16] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933",
    "#332288", "#44aa99", "#aa4499", "#117733", "#661100", "#cc6677", "#000000", "#555555",
];
/// The clients' messages are the same in every protocol, and stay in the background.
const CLIENT_COLORS: [(&str, &str); 2] = [("Request", "#c4c4c4"), ("Reply", "#d9cfae")];

/// Which messages to draw, where there are too many.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    First,
    /// The diagram then opens at its end.
    Last,
}

pub(super) fn draw(html: &mut Html, trace: &Trace, keep: Keep, most: usize) {
    let (all, count) = (trace.messages.len(), trace.messages.len().min(most));
    let (shown, from, until) = match keep {
        _ if count == all => (&trace.messages[..], trace.from_ns, trace.until_ns),
        Keep::First => (
            &trace.messages[..count],
            trace.from_ns,
            trace.messages[count].sent_ns,
        ),
        Keep::Last => (
            &trace.messages[all - count..],
            trace.messages[all - count].sent_ns,
            trace.until_ns,
        ),
    };
    let (from, until) = (from as f64, until as f64);
    // The last messages get some room to arrive in.
    let arrivals = shown.iter().filter_map(|one| Some(one.received_ns? as f64));
    let until = arrivals
        .fold(until, f64::max)
        .min(until + (until - from))
        .max(from + 1e3);
    let flights = shown
        .iter()
        .filter_map(|one| Some(one.received_ns? as f64 - one.sent_ns as f64));
    let mut flights = Vec::from_iter(flights);
    flights.sort_by(f64::total_cmp);
    let long_flight = flights
        .get(flights.len() * 9 / 10)
        .map_or(1.0, |time| time.max(1.0));
    let widest = LONGEST_ARROW * (until - from) / long_flight;
    let width = (PIXELS_PER_MESSAGE * count as f64).min(widest).max(900.0);
    let x = |time_ns: f64| MARGIN + (time_ns - from) / (until - from) * (width - 2.0 * MARGIN);
    let y = |node: usize| TOP + ROW * node as f64;
    let height = y(trace.nodes.len());

    let part = match keep {
        _ if count == all => format!("All {all} messages"),
        Keep::First => format!("The first {count} of {all} messages"),
        Keep::Last => format!("The last {count} of {all} messages"),
    };
    let key = "Scroll sideways, and point at a line to read it. A dotted stub never arrived. A \
        diamond is an event or a fault. To zoom, open trace.json in Perfetto.";
    html.element("p class=\"muted\"", format!("{part}. {key}"));
    let mut kinds = group_by(shown, |one| &one.kind);
    let of_clients = |kind: &str| CLIENT_COLORS.into_iter().find(|(name, _)| *name == kind);
    kinds.sort_by_key(|(kind, all)| (of_clients(kind).is_some(), std::cmp::Reverse(all.len())));
    let color = |place: usize| {
        of_clients(kinds[place].0).map_or(COLORS[place.min(COLORS.len() - 1)], |(_, color)| color)
    };
    html.markup("<p class=\"types\">");
    for (place, (kind, messages)) in kinds.iter().enumerate() {
        html.markup("<span style=\"border-color:")
            .markup(color(place));
        html.markup("\">")
            .text(format!("{kind} ({})", messages.len()))
            .markup("</span> ");
    }
    html.markup("</p>\n<div class=\"space-time\"><div>");
    for name in &trace.nodes {
        html.element("div", name);
    }
    html.markup(match keep {
        Keep::First => "</div><div>",
        Keep::Last => "</div><div dir=\"rtl\">",
    });
    html.markup("<svg role=\"img\" aria-label=\"Messages over time\" width=\"")
        .text(width.ceil());
    html.markup("\" height=\"").text(height).markup("\">\n");
    let path = |html: &mut Html, class: &'static str, data: String, title: Option<String>| {
        html.markup("<path class=\"")
            .markup(class)
            .markup("\" d=\"")
            .text(data)
            .markup("\">");
        title
            .into_iter()
            .for_each(|title| _ = html.element("title", title));
        html.markup("</path>");
    };

    let least_step = (until - from) * 110.0 / width;
    let decade = 10f64.powf(least_step.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
    let step = steps
        .find(|&step| step >= least_step)
        .unwrap_or(10.0 * decade);
    for tick in ((from / step).ceil() as i64..=(until / step) as i64).take(1000) {
        let time = tick as f64 * step;
        path(html, "rule", format!("M{:.1} 16V{height}", x(time)), None);
        html.markup("<text y=\"12\" x=\"")
            .text(format!("{:.1}", x(time)))
            .markup("\">");
        html.text(format!("{} ms", time.round() / 1e6))
            .markup("</text>\n");
    }
    for node in 0..trace.nodes.len() {
        path(html, "node", format!("M0 {}H{width}", y(node)), None);
    }
    for (place, (_, messages)) in kinds.iter().enumerate().rev() {
        html.markup("<g stroke=\"")
            .markup(color(place))
            .markup("\">\n");
        for one in messages {
            let start = (x(one.sent_ns as f64), y(one.from));
            let (class, end) = match one.received_ns {
                Some(time) => ("", (x(time as f64), y(one.to))),
                None => (
                    "lost",
                    (
                        start.0 + 8.0,
                        start.1 + 0.4 * ROW * (y(one.to) - start.1).signum(),
                    ),
                ),
            };
            path(html, class, arrow(start, end), Some(describe(one, trace)));
        }
        html.markup("</g>\n");
    }
    let marks = (trace.marks.iter()).filter(|mark| (from..=until).contains(&(mark.time_ns as f64)));
    let mut taken = f64::NEG_INFINITY;
    for mark in marks.take(most) {
        let (x, y) = (x(mark.time_ns as f64), mark.node.map_or(24.0, y));
        if mark.node.is_none() && x > taken {
            let label = font::wrap(&mark.text, 12.0, 200.0, 1).concat();
            html.markup("<text class=\"fault\" y=\"28\" x=\"")
                .text(format!("{:.1}", x + 8.0));
            html.markup("\">").text(&label).markup("</text>");
            taken = x + 24.0 + 1.15 * f64::from(font::width(&label, 12.0));
        }
        let title = format!("{:.3} ms: {}", mark.time_ns as f64 / 1e6, mark.text);
        let stem = mark.node.map_or(format!("V{height}"), |_| String::new());
        path(
            html,
            "mark",
            format!("M{x:.1} {}l5-5-5-5-5 5z{stem}", y + 5.0),
            Some(title),
        );
    }
    html.markup("</svg></div></div>\n");
}

/// A line with one barb, which shows its direction where it takes no time.
fn arrow((x, y): (f64, f64), (to_x, to_y): (f64, f64)) -> String {
    let back = (y - to_y).atan2(x - to_x) + 0.45;
    let (barb_x, barb_y) = (7.0 * back.cos(), 7.0 * back.sin());
    format!("M{x:.1} {y}L{to_x:.1} {to_y:.0}l{barb_x:.0} {barb_y:.0}")
}

fn describe(message: &Message, trace: &Trace) -> String {
    let name = |node: usize| trace.nodes.get(node).map_or("?", String::as_str);
    let took = |time: i64| {
        format!(
            "took {} ms",
            plain((time as f64 - message.sent_ns as f64) / 1e6)
        )
    };
    format!(
        "{} to {}, {} bytes, {}: {}",
        name(message.from),
        name(message.to),
        message.bytes,
        message.received_ns.map_or("never arrived".into(), took),
        message.text
    )
}
