//! What carried the messages of a folder's runs, in a few words.

use racs_results::{Folder, NetworkRecord, Status, Summary};

use crate::results::group_by;
use crate::table::printable;

/// Each transport that these runs of a folder had, with its algorithm: `kernel (cubic), ideal`.
pub fn transports(folder: &Folder, rows: &[Summary]) -> String {
    transports_of(folder, rows)
}

pub(crate) fn transports_of<'a>(
    folder: &Folder,
    rows: impl IntoIterator<Item = &'a Summary>,
) -> String {
    let finished = rows.into_iter().filter(|row| row.status != Status::Failed);
    let labels = Vec::from_iter(finished.map(|row| match folder.read_network(&row.run) {
        Ok(Some(network)) => label(&network),
        Ok(None) => "not recorded".into(),
        // No figure rests on this file, so the rest can still be shown.
        Err(_) => "unknown (a network.json is damaged)".into(),
    }));
    match labels.is_empty() {
        true => "none".into(),
        false => printable(&distinct(labels.iter())),
    }
}

fn label(network: &NetworkRecord) -> String {
    let each = network.hosts.values().chain([&network.tcp]);
    match distinct(each.flat_map(|tcp| &tcp.congestion_control)) {
        algorithms if algorithms.is_empty() => network.transport.clone(),
        algorithms => format!("{} ({algorithms})", network.transport),
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> String {
    let groups = group_by(names, |name| name.as_str());
    Vec::from_iter(groups.into_iter().map(|(name, _)| name)).join(", ")
}
