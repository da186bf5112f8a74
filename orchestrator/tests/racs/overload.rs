//! Links that carry less than the load, and replicas that catch up over them.

use racs_results::Summary;

use crate::support::{Experiment, Invocation};

fn count_events(racs: &Invocation, row: &Summary, name: &str) -> usize {
    let path = racs
        .results()
        .join("runs")
        .join(&row.run)
        .join("events.csv");
    let events = std::fs::read_to_string(path).unwrap();
    events.matches(&format!(",{name},")).count()
}

#[test]
fn at_ten_times_its_capacity_every_protocol_levels_off_and_keeps_its_leader() {
    // A link carries 147 such commands a second to four peers.
    let yaml = "
testbed: sim
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 20Mbit}
workload: {rate: 1500, value_size: 4KiB, keys: 100, reads: 0%}
tuning: {batch_time: 5ms}
warmup: 2s
duration: 8s
drain: 0s
protocols: [racs, raft, multi-paxos]
cases:
  leader: {}
  all: {protocols: [sadl-racs, sadl-raft, epaxos-exec], workload.rate: 7500}";
    let racs = Experiment::new(yaml).run(0);
    let rows = racs.rows();
    assert_eq!(rows.len(), 6);
    for row in rows {
        let least = match &*row.cell("case") {
            "leader" => 0.9 * 147.0,
            _ => 0.9 * 5.0 * 147.0,
        };
        assert!(row.throughput > Some(least), "{row:?}");
        let takeovers = count_events(&racs, &row, "takeover");
        assert_eq!((row.view_changes, takeovers), (0, 0), "{row:?}");
    }
}

#[test]
fn a_backlog_that_is_on_its_way_to_a_new_leader_is_not_sent_again() {
    // Each follower's 3 MB hold its link, and its votes, for longer than its timer for a retry.
    let yaml = "
testbed: sim
protocols: [raft, multi-paxos]
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 6Mbit}
workload: {rate: 1000, value_size: 4KiB, keys: 100, reads: 0%}
tuning: {batch_time: 5ms, backlog_bytes: 3MB}
warmup: 5s
duration: 30s
drain: 0s
faults: [{kind: crash, target: leader, start: 1s}]";
    let rows = Experiment::new(yaml).run(0).rows();
    assert_eq!(rows.len(), 2);
    for row in rows {
        // The link carries 59 such commands a second to three peers.
        assert!(row.throughput > Some(0.6 * 59.0), "{row:?}");
    }
}

#[test]
fn a_follower_that_returns_over_a_narrow_link_needs_one_snapshot_and_holds_nobody_up() {
    // The leader's link is half idle, and the snapshot needs all of that for 4 s.
    let yaml = "
testbed: sim
protocols: [racs, raft, multi-paxos, sadl-racs, epaxos-exec]
replicas: 3
durability: disk
network: {bandwidth: 15Mbit}
workload: {rate: 100, value_size: 4KiB, keys: 100k, reads: 0%}
tuning: {retained_bytes: 200kB}
warmup: 0s
duration: 25s
drain: 1s
faults: [{kind: crash, target: [2], start: 1s, duration: 9s}]";
    let racs = Experiment::new(yaml).run(0);
    for row in racs.flawless_rows(5) {
        let counts = ["snapshot_taken", "snapshot"].map(|name| count_events(&racs, &row, name));
        assert_eq!((counts, row.view_changes), ([1, 1], 0), "{row:?}");
        assert!(row.p99_ms < Some(200.0), "{row:?}");
    }
}
