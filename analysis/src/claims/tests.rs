use racs_results::{Manifest, Safety, Status};

use racs_results::Summary;
use racs_results::run::Moment;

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
        swept: vec![("case".into(), "paper".into())],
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

fn results(experiment: &str, rows: Vec<Summary>) -> Results {
    Results {
        expectations: Vec::new(),
        transports: "ideal".into(),
        manifest: Manifest::new(experiment, "sim", ""),
        experiment: String::new(),
        runs: Vec::from_iter(rows.into_iter().map(|row| Run {
            row: row.into(),
            ..Run::default()
        })),
        gaps: Default::default(),
    }
}

/// The rows of `claims.csv`.
fn judged_in_full(results: Results) -> Vec<String> {
    let csv = String::from_utf8(judge(&[results]).to_csv()).unwrap();
    csv.lines().skip(1).map(String::from).collect()
}

/// The same, up to `repeats`: the columns that the release has.
fn judged(experiment: &str, rows: Vec<Summary>) -> Vec<String> {
    let released = |line: String| line.split(",production,").next().unwrap().into();
    let lines = judged_in_full(results(experiment, rows));
    lines.into_iter().map(released).collect()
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
        ([13.0, 30.0, 70.0], "weaker"),
        ([11.0, 11.0, 11.0], "not reproduced"),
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

/// Three repeats of a case that is offered 10k and 100k cmd/s, and answers this share of each.
fn loads(case: &str, protocol: &str, share: f64) -> Vec<Summary> {
    let run = |(repeat, rate): (u32, f64)| Summary {
        saturation: String::new(),
        throughput: Some(share * rate),
        p50_ms: Some(if share > 0.5 {
            rate / 100.0
        } else {
            f64::INFINITY
        }),
        swept: vec![
            ("case".into(), case.into()),
            ("faults.0.epoch".into(), "500ms".into()),
        ],
        rate,
        ..search(protocol, repeat, 0.0).remove(0)
    };
    let runs = (1..=3).flat_map(|repeat| [(repeat, 10e3), (repeat, 100e3)]);
    runs.map(run).collect()
}

fn both_profiles(authors_baseline: f64) -> Results {
    let rows = [
        loads("authors/racs", "racs", 0.6),
        loads("authors/baselines", "raft", authors_baseline),
        loads("production", "racs", 0.9),
        loads("production", "raft", 1.0),
    ];
    results("adversarial", rows.concat())
}

#[test]
fn each_profile_has_its_own_verdict_reason_and_rates() {
    assert_eq!(
        judged_in_full(both_profiles(0.05)),
        [
            "C1,\"adversarial, epoch=500ms\",sim,10,12,12,12,reproduced,3,authors,\"RACS reached 60k \
             cmd/s and the better of Raft and Multi-Paxos 5k, which clears the bar of 8.5 in every \
             repeat.\",60000,5000,28000,2800,adversarial/figures/adversarial.svg",
            "C1,\"adversarial, epoch=500ms\",sim,10,0.9,0.9,0.9,not reproduced,3,production,\"RACS \
             reached 90k cmd/s and the better of Raft and Multi-Paxos 100k, which is no sure gain, and \
             under the bar of 8.5; both kept up with the highest load.\",90000,100000,28000,2800,\
             adversarial/figures/adversarial.svg",
        ]
    );
}

#[test]
fn the_conclusion_says_where_the_gap_appears_if_anywhere() {
    for (share, expected) in [
        (
            0.05,
            "in every repeat with the authors' settings, and in no repeat with our",
        ),
        (
            0.3,
            "in no repeat with the authors' settings, and in no repeat with our",
        ),
    ] {
        let first = judge(&[both_profiles(share)]).conclusions.remove(0);
        assert!(first.contains(expected), "{first}");
    }
}

#[test]
fn stopped_clients_are_named_as_the_cause_only_if_they_stopped() {
    for (last_answer_s, is_named) in [(7.0, true), (59.0, false)] {
        let mut results = both_profiles(0.05);
        for run in &mut results.runs[6..12] {
            (run.row.unfinished, run.row.failed) = (1, 1);
            run.files.details.duration_s = 60.0;
            run.files.timeline = vec![Moment {
                time_s: last_answer_s,
                offered: 1,
                answered: 1,
                p50_ms: None,
                p99_ms: None,
            }];
        }
        let text = judge(&[results]).to_string();
        assert_eq!(text.contains("stopped for good after 7 s of 60"), is_named);
        assert_eq!(text.contains("lose commands"), is_named);
    }
}

#[test]
fn the_steps_are_drawn_in_order_and_the_largest_is_named() {
    let steps = [("authors", 0.05), ("first", 0.1), ("second", 0.6)];
    let both = |(case, share)| [loads(case, "racs", 0.6), loads(case, "raft", share)].concat();
    let claims = judge(&[results("steps", steps.map(both).concat())]);
    let named = "\"second\" matters most: it takes the ratio from 6 to 1.";
    assert!(claims.conclusions[0].ends_with(named));
    let panel = &claims.figures[0].chart.panels[0];
    assert_eq!(panel.categories, steps.map(|(case, _)| case));
    let ratios = Vec::from_iter(panel.series[0].points.iter().map(|point| point.y));
    assert_eq!(ratios, [12.0, 6.0, 1.0]);
}

#[test]
fn a_bound_on_latency_leaves_out_the_loads_that_miss_it() {
    let mut rows = [
        loads("production", "racs", 1.0),
        loads("production", "raft", 1.0),
    ]
    .concat();
    (rows[6..].iter_mut()).for_each(|row| row.p50_ms = Some(row.rate / 20.0));
    let results = results("adversarial", rows);
    let contest = &Contest::all(&paper::ROBUST, &results)[0];
    let ratios = [50.0, 100.0, 500.0, 1e3, 5e3].map(|ms| Some(contest.ratio_within(ms)?.median));
    let expected = [None, Some(f64::INFINITY), Some(1.0), Some(10.0), Some(1.0)];
    assert_eq!(ratios, expected);
}
