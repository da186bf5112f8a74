//! The experiment file, from its text to its runs.

mod expansion;
mod limits;
mod mistakes;
mod network;
mod properties;
mod reference;
mod spelling;
mod systems;

use racs_plan::{Error, Overrides, Plan};

const MINIMAL: &str = "protocols: [racs]\nworkload: {rate: 1k}\n";

/// Uses every kind of setting.
const FULL: &str = "\
name: Zürich 1.10
testbed: sim
protocols: [racs, multi-paxos]
replicas: [3, 5]
regions: [tokyo, sydney, seoul]
network: {bandwidth: 100Mbit}
durability: disk
workload:
  rate: [1k, 10k]
  value_size: 1KiB
  zipf: 0.99
duration: 10s
repeats: 2
tuning: {view_timeout: 450ms, fallback_blocks: 4}
faults:
  - {kind: delay, delay: 500ms, jitter: 5ms, target: random-minority, epoch: 5s}
  - {kind: partition, target: [0], from: [sydney], direction: ingress}
  - {kind: crash, target: leader, start: 1s, duration: 2s}
sweep:
  faults.0.epoch: [500ms, 5s]
cases:
  plain: {}
  hot: {workload.conflicts: 2%}
expect: {answered: 99%, p50: 100ms}
";

fn parse(text: &str, set: &[&str]) -> Result<Plan, Error> {
    let overrides = Overrides {
        testbed: None,
        set: set.iter().map(ToString::to_string).collect(),
    };
    Plan::parse("test.yaml", text, &overrides)
}

#[track_caller]
fn plan(text: &str) -> Plan {
    parse(text, &[]).unwrap_or_else(|error| panic!("{error}"))
}

/// [`MINIMAL`] with more lines, which start at line 3.
fn minimal(more: &str) -> String {
    format!("{MINIMAL}{more}\n")
}

#[track_caller]
fn assert_refused(text: &str, line: Option<usize>, says: &str) {
    let Err(error) = parse(text, &[]) else {
        panic!("accepted:\n{text}");
    };
    assert!(error.to_string().contains(says), "no {says:?} in {error}");
    assert_eq!(error.line(), line, "{error}");
}
