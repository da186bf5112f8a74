//! The settings that make clients, protocols and faults behave as the paper's authors' do.

use std::fs;

use racs_results::{Row, Safety};

use crate::support::{Experiment, Invocation};

const WAN: &str = "
testbed: sim
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 500}
warmup: 2s
duration: 8s
drain: 10s
";

/// Runs [`WAN`] with more lines, and with these changes.
fn run(lines: &str, set: &[&str]) -> Invocation {
    let mut experiment = Experiment::new(&format!("{WAN}{lines}"));
    (experiment.command).args(set.iter().map(|change| format!("--set={change}")));
    experiment.run(0)
}

fn file(done: &Invocation, row: &Row, name: &str) -> String {
    fs::read_to_string(done.results().join("runs").join(&row.run).join(name)).unwrap()
}

#[test]
fn commands_are_lost_at_a_change_of_leader_only_if_they_are_not_sent_again() {
    let attack = "protocols: [raft, multi-paxos, racs]\n\
        faults: {kind: pause, target: leader, when_leading: 2s}";
    run(attack, &[]).flawless_rows(3);
    for row in run(attack, &["tuning={resend: false, repropose: false}"]).rows() {
        assert!(row.unfinished > 0 && row.ok > 0, "{row:?}");
        assert_ne!(row.safety, Safety::Violated);
    }
    let calm = "protocols: [raft, multi-paxos, racs]";
    run(calm, &["tuning={resend: false, repropose: false}"]).flawless_rows(3);
}

#[test]
fn without_pre_vote_a_replica_that_returns_deposes_the_leader() {
    let cut = "protocols: [raft, multi-paxos]\n\
        faults: {kind: partition, target: [3], start: 1s, duration: 3s}";
    for (pre_vote, deposes) in [("true", false), ("false", true)] {
        for row in run(cut, &[&format!("tuning.pre_vote={pre_vote}")]).flawless_rows(2) {
            assert_eq!(row.view_changes > 0, deposes, "{row:?}");
        }
    }
}

#[test]
fn without_check_quorum_a_leader_that_hears_nobody_stays() {
    let deaf = "protocols: [raft, multi-paxos]\n\
        faults: {kind: partition, target: [0], direction: ingress, start: 1s, duration: 4s}";
    for resigns in [true, false] {
        let done = run(deaf, &[&format!("tuning.check_quorum={resigns}")]);
        for row in done.flawless_rows(2) {
            assert_eq!(file(&done, &row, "events.csv").contains("resign"), resigns);
        }
    }
}

#[test]
fn a_client_fails_late_answers_and_sheds_load_beyond_its_window() {
    let outage = "protocols: raft\nfaults: {kind: pause, target: all, start: 1s, duration: 3s}";
    // Commands of 3 s wait. Two thirds wait over 1 s, and all but the first 20 batches are shed.
    for (setting, reason, failed) in [
        ("workload.timeout=1s", "`timeout`", 900..1500),
        (
            "workload.max_open_batches=20",
            "`max_open_batches`",
            1300..2000,
        ),
    ] {
        let done = run(outage, &[setting]);
        let row = &done.rows()[0];
        assert!(failed.contains(&row.failed), "{row:?}");
        assert!(file(&done, row, "errors.csv").contains(reason));
        assert_eq!((row.unfinished, row.safety), (0, Safety::Ok));
    }
}

#[test]
fn a_client_can_batch_for_longer_than_its_replica() {
    let median = |set| run("protocols: raft", set).flawless_rows(1)[0].p50_ms;
    let gain = median(&["workload.batch_time=400ms"]).unwrap() - median(&[]).unwrap();
    assert!((150.0..300.0).contains(&gain), "{gain}");
}

#[test]
fn a_fault_for_leaders_spares_victims_that_do_not_lead() {
    let struck = |target: &str| {
        let lines = "protocols: raft\nfaults: [{kind: pause, target: all, when_leading: 100ms}]";
        let done = run(lines, &[&format!("faults.0.target={target}")]);
        let faults = file(&done, &done.flawless_rows(1)[0], "faults.csv");
        let applied = faults.lines().filter(|line| line.contains("apply"));
        Vec::from_iter(applied.map(|line| line.rsplit(',').next().unwrap().to_owned()))
    };
    assert!(struck("[1, 2]").is_empty());
    // Each strike of 100 ms is followed by a break of 20.
    assert_eq!(struck("[0, 2]"), ["0"; 67]);
}
