//! The series, the bottlenecks that they show, the faults that they tell apart, and traces.

use std::fs;

use racs_results::{Folder, ReplicaMoment, Row};

use crate::support::{Experiment, Invocation};

fn folder(racs: &Invocation) -> Folder {
    Folder::open(racs.results()).unwrap()
}

fn series(racs: &Invocation, row: &Row, replica: usize) -> Vec<ReplicaMoment> {
    let mut moments = folder(racs).read_series(&row.run).unwrap();
    let window = 0.0..racs.files(row).details.duration_s;
    moments.retain(|one| one.replica == replica && window.contains(&one.time_s));
    moments
}

#[test]
fn the_report_names_each_bottleneck_and_no_other() {
    let mut experiment = Experiment::new(include_str!("../../../experiments/bottlenecks.yaml"));
    experiment.command.args(["--set", "protocols=raft"]);
    let racs = experiment.run(0);
    let report = fs::read_to_string(racs.results().join("report.html")).unwrap();
    let named = Vec::from_iter(racs.rows().iter().map(|row| row.cell("bottleneck")));
    let causes = [
        "leader's link",
        "leader's CPU",
        "leader's disk",
        "lagging follower",
    ];
    assert_eq!(named, [&[""], &causes[..]].concat());
    for (row, cause) in racs.rows()[1..].iter().zip(causes) {
        let page = fs::read_to_string(racs.results().join(format!("runs/{}/report.html", row.run)));
        let verdict = format!("Bottleneck: {}.", cause.replace('\'', "&#39;"));
        assert!(page.unwrap().contains(&verdict) && report.contains(&verdict));
    }
    assert!(report.contains(">0 tokyo</text>") && report.contains(">disk on 0</text>"));
}

#[test]
fn the_messages_by_type_add_up_to_the_bytes_sent() {
    for testbed in ["sim", "local"] {
        let racs = Experiment::new(&format!(
            "{{testbed: {testbed}, protocols: [raft, sadl-racs, epaxos-exec], replicas: 3,
              workload: {{rate: 500, value_size: 200}}, warmup: 500ms, duration: 2s, drain: 2m,
              tuning: {{view_timeout: 1m}}}}"
        ))
        .run(0);
        let largest = ["Append", "Sadl.Bundle", "PreAccept"];
        for (row, largest) in racs.flawless_rows(3).iter().zip(largest) {
            let mut messages = folder(&racs).read_messages(&row.run).unwrap();
            messages.retain(|one| one.replica == 0);
            assert_eq!(
                messages.iter().max_by_key(|one| one.bytes).unwrap().kind,
                largest
            );
            let by_type: u64 = messages.iter().map(|one| one.bytes).sum();
            let moments = series(&racs, row, 0);
            let by_time: u64 = moments.iter().map(|one| one.sent_bytes).sum();
            assert_eq!(moments.len(), 20);
            assert!(
                by_type.abs_diff(by_time) < by_time / 50,
                "{by_type} and {by_time}"
            );
            assert!(moments.iter().any(|one| one.cpu_share > 0.0));
        }
    }
}

#[test]
fn a_slow_disk_hits_a_follower_and_outlasts_its_restart() {
    for testbed in ["sim", "local"] {
        let racs = Experiment::new(&format!(
            "{{testbed: {testbed}, protocols: raft, replicas: 3, durability: disk, warmup: 1s,
              workload: {{rate: 100}}, duration: 3s, drain: 2m, tuning: {{view_timeout: 1m}},
              faults: [{{kind: disk, delay: 200ms, target: follower, epoch: 500ms}},
                       {{kind: disk, delay: 300ms, target: 2}},
                       {{kind: crash, target: 2, duration: 100ms}}]}}"
        ))
        .run(0);
        let row = &racs.flawless_rows(1)[0];
        let faults = racs.files(row).faults;
        assert!(faults.len() == 16 && faults.iter().all(|fault| fault.replica != 0));
        let moments = folder(&racs).read_series(&row.run).unwrap();
        let is_slow = |one: &ReplicaMoment| one.time_s > 0.5 && one.sync_ms >= Some(300.0);
        assert!(moments.iter().any(|one| one.replica == 2 && is_slow(one)));
    }
}

#[test]
fn a_leader_whose_clock_is_slow_misses_its_heartbeats() {
    let yaml = |testbed, speed| {
        format!(
            "{{testbed: {testbed}, protocols: racs, replicas: 3, workload: {{rate: 1}}, seed: 3,
              tuning: {{view_timeout: 100ms}}, warmup: 2s, duration: 3s, drain: 2m,
              faults: {{kind: clock, speed: {speed}, target: leader}}}}"
        )
    };
    let view_changes =
        |testbed, speed| Experiment::new(&yaml(testbed, speed)).run(0).rows()[0].view_changes;
    assert_eq!(view_changes("sim", "100%"), 0);
    assert!(view_changes("sim", "5%") > 0 && view_changes("local", "5%") > 0);
}

#[test]
fn a_trace_has_every_message_of_its_stretch_and_changes_nothing() {
    let yaml = "{testbed: sim, protocols: racs, replicas: 3, regions: [tokyo, sydney, seoul],
        workload: {rate: 200}, duration: 1s, faults: {kind: crash, target: 1, start: 500ms}}";
    let traced = |stretch, code| {
        let mut experiment = Experiment::new(yaml);
        experiment.command.args(["--trace", stretch]);
        experiment.run(code)
    };
    let racs = traced("0s..1s", 0);
    assert_eq!(racs.rows(), Experiment::new(yaml).run(0).rows());
    let run = &racs.rows()[0].run;
    let trace = folder(&racs).read_trace(run).unwrap().unwrap();
    let counted = folder(&racs).read_messages(run).unwrap();
    for total in counted.iter().filter(|one| one.replica == 0) {
        let own = (trace.messages.iter()).filter(|one| one.from == 0 && one.kind == total.kind);
        assert!(total.count.abs_diff(own.count() as u64) <= 2, "{total:?}");
    }
    let to_sydney = Vec::from_iter(
        trace
            .messages
            .iter()
            .filter(|one| (one.from, one.to) == (0, 1)),
    );
    assert!(to_sydney[0].received_ns.unwrap() - to_sydney[0].sent_ns > 50_000_000);
    assert_eq!(to_sydney.last().unwrap().received_ns, None);
    let report = fs::read_to_string(racs.results().join("report.html")).unwrap();
    assert!(report.contains(&format!("All {} messages", trace.messages.len())));
    assert!(report.contains(">1 crashes</text>"));

    traced("1s..2s", 2).assert_printed(&["the window ends at 1s"]);
    traced("1s..0s", 2).assert_printed(&["its end must come after its start"]);
}
