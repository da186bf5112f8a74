//! The `local` testbed.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use racs_consensus::registry;
use racs_results::{FaultAction, Status};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::RACS;
use crate::processes::{Process, assert_all_end, once_paused};
use crate::support::{Experiment, Invocation, assert_flawless};

const BRIEF: &str = "warmup: 0s\nduration: 200ms\ndrain: 2m\nworkload: {rate: 500, keys: 50}\n";

/// A run that ends, and then one that lasts until the test steps in.
const BRIEF_THEN_ENDLESS: &str = "
protocols: [racs]
replicas: 3
store: redis
durability: disk
cases:
  brief: {}
  endless: {duration: 1h, faults: [{kind: pause, target: [2]}]}
";

fn start_endless() -> (Invocation, Vec<Process>) {
    let mut racs = Experiment::new(&format!("{BRIEF}{BRIEF_THEN_ENDLESS}")).start();
    let processes = racs.until("the second run", |racs| once_paused(&[racs.child.id()]));
    // An agent, and three each of replicas, redis-servers and clients.
    assert_eq!(processes.len(), 10, "{processes:#?}");
    (racs, processes)
}

#[test]
fn every_protocol_runs_with_both_stores() {
    let protocols: Vec<_> = registry::all().map(|entry| entry.name).collect();
    let lists = "replicas: [3, 5, 11]\nsweep: {store: [map, redis]}";
    let racs = Experiment::new(&format!("{BRIEF}protocols: {protocols:?}\n{lists}")).run(0);
    for row in racs.flawless_rows(protocols.len() * 3 * 2) {
        assert!(row.peak_rss_mb > Some(1.0), "{row:?}");
    }
    assert!(racs.temporary_files().is_empty());
}

#[test]
fn two_experiments_run_at_once_at_their_regions_distances() {
    let places = "protocols: [raft]\nreplicas: 3\nregions: [tokyo, sydney, singapore]";
    let both = [(); 2].map(|()| Experiment::new(&format!("{BRIEF}{places}")).start());
    for racs in both {
        // No two of these regions are nearer than this, there and back.
        assert!(racs.exits_with(0).flawless_rows(1)[0].p50_ms > Some(60.0));
    }
}

#[test]
fn every_fault_that_heals_is_felt_and_loses_nothing() {
    let racs = Experiment::new(
        "
protocols: [racs]
replicas: 3
workload: {rate: 100, value_size: 100, reads: 0%}
warmup: 0s
duration: 1500ms
drain: 2m
cases:
  delay: {faults: [{kind: delay, delay: 150ms, jitter: 10ms, target: all}]}
  loss: {faults: [{kind: loss, loss: 40%, target: all}]}
  bandwidth: {faults: [{kind: bandwidth, bandwidth: 20kbit, target: all}]}
  partition: {faults: [{kind: partition, target: all}]}
  pause: {faults: [{kind: pause, target: all}]}
  crash: {faults: [{kind: crash, target: all, start: 300ms, duration: 1200ms}], durability: disk, tls: true, store: redis}
",
    )
    .run(0);
    for row in racs.flawless_rows(6) {
        assert!(row.max_ms > Some(200.0), "{row:?}");
        let faults = racs.files(&row).faults;
        assert!(faults.iter().all(|fault| fault.kind == row.cell("case")));
        let done: Vec<_> = faults.iter().map(|f| (f.action, f.replica)).collect();
        let to_all = |action| (0..3).map(move |replica| (action, replica));
        let expected = to_all(FaultAction::Apply).chain(to_all(FaultAction::Heal));
        assert_eq!(done, Vec::from_iter(expected));
    }
}

#[test]
fn every_protocol_outlives_its_leader_and_restarts_from_disk() {
    let protocols: Vec<_> = registry::all().map(|entry| entry.name).collect();
    let racs = Experiment::new(&format!(
        "
protocols: {protocols:?}
replicas: 3
workload: {{rate: 500, keys: 50}}
warmup: 200ms
duration: 400ms
drain: 2m
tuning: {{view_timeout: 200ms}}
cases:
  leader: {{faults: [{{kind: crash, target: leader, start: 100ms}}]}}
  all: {{faults: [{{kind: crash, target: all, start: 100ms, duration: 100ms}}], durability: disk}}
"
    ))
    .run(0);
    for row in racs.flawless_rows(protocols.len() * 2) {
        let rows = if row.cell("case") == "all" { 6 } else { 1 };
        assert_eq!(racs.files(&row).faults.len(), rows);
    }
}

#[test]
fn a_crashed_majority_leaves_commands_unfinished() {
    let racs = Experiment::new(
        "
protocols: [racs]
replicas: 3
workload: {rate: 100}
warmup: 0s
duration: 2s
drain: 100ms
faults: [{kind: crash, target: [0, 1]}]
",
    )
    .run(0);
    let row = &racs.rows()[0];
    assert!(row.unfinished > 0, "{row:?}");
    assert_eq!(row.offered, row.ok + row.failed + row.unfinished);
}

#[test]
fn ctrl_c_and_sigkill_leave_nothing_but_the_finished_runs() {
    for signal in [Signal::INT, Signal::KILL] {
        let (mut racs, processes) = start_endless();
        kill_process_group(Pid::from_child(&racs.child), signal).unwrap();
        assert_all_end(&processes);
        if signal == Signal::INT {
            racs = racs.exits_with(130);
        }
        assert!(racs.temporary_files().is_empty());
        assert!(!racs.files(&racs.flawless_rows(1)[0]).timeline.is_empty());
    }
}

#[test]
fn a_process_that_dies_unasked_fails_its_run_alone() {
    type IsVictim = fn(&Process) -> bool;
    let victims: [(IsVictim, _); 4] = [
        (Process::is_replica, "died (signal: 9 (SIGKILL)); its log"),
        (Process::is_client, "died (signal: 9 (SIGKILL)); its log"),
        (
            |p| p.command_line.contains("redis-server"),
            "its redis-server died",
        ),
        (
            |p| p.command_line.ends_with(" agent"),
            "lost host localhost",
        ),
    ];
    // Only Linux ends a paused replica and redis-server when their agent is killed.
    let count = victims.len() - usize::from(cfg!(not(target_os = "linux")));
    for (is_victim, complaint) in victims.into_iter().take(count) {
        let (racs, processes) = start_endless();
        processes.iter().find(|p| is_victim(p)).unwrap().kill();
        let racs = racs.exits_with(1);
        racs.assert_printed(&[complaint]);
        assert_all_end(&processes);
        let rows = racs.rows();
        assert_flawless(&rows[0]);
        assert_eq!(rows[1].status, Status::Failed);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_experiment_keeps_its_binary_when_a_build_replaces_it() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let program = folder.path().join("racs");
    fs::hard_link(RACS, &program).unwrap();
    let yaml = format!("{BRIEF}protocols: [racs]\nreplicas: 3\nrepeats: 3");
    let racs = Experiment::for_program(&program, &yaml).start();
    fs::remove_file(&program).unwrap();
    racs.exits_with(0).flawless_rows(3);
}

#[test]
fn without_redis_nothing_starts_and_the_error_says_how_to_get_it() {
    let mut experiment = Experiment::new(&format!("{BRIEF}protocols: [racs]\nstore: redis"));
    experiment.command.env("PATH", "/nonexistent");
    let racs = experiment.run(2);
    racs.assert_printed(&["apt-get install redis-server", "brew install redis"]);
    assert!(!racs.results().exists());
}

#[test]
fn an_agent_refuses_what_is_no_request_without_quoting_it() {
    let mut agent = Command::new(RACS);
    agent.arg("agent").stdin(Stdio::piped());
    let mut agent = (agent.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()).unwrap();
    writeln!(agent.stdin.take().unwrap(), "\"hunter2\"").unwrap();
    let output = agent.wait_with_output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(complaint.contains("not a request") && !complaint.contains("hunter2"));
}
