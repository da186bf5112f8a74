//! What carried the messages of a folder's runs, in a few words.

use racs_results::{Error, Folder, NetworkRecord, Status};

use crate::results::group_by;
use crate::table::printable;

/// Each transport that the finished runs had, with its algorithm: `kernel (cubic), ideal`.
pub fn transports(folder: &Folder) -> Result<String, Error> {
    let mut labels = Vec::new();
    for row in folder.summary()? {
        if row.status != Status::Failed {
            let network = folder.read_network(&row.run)?;
            labels.push(network.as_ref().map_or("not recorded".into(), label));
        }
    }
    Ok(match labels.is_empty() {
        true => "none".into(),
        false => printable(&distinct(labels.iter())),
    })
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
