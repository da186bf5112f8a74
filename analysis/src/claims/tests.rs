use racs_results::{Manifest, Safety, Status};

use racs_results::Summary;

use super::*;
use crate::results::Run;

/// A search that served `capacity` and was overloaded 4% above it.
fn search(protocol: &str, repeat: u32, capacity: f64) -> Vec<Summary> {
    let probe = |rate, saturation: &str| Summary {
        protocol: protocol.into(),
        replicas: 5,
        rate,
        repeat,
        status: Status::Ok,
        safety: Safety::Ok,
        saturation: saturation.into(),
        swept: vec![("case".into(), PAPER_CASE.into())],
        ..Summary::default()
    };
    match capacity {
        0.0 => vec![probe(100.0, "overloaded")],
        _ => vec![
            probe(capacity * 1.04, "overloaded"),
            probe(capacity, "peak"),
        ],
    }
}

/// One search for each repeat of each protocol, with capacities in thousands.
fn searches(capacities: &[(&str, [f64; 3])]) -> Vec<Summary> {
    let repeats = |&(protocol, each): &(&str, [f64; 3])| {
        let repeats = (1..).zip(each);
        Vec::from_iter(
            repeats.flat_map(|(repeat, capacity)| search(protocol, repeat, 1e3 * capacity)),
        )
    };
    capacities.iter().flat_map(repeats).collect()
}

/// The rows of `claims.csv`.
fn judged(experiment: &str, rows: Vec<Summary>) -> Vec<String> {
    let files = Default::default;
    let results = Results {
        transports: "ideal".into(),
        manifest: Manifest::new(experiment, "sim", ""),
        experiment: String::new(),
        runs: Vec::from_iter(rows.into_iter().map(|row| Run {
            row: row.into(),
            files: files(),
            checked: None,
        })),
    };
    let csv = String::from_utf8(judge(&[results]).to_csv()).unwrap();
    csv.lines().skip(1).map(String::from).collect()
}

fn verdict(experiment: &str, rows: Vec<Summary>) -> String {
    judged(experiment, rows)[0]
        .rsplit(',')
        .nth(1)
        .unwrap()
        .into()
}

fn attacked(racs: [f64; 3]) -> Vec<Summary> {
    searches(&[
        ("racs", racs),
        ("raft", [10.0; 3]),
        ("multi-paxos", [5.0; 3]),
    ])
}

#[test]
fn results_give_each_of_the_four_verdicts() {
    for (racs, expected) in [
        ([90.0, 100.0, 300.0], "reproduced"),
        ([12.0, 30.0, 70.0], "weaker"),
        ([9.0, 10.0, 14.0], "not reproduced"),
        ([2.0, 3.0, 4.0], "not reproduced"),
        ([40.0, 100.0, 110.0], "inconclusive"),
    ] {
        assert_eq!(verdict("adversarial", attacked(racs)), expected, "{racs:?}");
    }
}

#[test]
fn the_interval_spans_the_repeats_and_the_resolution_against_the_best_baseline() {
    assert_eq!(
        judged("adversarial", attacked([20.8, 50.0, 30.0])),
        ["C1,adversarial,sim,10,3,2,5.2,weaker,3"]
    );
}

#[test]
fn a_claim_of_parity_is_never_weaker() {
    let lan = |racs| searches(&[("racs", [racs; 3]), ("multi-paxos", [100.0; 3])]);
    assert_eq!(verdict("lan", lan(95.0)), "reproduced");
    assert_eq!(verdict("lan", lan(60.0)), "not reproduced");
}

#[test]
fn at_least_has_no_tolerance() {
    let payload = |sadl| searches(&[("sadl-racs", [sadl; 3]), ("racs", [100.0; 3])]);
    assert_eq!(verdict("payload", payload(190.0)), "weaker");
    assert_eq!(verdict("payload", payload(210.0)), "reproduced");
}

#[test]
fn a_baseline_that_serves_nothing_loses_but_two_that_do_prove_nothing() {
    let against_nothing = |racs| searches(&[("racs", [racs; 3]), ("raft", [0.0; 3])]);
    assert_eq!(
        judged("adversarial", against_nothing(50.0)),
        ["C1,adversarial,sim,10,inf,500,inf,reproduced,3"]
    );
    assert_eq!(verdict("adversarial", against_nothing(0.0)), "inconclusive");
}

#[test]
fn runs_that_cannot_be_trusted_are_inconclusive() {
    let spoilers: [fn(&mut Summary); 4] = [
        |row| row.status = Status::Failed,
        |row| row.safety = Safety::Violated,
        |row| row.saturation.clear(),
        |row| (row.send_lag_p99_ms, row.p99_ms) = (Some(900.0), Some(1000.0)),
    ];
    for spoil in spoilers {
        let mut rows = attacked([20.0; 3]);
        spoil(&mut rows[0]);
        assert_eq!(verdict("adversarial", rows), "inconclusive");
    }
}

#[test]
fn one_repeat_decides_a_calm_claim_but_not_one_under_attack() {
    let mut rows = searches(&[
        ("racs", [100.0; 3]),
        ("multi-paxos", [5.0; 3]),
        ("sadl-racs", [900.0; 3]),
    ]);
    rows.retain(|row| row.repeat == 1);
    assert_eq!(verdict("lan", rows.clone()), "reproduced");
    assert_eq!(
        judged("adversarial", rows),
        [
            "C1,adversarial,sim,10,20,19.2308,20.8,inconclusive,1",
            "C1b,adversarial,sim,7,9,8.65385,9.36,inconclusive,1"
        ]
    );
}

#[test]
fn our_variant_is_judged_apart_against_the_same_baseline() {
    let mut rows = searches(&[("racs", [100.0; 3]), ("sadl-racs", [150.0; 3])]);
    for mut row in searches(&[("sadl-racs", [400.0; 3])]) {
        row.swept[0].1 = "ours".into();
        rows.push(row);
    }
    let lines = judged("wan", rows);
    assert_eq!(lines[1], "C3,wan,sim,2.5,1.5,1.44231,1.56,weaker,3");
    assert_eq!(
        lines[2],
        "C3,\"wan, ours\",sim,2.5,4,3.84615,4.16,reproduced,3"
    );
}
