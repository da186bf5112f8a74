//! What one run's page shows: why it came out as it did.

use racs_results::{Error, MessageTotal};

use super::html::Html;
use super::space_time;
use crate::columns::{self, percent, plain, short};
use crate::figure::why;
use crate::results::{Run, group_by};
use crate::table::{Cell, Table, named};

pub(super) fn page(run: &Run) -> String {
    let mut html = Html::begin(&run.row.run);
    let settings = columns::label(&run.row, &columns::settings([&run.row]));
    let line = format!("{}. {settings}. ", columns::testbed(&run.row.testbed));
    html.markup("<p class=\"muted\">").text(line);
    html.markup("<a href=\"../../report.html\">All runs</a></p>\n");
    html.table("runs", &Table::new(crate::table::main_cells(&[&run.row])));
    body(&mut html, run, 1);
    html.end()
}

/// `runs` is how many share the page, and with it the room for messages.
pub(super) fn body(html: &mut Html, run: &Run, runs: usize) {
    if let Err(error) = fill(html, run, space_time::MOST_DRAWN / runs) {
        html.element(
            "p data-tone=\"bad\"",
            format!("The rest cannot be shown: {error}"),
        );
    }
}

fn fill(html: &mut Html, run: &Run, most_messages: usize) -> Result<(), Error> {
    let Some((folder, name)) = &run.home else {
        return Ok(());
    };
    let (moments, diagnosis) = (folder.read_series(name)?, folder.read_diagnosis(name)?);
    let verdict = match &diagnosis {
        None => "This run was made before racs recorded what its replicas did.",
        Some(found) if !found.bottlenecks.is_empty() => "",
        Some(_) if moments.is_empty() => "An outside system does not report what its replicas do.",
        Some(_) => "No bottleneck: no link, core or disk was at its limit, and no replica lagged.",
    };
    let diagnosis = diagnosis.unwrap_or_default();
    for one in &diagnosis.bottlenecks {
        html.markup("<p class=\"outcome\" data-tone=\"mixed\">");
        html.element("strong", format!("Bottleneck: {}.", one.label));
        html.text(&one.evidence).markup("</p>\n");
    }
    if !verdict.is_empty() {
        html.element("p", verdict);
    }
    html.markup("<figure class=\"broad\">");
    html.drawing(&why::replicas(run, &moments, &diagnosis).stacked());
    html.markup("</figure>\n");

    let messages = folder.read_messages(name)?;
    if !messages.is_empty() {
        html.element("h4", "Messages sent in the window");
        html.table("messages", &message_table(run, &messages));
    }
    if let Some(breakdown) = folder.read_breakdown(name)? {
        html.markup("<figure>")
            .chart(&why::distributions(run, &breakdown));
        html.markup("</figure>\n");
    }
    if let Some(trace) = folder.read_trace(name)? {
        html.element("h4", "Messages over time");
        space_time::draw(html, &trace, space_time::Keep::First, most_messages);
    }
    Ok(())
}

/// A row for each type, the largest first, with each replica's count.
fn message_table(run: &Run, messages: &[MessageTotal]) -> Table {
    let bytes = |rows: &[&MessageTotal]| rows.iter().map(|one| one.bytes as f64).sum::<f64>();
    let mut kinds = group_by(messages, |one| &one.kind);
    kinds.sort_by(|a, b| bytes(&b.1).total_cmp(&bytes(&a.1)));
    let all = bytes(&Vec::from_iter(messages));
    let senders = group_by(messages, |one| one.replica);
    Table::new(kinds.iter().map(|(kind, rows)| {
        let count: f64 = rows.iter().map(|one| one.count as f64).sum();
        let mut cells = named([
            ("type", Cell::text(kind)),
            (
                "share of bytes",
                Cell::number(100.0 * bytes(rows) / all, percent),
            ),
            ("MB", Cell::number(bytes(rows) / 1e6, plain)),
            ("mean bytes", Cell::number(bytes(rows) / count, plain)),
            ("count", Cell::number(count, short)),
        ]);
        cells.extend(senders.iter().map(|&(replica, _)| {
            let own = rows.iter().find(|one| one.replica == replica);
            let title = format!("from {}", why::replica_name(run, replica));
            (title, Cell::number(own.map(|one| one.count as f64), short))
        }));
        cells
    }))
}
