//! The hardened RACS and the relay, in simulated time.

use racs_results::Row;

use crate::support::Experiment;

fn run(protocols: &str, settings: &str) -> Vec<Row> {
    let yaml = format!(
        "
testbed: sim
protocols: [{protocols}]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {{rate: 100, failover: 3s}}
duration: 12s
{settings}"
    );
    let rows = Experiment::new(&yaml).run(0).rows();
    assert!(!rows.is_empty());
    rows
}

const HARDENED: &str = "racs-hardened, sadl-racs-hardened";

fn served(row: &Row) -> f64 {
    row.throughput.unwrap() * 12.0 / row.offered as f64
}

#[test]
fn a_leader_that_is_slow_but_never_silent_is_replaced() {
    let step =
        |at| format!("{{kind: delay, delay: 200ms, target: [0], scope: peers, start: {at}s}}");
    let faults = format!("faults: [{}]", [0, 1, 2, 3].map(step).join(", "));
    for row in run(&format!("racs, {HARDENED}"), &faults) {
        let is_fast = row.p50_ms < Some(150.0);
        assert_eq!(is_fast, row.protocol != "racs", "{row:?}");
    }
}

#[test]
fn a_slow_disk_or_a_crash_ends_a_leader_whatever_the_timeout() {
    let cases = "
tuning: {view_timeout: 1m}
durability: disk
cases:
  disk: {faults: [{kind: disk, delay: 300ms, target: leader}]}
  crash: {faults: [{kind: crash, target: leader}]}
  timer alone: {tuning.handover: false, faults: [{kind: crash, target: leader}]}";
    for row in run(HARDENED, cases) {
        assert!(row.p50_ms < Some(250.0) && served(&row) > 0.9, "{row:?}");
    }
}

#[test]
fn the_best_leader_stays_under_jitter_and_wrong_clocks() {
    let cases = "
cases:
  jitter: {faults: [{kind: delay, delay: 10ms, jitter: 10ms, target: all}]}
  fast clock: {faults: [{kind: clock, speed: 1000%, target: [2]}]}";
    for row in run(HARDENED, cases) {
        assert!(row.view_changes <= 1, "{row:?}");
    }
}

#[test]
fn a_badly_placed_first_leader_gives_way() {
    let rows = run(
        "racs-hardened",
        "cases: {far: {regions: [sydney, tokyo, seoul, osaka, singapore]}}",
    );
    assert!(rows[0].p50_ms < Some(45.0), "{rows:?}");
}

#[test]
fn a_siege_hides_the_leader_from_an_attacker_who_strikes_each_one() {
    let attack = "
faults: [{kind: pause, target: leader, epoch: 100ms}]
sweep: {tuning.siege: [true, false]}";
    let rows = run("racs-hardened", attack);
    let [with, without] = [0, 1].map(|row| rows[row].p50_ms.unwrap());
    assert!(2.0 * with < without, "{rows:?}");
}

#[test]
fn any_protocol_serves_a_ring_once_it_is_relayed() {
    let ring = "
faults:
  - {kind: partition, target: [0], from: [2, 3]}
  - {kind: partition, target: [1], from: [3, 4]}
  - {kind: partition, target: [2], from: [4]}
sweep: {tuning.relay: [Auto, yes, false]}
cases: {loyal clients: {workload.failover: }}";
    for row in run("racs-hardened, raft", ring) {
        let is_relayed = match &*row.cell("tuning.relay").to_lowercase() {
            "auto" => row.protocol == "racs-hardened",
            other => other != "false",
        };
        assert_eq!(served(&row) > 0.95, is_relayed, "{row:?}");
    }
}
