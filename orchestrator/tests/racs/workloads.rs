//! YCSB's workloads, a preloaded store, a closed loop, and reads by ReadIndex.

use std::fs;

use racs_results::{Folder, Safety};

use crate::support::{Experiment, assert_flawless};

#[test]
fn under_read_index_the_leader_sends_what_the_mix_predicts() {
    let racs = Experiment::new(
        "{testbed: sim, protocols: [racs, raft, multi-paxos], tuning: {reads: index}, duration: 1s,
          warmup: 200ms, workload: {rate: 20k, keys: 200},
          sweep: {workload.preset: [ycsb-a, ycsb-b, ycsb-c, ycsb-f]}}",
    )
    .run(0);
    let folder = Folder::open(racs.results()).unwrap();
    // A write goes to four followers, and a fifth of the values that are read leave the leader.
    let mixes = [(0.5, 0.5), (0.95, 0.05), (1.0, 0.0), (1.0, 0.5)];
    for (rows, (reads, writes)) in racs.rows().chunks(3).zip(mixes) {
        for row in rows {
            let messages = folder.read_messages(&row.run).unwrap().into_iter();
            let sent: u64 = messages
                .filter(|one| one.replica == 0)
                .map(|one| one.bytes)
                .sum();
            let predicted = reads * 1003.0 / 5.0 + writes * 1031.0 * 4.0;
            let ratio = sent as f64 / row.ok as f64 / predicted;
            assert!((0.95..1.1).contains(&ratio), "{ratio} for {}", row.run);
            assert_eq!(
                (row.ok, row.write_p50_ms.is_some()),
                (row.offered, writes > 0.0)
            );
            assert_eq!(row.safety == Safety::Ok, writes > 0.0);
        }
    }
}

#[test]
fn a_read_modify_write_takes_two_round_trips_and_counts_as_a_write() {
    let racs = Experiment::new(
        "{testbed: sim, protocols: raft, regions: [tokyo, sydney, seoul], replicas: 3, duration: 2s,
          workload: {preset: YCSB_F, rate: 300, keys: 20, value_size: 8}}",
    )
    .run(0);
    let row = &racs.flawless_rows(1)[0];
    let ratio = row.write_p99_ms.unwrap() / row.read_p99_ms.unwrap();
    assert!((1.9..2.1).contains(&ratio), "{row:?}");
    assert!(row.read_p50_ms < row.mean_ms && row.mean_ms < row.p90_ms && row.p90_ms <= row.p95_ms);
}

#[test]
fn real_replicas_serve_a_closed_loop_by_read_index_from_preloaded_stores() {
    let racs = Experiment::new(
        "{protocols: [raft, sadl-racs], replicas: 3, tuning: {reads: index}, warmup: 200ms,
          duration: 1s, drain: 2m, sweep: {store: [map, redis]},
          workload: {preset: ycsb-a, cas: 10%, concurrency: 6, keys: 500, value_size: 20}}",
    )
    .run(0);
    for row in racs.flawless_rows(4) {
        assert!(racs.files(&row).details.counters["read_by_index"] > 0);
    }
}

#[test]
fn a_closed_loop_keeps_littles_law_and_is_labelled_everywhere() {
    let racs = Experiment::new(
        "{testbed: sim, protocols: racs, regions: [tokyo, sydney, seoul], replicas: 3, duration: 5s,
          workload: {concurrency: [2, 64]}}",
    )
    .run(0);
    for (row, under_way) in racs.rows().iter().zip([2.0, 64.0]) {
        assert_flawless(row);
        let little = row.throughput.unwrap() * row.mean_ms.unwrap() / 1e3;
        assert!((little / under_way - 1.0).abs() < 0.03, "{little}");
        assert!(row.is_closed_loop() && row.checked_share == Some(1.0));
    }
    racs.assert_printed(&["closed loop"]);
    for name in ["latency-throughput", "timeline", "percentiles"] {
        let svg = fs::read_to_string(racs.results().join(format!("figures/{name}.svg")));
        assert!(svg.unwrap().contains("Closed loop"));
    }
}

#[test]
fn what_cannot_be_done_is_refused_with_its_remedy() {
    let system = "systems: {mine: {driver: resp, start: [sleep, '9']}}, protocols: mine";
    for (settings, complaint) in [
        (
            "protocols: epaxos-exec, tuning: {reads: index}",
            "cannot serve reads by ReadIndex",
        ),
        ("protocols: raft, tuning: {reads: lease}", "index"),
        (
            "protocols: raft, faults: {kind: disk, delay: 5ms, target: all}",
            "durability: disk",
        ),
        (
            "protocols: raft, faults: {kind: clock, speed: 2, target: all}",
            "200%",
        ),
        (
            "protocols: raft, faults: {kind: clock, speed: 0%, target: all}",
            "from 1%",
        ),
        (
            "protocols: raft, replicas: 1, faults: {kind: pause, target: follower}",
            "no follower",
        ),
        (
            "protocols: raft, sweep: {workload.preset: [ycsb-a], workload.keys: [1G]}",
            "preload: false",
        ),
        (
            &format!("{system}, faults: {{kind: clock, speed: 2x, target: 0}}"),
            "by itself",
        ),
        (
            &format!("{system}, faults: {{kind: pause, target: follower}}"),
            "which replica",
        ),
    ] {
        let racs = Experiment::new(&format!("{{workload: {{rate: 1k}}, {settings}}}")).run(2);
        racs.assert_printed(&[complaint]);
    }
}
