//! Which replica a client talks to: `workload.failover` and `route: leader`.

use std::path::Path;

use racs_results::{Row, Safety};

use crate::support::Experiment;
use crate::systems::{REDIS, REPLICA};

/// Client 2 sits beside a replica that answers nothing.
const MUTE: &str = "
replicas: 3
warmup: 0s
duration: 3s
drain: 2m
faults: {kind: pause, target: [2]}
";

fn share_in_window(row: &Row) -> f64 {
    row.throughput.unwrap() * 3.0 / row.offered as f64
}

#[test]
fn a_client_leaves_a_silent_replica_only_if_it_is_told_to() {
    let yaml = format!(
        "{MUTE}testbed: sim\nprotocols: [racs, epaxos-exec]\nworkload: {{rate: 300}}
sweep: {{workload.failover: [null, 200ms]}}"
    );
    let rows = Experiment::new(&yaml).run(0).flawless_rows(4);
    let shares = Vec::from_iter(rows.iter().map(share_in_window));
    assert!(shares[..2].iter().all(|&share| share < 0.75), "{shares:?}");
    assert!(shares[2..].iter().all(|&share| share > 0.95), "{shares:?}");
}

#[test]
fn real_clients_fail_over_too_and_no_write_is_applied_twice() {
    let yaml = format!(
        "{MUTE}{REPLICA}protocols: [raft, by-resp]\nworkload: {{rate: 300, keys: 5, failover: 300ms}}"
    );
    let racs = Experiment::new(&yaml).run(0);
    for row in racs.rows() {
        let log = racs
            .results()
            .join("runs")
            .join(&row.run)
            .join("logs/client-2.log");
        assert!(
            std::fs::read_to_string(log)
                .unwrap()
                .contains("replica-2 is silent")
        );
        assert_eq!((row.safety, row.unfinished), (Safety::Ok, 0));
    }
}

/// The servers know nothing of each other, so the history is legal only while all use one.
#[test]
fn every_client_follows_the_leader_and_so_does_its_adapter() {
    let script =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../experiments/systems/redis_adapter.py");
    let yaml = format!(
        r#"
protocols: [direct, adapted]
replicas: 3
workload: {{rate: 300, keys: 200}}
warmup: 0s
duration: 2s
drain: 2m
systems:
  direct: &direct
    driver: resp
    route: leader
    start: [{REDIS}]
    ready: [redis-cli, -p, "{{client_port}}", PING]
    ready_within: 5m
    leader: {{command: [echo, "1"], every: 20ms}}
  adapted:
    <<: *direct
    driver: adapter
    files: [{script:?}]
    adapter: [redis_adapter.py, "{{host}}", "{{client_port}}"]
"#
    );
    Experiment::new(&yaml).run(0).flawless_rows(2);
    // Once replica 1 has 50 keys, all are told that replica 2 leads, which is empty. A few keys
    // might all be written again before any is read.
    let moves =
        r#"[sh, -c, 'echo $((1 + ($(redis-cli -p $(echo {peers} | cut -d, -f2) DBSIZE) > 49)))']"#;
    let moving = yaml
        .replace(r#"[echo, "1"]"#, moves)
        .replace("    route:", "    peer: '{client_port}'\n    route:");
    let rows = Experiment::new(&moving).run(3).rows();
    assert!(
        rows.iter().all(|row| row.safety == Safety::Violated),
        "{rows:?}"
    );
}
