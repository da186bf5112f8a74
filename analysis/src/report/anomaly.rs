//! Draws a few illegal operations as bars in time, under the faults.
//!
//! An operation takes milliseconds, and the next may come a minute later. So the axis keeps only
//! the order of the moments, which is all that linearizability looks at.

use racs_results::history::{Names, Operation, Outcome};
use racs_results::safety::Finding;

use crate::chart::Span;
use crate::scene::{Anchor, Color, Pen, Scene, Text, font};

const WIDTH: f32 = 720.0;
const MARGIN: f32 = 12.0;
const ROW: f32 = 38.0;
const SIZE: f32 = 12.0;
const WRITE: Color = Color(0x0072b2);
const READ: Color = Color(0xe69f00);
const FAULT: Color = Color(0xf3d9cf);
const RULE: Color = Color(0xd9dde1);
const MOST_FAULTS: usize = 4;

pub(super) fn draw(finding: &Finding, faults: &[Span]) -> Scene {
    let (names, operations) = (Names::default(), finding.shown());
    let times = operations
        .iter()
        .flat_map(|one| [one.call_ns, one.return_ns]);
    let mut moments = Vec::from_iter(times.filter(|&time| time < i64::MAX));
    let (faults, left_out) = during(faults, &moments);
    moments.extend(faults.iter().flat_map(|(from, until, _)| [from, until]));
    moments.sort_unstable();
    moments.dedup();

    let left = MARGIN + font::width("client 00 at replica 00  ", SIZE);
    let step = (WIDTH - MARGIN - left) / (moments.len() + 1) as f32;
    let x = |time: i64| left + step * (1 + moments.partition_point(|&other| other < time)) as f32;
    let bottom = MARGIN + ROW * (faults.len() + operations.len()) as f32;
    let mut scene = Scene {
        width: WIDTH,
        height: bottom + 88.0,
        title: finding.title(&names),
        ..Scene::default()
    };
    for &time in &moments {
        scene.line(
            [(x(time), MARGIN), (x(time), bottom)],
            Pen::solid(RULE, 0.5),
        );
        let seconds = format!("{:.6}", time as f64 / 1e9);
        scene.text(Text {
            upwards: true,
            color: Color::MUTED,
            ..Text::new((x(time) + 3.0, bottom + 4.0), seconds, 10.0, Anchor::End)
        });
    }
    let faults = (faults.into_iter())
        .map(|(from, until, label)| ("fault".into(), label, from, until, FAULT));
    let bar = |one: &Operation| {
        let is_read = one.observed().is_some() && !one.may_write();
        let color = match one.outcome {
            Outcome::Refused | Outcome::Unknown => Color::MUTED,
            _ if is_read => READ,
            _ => WRITE,
        };
        (
            names.actor(one),
            names.deed(one),
            one.call_ns,
            one.return_ns,
            color,
        )
    };
    for (row, (who, what, from, until, color)) in
        faults.chain(operations.iter().map(bar)).enumerate()
    {
        let top = MARGIN + ROW * row as f32 + 16.0;
        scene.text(Text::new((MARGIN, top + 9.0), who, SIZE, Anchor::Start));
        scene.rectangle(
            (x(from) - 1.0, top),
            (x(until) + 1.0, top + 11.0),
            color,
            None,
        );
        let start = x(from).min(WIDTH - MARGIN - font::width(&what, SIZE));
        scene.text(Text::new((start, top - 4.0), what, SIZE, Anchor::Start));
    }
    let mut note = "Time in seconds, in order but not to scale.".to_owned();
    if left_out > 0 {
        note += &format!(" {left_out} earlier faults are left out.");
    }
    scene.text(Text {
        color: Color::MUTED,
        ..Text::new((left, scene.height - 4.0), note, 11.0, Anchor::Start)
    });
    scene
}

/// The last faults between the first and the last of the moments, and how many more there were.
fn during(faults: &[Span], moments: &[i64]) -> (Vec<(i64, i64, String)>, usize) {
    let (first, last) = (moments.iter().min(), moments.iter().max());
    let nanos = |seconds: f64| (seconds * 1e9).round() as i64;
    let spans = faults
        .iter()
        .map(|span| (nanos(span.from), nanos(span.until), span.label.clone()));
    let mut spans =
        Vec::from_iter(spans.filter(|(from, until, _)| Some(from) <= last && Some(until) >= first));
    let left_out = spans.len().saturating_sub(MOST_FAULTS);
    (spans.split_off(left_out), left_out)
}
