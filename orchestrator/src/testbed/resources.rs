//! Turns the agents' readings of CPU, memory and traffic into a run's figures.

use std::collections::BTreeMap;

use racs_results::{HostMeasurement, Measurements};

use super::agent::Timed;
use crate::agent::footprint::Footprint;
use crate::agent::protocol::Answer;
use crate::agent::usage::Usage;

/// `readings` has every host's answer at the start of the window, at its end, and at later times.
pub fn account(readings: &[Vec<Timed>], on_loopback: bool, measurements: &mut Measurements) {
    let [start, end, ..] = readings else { return };
    let host = |(start, end)| {
        let used = usage(end)
            .zip(usage(start))
            .map(|(end, start)| end.since(start));
        // Whatever else this machine sent is not the run's traffic.
        let traffic = used.filter(|_| !on_loopback);
        HostMeasurement {
            cpu: used.and_then(|used| used.share(used.busy)),
            steal: used.and_then(|used| used.share(used.stolen)),
            sent_bytes: traffic.map(|used| used.sent_bytes),
            received_bytes: traffic.map(|used| used.received_bytes),
            ..HostMeasurement::default()
        }
    };
    measurements.hosts = start.iter().zip(end).map(host).collect();

    let footprints: Vec<_> = readings.iter().map(|hosts| footprints(hosts)).collect();
    for (number, replica) in measurements.replicas.iter_mut().enumerate() {
        let window = footprints[0].get(&number).zip(footprints[1].get(&number));
        replica.cpu = window.map(|(start, end)| end.cpu.saturating_sub(start.cpu));
        let all = footprints.iter().filter_map(|reading| reading.get(&number));
        replica.peak_rss_bytes = all.map(|used| used.peak_rss_bytes).max();
    }
}

fn usage(reading: &Timed) -> Option<Usage> {
    match reading.answer {
        Answer::Usage { host, .. } => host,
        _ => None,
    }
}

fn footprints(hosts: &[Timed]) -> BTreeMap<usize, Footprint> {
    let of_host = |reading: &Timed| match &reading.answer {
        Answer::Usage { replicas, .. } => replicas.clone(),
        _ => Vec::new(),
    };
    hosts.iter().flat_map(of_host).collect()
}
