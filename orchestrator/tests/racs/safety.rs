//! What the safety check sees and says, and the figures of availability.
//! `scripts/checks/45-liar` has a store that lies in each way.

use std::fs;

use racs_results::{Folder, Row, Safety};
use tempfile::TempDir;

use crate::support::{Experiment, Invocation, racs};

fn redis(flags: &str, more: &str) -> Experiment {
    let start = r#"redis-server, --bind, "{bind}", --port, "{client_port}", --save, """#;
    Experiment::new(&format!(
        "protocols: [mine]\nreplicas: 1\nwarmup: 100ms\ndrain: 2m\nsafety: {{read_back: 2m}}\n\
         systems: {{mine: {{driver: resp, start: [{start}{flags}]}}}}\n{more}"
    ))
}

fn file(racs: &Invocation, row: &Row, name: &str) -> String {
    fs::read_to_string(racs.results().join("runs").join(&row.run).join(name)).unwrap()
}

#[test]
fn every_command_of_every_protocol_is_checked_and_read_back_at_each_replica() {
    let protocols = "protocols: [racs, sadl-raft, multi-paxos, epaxos-exec, epaxos-commit]";
    let load = "workload: {rate: 1k, keys: 20, cas: 20%}\nwarmup: 0s\nduration: 1s";
    let racs = Experiment::new(&format!("testbed: sim\nreplicas: 3\n{protocols}\n{load}")).run(0);
    for row in racs.flawless_rows(5) {
        let all = row.offered + 3 * 21;
        assert_eq!(
            (row.checked_ops, row.checked_share, row.anomalies),
            (Some(all), Some(1.0), Some(0))
        );
        let history = file(&racs, &row, "history.jsonl");
        assert_eq!(history.lines().count() as u64, all);
        for part in [
            r#""swapped":true"#,
            r#""swapped":false,"found":"#,
            r#""replica":2"#,
        ] {
            assert!(history.contains(part), "{part}");
        }
    }
}

#[test]
fn compare_and_set_works_on_both_stores_and_through_the_resp_driver() {
    let load = "workload: {rate: 500, keys: 5, cas: 40%, value_size: 40}\nduration: 500ms";
    let stores =
        "protocols: raft\nreplicas: 3\nwarmup: 0s\ndrain: 2m\nsweep: {store: [map, redis]}";
    for (experiment, runs) in [
        (Experiment::new(&format!("{stores}\n{load}")), 2),
        (redis("", load), 1),
    ] {
        let racs = experiment.run(0);
        for row in racs.flawless_rows(runs) {
            assert!(file(&racs, &row, "history.jsonl").contains(r#""swapped":true"#));
        }
    }
}

#[test]
fn a_large_history_is_sampled_and_kept_whole_only_on_request() {
    let base = "testbed: sim\nprotocols: raft\nreplicas: 3\nworkload: {rate: 20k}\nwarmup: 0s\nduration: 1s";
    let cases =
        "cases: {all: {}, kept: {safety.keep_history: true}, few: {safety.max_operations: 3k}}";
    let racs = Experiment::new(&format!("{base}\n{cases}")).run(0);
    let rows = racs.flawless_rows(3);
    let lines = |row| file(&racs, row, "history.jsonl").lines().count() as u64;
    assert!(lines(&rows[0]) <= 1000 && rows[0].checked_share == Some(1.0));
    assert_eq!(Some(lines(&rows[1])), rows[0].checked_ops);
    assert!((0.1..0.3).contains(&rows[2].checked_share.unwrap()));
    racs.assert_printed(&["could hardly have shown"]);
}

#[test]
fn a_store_that_forgets_all_at_a_restart_has_lost_writes() {
    let crash = "workload: {rate: 300, reads: 0%}\nduration: 2s\ndurability: disk\n\
        faults: [{kind: crash, target: all, start: 1s, duration: 200ms}]";
    let made = redis("", crash).run(3);
    made.assert_printed(&["a lost write", "client 0 at replica 0 read nothing"]);
    let report = fs::read_to_string(made.results().join("report.html")).unwrap();
    assert!(report.contains("not to scale") && report.contains(">crash on 0</text>"));
    let history = format!("runs/{}/history.jsonl", made.rows()[0].run);
    assert!(racs(&made.results(), &["verify", &history], 3).contains("a lost write"));
}

#[test]
fn a_store_that_refuses_every_write_is_not_ok_and_its_error_is_shown() {
    let racs = redis(
        ", --min-replicas-to-write, '1'",
        "workload: {rate: 300}\nduration: 1s",
    )
    .run(1);
    let row = &racs.rows()[0];
    assert_eq!(
        (row.safety, row.write_downtime_s),
        (Safety::Unknown, Some(1.0))
    );
    assert!(
        row.reason
            .contains("no write succeeded; the commonest error: NOREPLICAS")
    );
    assert!(file(&racs, row, "errors.csv").contains(&format!("{},NOREPLICAS", row.failed)));
    assert!(file(&racs, row, "history.jsonl").contains(r#""failed":true"#));
}

#[test]
fn reads_alone_stay_on_the_fast_path_and_prove_nothing() {
    let yaml = "testbed: sim\nprotocols: epaxos-exec\nregions: [tokyo, sydney, seoul]\n\
        workload: {rate: 1k, reads: 100%}\nduration: 1s";
    let racs = Experiment::new(yaml).run(0);
    let row = &racs.rows()[0];
    assert_eq!(
        (row.fast_path_share, row.safety, row.write_downtime_s),
        (Some(1.0), Safety::Unknown, None)
    );
    let checked = Folder::open(racs.results()).unwrap().read_checked(&row.run);
    assert_eq!(checked.unwrap().unwrap().writes, 0);
}

#[test]
fn availability_does_not_follow_the_rate_or_the_seed() {
    let yaml = "
testbed: sim
protocols: raft
replicas: 3
workload: {rate: [30, 1k]}
duration: 6s
repeats: 3
cases:
  harmless:
    regions: [tokyo, osaka, sydney]
    faults: [{kind: delay, delay: 1us, target: [2], start: 2s, duration: 1s}]
  slow:
    faults: [{kind: delay, delay: 150ms, target: all, scope: peers}]
  frozen:
    faults: [{kind: pause, target: all, start: 2s, duration: 1500ms}]";
    for row in Experiment::new(yaml).run(0).flawless_rows(18) {
        let downtime = row.downtime_s.unwrap();
        match &row.cell("case")[..] {
            "harmless" => assert_eq!((downtime, row.recovery_s), (0.0, Some(0.0)), "{row:?}"),
            "slow" => assert_eq!(downtime, 0.0, "{row:?}"),
            _ => assert!((1.3..1.7).contains(&downtime), "{row:?}"),
        }
    }
}

#[test]
fn verify_tells_legal_from_illegal_and_from_bad_input() {
    let folder = TempDir::new().unwrap();
    let line = |op, value, call| {
        let end = call + 1;
        format!(
            r#"{{"client":0,"op":"{op}","key":"k","value":"{value}","call_ns":{call},"return_ns":{end}}}"#
        ) + "\n"
    };
    let writes = line("put", "a", 0) + &line("put", "b", 2) + &line("put", "a", 4);
    for (text, code, expected) in [
        (
            writes.clone() + &line("get", "a", 6),
            0,
            "linearizable: 4 operations on 1 key",
        ),
        (
            writes.clone() + &line("get", "b", 6),
            3,
            "client 0 read \"b\"",
        ),
        (writes + "{\"client\":0", 2, "line 4"),
        (String::new(), 1, "holds no operation"),
    ] {
        fs::write(folder.path().join("history.jsonl"), text).unwrap();
        let printed = racs(folder.path(), &["verify", "history.jsonl"], code);
        assert!(printed.contains(expected), "{printed}");
    }
    racs(folder.path(), &["verify", "absent.jsonl"], 2);
}
