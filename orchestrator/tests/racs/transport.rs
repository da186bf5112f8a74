//! What carries a run's messages: the model of TCP, the kernel's, or ideal links.

use racs_results::{Folder, NetworkRecord};

use crate::support::{Experiment, Invocation};

fn record(racs: &Invocation, row: usize) -> NetworkRecord {
    let folder = Folder::open(racs.results()).unwrap();
    folder.read_network(&racs.rows()[row].run).unwrap().unwrap()
}

#[test]
fn a_cap_does_not_outlast_its_heal() {
    let yaml = "
testbed: sim
protocols: [racs, raft]
replicas: 3
workload: {rate: 500, value_size: 1KiB, keys: 100}
duration: 6s
drain: 1s
faults: [{kind: bandwidth, bandwidth: 100kbit, target: leader, scope: peers, start: 1s, duration: 2s}]";
    let racs = Experiment::new(yaml).run(0);
    for row in racs.flawless_rows(2) {
        assert!(row.recovery_s.unwrap() < 1.0, "{row:?}");
    }
    racs.assert_printed(&["Transport: model (cubic)"]);
    assert_eq!(record(&racs, 0).tcp.send_buffer_bytes, Some(128 << 20));
}

#[test]
fn the_simulator_gives_the_medians_of_the_epaxos_paper() {
    let racs = Experiment::new(include_str!("../../../experiments/epaxos-paper.yaml")).run(0);
    let published = [[87.0, 174.0, 253.0], [87.0, 87.0, 95.0]];
    for (row, published) in racs.flawless_rows(2).iter().zip(published) {
        let clients = racs.files(row).clients;
        for (client, published) in published.into_iter().enumerate() {
            let ratio = clients[client].p50_ms.unwrap() / published;
            assert!((0.93..1.07).contains(&ratio), "{:?}", clients[client]);
        }
    }
}

/// A command of 64 kB fills four first windows, so slow start takes two more round trips. A short
/// pipeline leaves out the protocol's own flow control.
const COLD: &str = "
protocols: [raft]
replicas: 3
network: {round_trips: {a: {b: 200ms, c: 200ms}, b: {c: 200ms}}}
workload: {rate: 30, value_size: 64kB, reads: 0%, keys: 10}
tuning: {view_timeout: 10s, pipeline: 7}
warmup: 0s
duration: 500ms
drain: 2m
";

#[test]
fn a_cold_connection_is_slow_in_the_model_and_not_on_ideal_links() {
    let racs = Experiment::new(&format!(
        "{COLD}testbed: sim\nsweep: {{network.transport: [model, ideal]}}"
    ))
    .run(0);
    let rows = racs.flawless_rows(2);
    assert!(
        rows[0].p50_ms > Some(600.0) && rows[1].p50_ms < Some(410.0),
        "{rows:?}"
    );
    assert_eq!(record(&racs, 1).transport, "ideal");
    let local = Experiment::new(COLD).run(0);
    assert!(local.flawless_rows(1)[0].p50_ms > Some(600.0));
}

#[cfg(target_os = "linux")]
mod kernel {
    use super::*;
    use crate::systems::{behind, without_root};

    #[test]
    fn it_needs_no_root_and_gets_the_algorithm_that_was_asked_for() {
        let sweep =
            "sweep: {network.transport: [kernel], network.congestion_control: [auto, reno]}";
        let racs = behind(without_root(), &format!("{COLD}{sweep}"), 0);
        for (number, algorithm) in ["cubic", "reno"].into_iter().enumerate() {
            assert!(racs.flawless_rows(2)[number].p50_ms > Some(600.0));
            let tcp = record(&racs, number).tcp;
            assert_eq!(tcp.congestion_control.unwrap(), algorithm);
            assert!(tcp.send_buffer_bytes.is_some() && tcp.receive_buffer_bytes.is_some());
        }
        racs.assert_printed(&["Transport: kernel (cubic), kernel (reno)"]);
    }

    #[test]
    fn a_machine_without_namespaces_is_offered_the_model() {
        let yaml = format!("{COLD}sweep: {{network.transport: [kernel]}}");
        let racs = behind("unshare --user", &yaml, 2);
        racs.assert_printed(&["this machine refuses", "network.transport=model"]);
        assert!(!racs.results().exists());
    }
}
