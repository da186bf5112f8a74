use racs_results::{ClientLog, DigestPoint, Event, FaultAction, FaultRow, Recorder};
use racs_results::{ReplicaMeasurement, history};

use super::*;

const MS: u64 = 1_000_000;

fn info() -> RunInfo {
    RunInfo {
        warmup: Duration::from_secs(1),
        duration: Duration::from_secs(10),
        ..RunInfo::default()
    }
}

/// Two clients that each issue a command every `gap_ms`. `answer` maps a client and a due time to
/// the time of the answer, in milliseconds from the start of the window.
fn measure(gap_ms: usize, answer: impl Fn(usize, i64) -> Option<i64>) -> Observed {
    let client = |client| {
        let mut recorder = Recorder::new(info().warmup, info().duration);
        let mut steps = Vec::new();
        for due in (-1000..10_000).step_by(gap_ms) {
            steps.push((due, None));
            steps.extend(answer(client, due).map(|at| (at, Some(due))));
        }
        steps.sort();
        let ns = |ms: i64| (ms + 1000) as u64 * MS;
        for (now, answered) in steps {
            match answered {
                None => recorder.offered(ns(now)),
                Some(due) => recorder.ok(ns(due), ns(now)),
            }
        }
        recorder.finish_with_log()
    };
    let mut observed = Observed::default();
    (0..2).for_each(|number| observed.add_client(client(number)));
    observed
}

fn recorded(observed: &Observed) -> RecordedRun {
    let judged = Judged::new(&info(), &mut observed.clone(), Recording::default());
    analyze(&info(), observed, &judged).0
}

fn row(observed: &Observed) -> Row {
    recorded(observed).row
}

fn frozen(from: i64, until: i64, due: i64) -> Option<i64> {
    Some(
        10 + if (from..until).contains(&due) {
            until
        } else {
            due
        },
    )
}

fn faults(rows: &[(i64, FaultAction, &str)]) -> Vec<FaultRow> {
    let row = |&(ms, action, kind): &(i64, _, &str)| FaultRow {
        time_ns: ms * MS as i64,
        action,
        kind: kind.into(),
        replica: 0,
    };
    rows.iter().map(row).collect()
}

#[track_caller]
fn assert_near(found: Option<f64>, expected: f64) {
    let found = found.unwrap();
    assert!((found - expected).abs() <= expected / 50.0, "{found}");
}

#[test]
fn a_freeze_of_one_second_in_ten_shows_in_p99_and_downtime() {
    let row = row(&measure(5, |_, due| frozen(4000, 5000, due)));
    assert_eq!((row.offered, row.ok, row.unfinished), (4000, 4000, 0));
    assert_near(row.p50_ms, 10.0);
    assert_near(row.p99_ms, 910.0);
    assert_near(row.downtime_s, 1.0);
    assert_near(row.throughput, 400.0);
}

#[test]
fn downtime_needs_every_client_silent_and_a_command_waiting() {
    let staggered =
        |client, due| frozen(4000 + 600 * client as i64, 5000 + 600 * client as i64, due);
    assert_near(row(&measure(5, staggered)).downtime_s, 0.4);
    let idle = row(&measure(1000, |_, due| Some(due + 10)));
    assert_eq!(idle.downtime_s, Some(0.0));
}

#[test]
fn a_slow_network_is_not_down_at_any_rate_but_a_freeze_under_it_is() {
    for gap_ms in [1, 100, 400] {
        let downtime = |freeze_ms: i64| {
            let slow = |due| if due < 2000 { due } else { due + 600 };
            let mut raw = measure(gap_ms, |_, due| frozen(6000, 6000 + freeze_ms, slow(due)));
            raw.measurements.faults = faults(&[(2000, FaultAction::Apply, "delay")]);
            row(&raw).downtime_s.unwrap()
        };
        assert_eq!(downtime(0), 0.0, "{gap_ms}");
        assert!((1.6..2.05).contains(&downtime(2000)), "{gap_ms}");
    }
}

#[test]
fn one_client_that_is_cut_off_does_not_make_the_pauses_of_another_downtime() {
    let raw = measure(700, |client, due| (client == 0).then_some(due + 10));
    assert_eq!(row(&raw).downtime_s, Some(0.0));
}

#[test]
fn writes_that_fail_at_once_are_write_downtime_and_their_error_is_shown() {
    let mut recorder = Recorder::new(info().warmup, info().duration);
    for due in (0..11_000).step_by(10).map(|ms| ms * MS) {
        recorder.offered(due);
        let writes = due % (20 * MS) == 0;
        if writes {
            recorder.write_offered(due);
        }
        if writes && (3000 * MS..5000 * MS).contains(&due) {
            recorder.all_failed(&[due], "READONLY\nreplica");
            continue;
        }
        recorder.ok(due, due + MS);
        if writes {
            recorder.write_ok(due, due + MS);
        }
    }
    let mut observed = Observed::default();
    observed.add_client(recorder.finish_with_log());
    let RecordedRun { row, warnings, .. } = recorded(&observed);
    assert_eq!(row.downtime_s, Some(0.0));
    assert_near(row.write_downtime_s, 2.0);
    assert_eq!(
        warnings,
        ["100 commands failed: 100 with \"READONLY replica\""]
    );
    assert!(
        row.reason
            .ends_with("the commonest error: READONLY replica"),
        "{}",
        row.reason
    );
}

#[test]
fn what_is_kept_of_a_large_history_has_its_verdict() {
    use history::{Action, Operation, Outcome, Value};
    for (keys, stale_at) in [
        (1, None),
        (1, Some(29_001)),
        (500, None),
        (500, Some(29_001)),
    ] {
        // Each read overlaps the next write, and sees it.
        let operation = |time: i64| {
            let (key, is_stale) = (time as u64 / 2 % keys, Some(time) == stale_at);
            let mut one = match time % 2 {
                0 => Operation::called(Action::Put, key, Some(Value::new(time as u64)), time + 1),
                _ => Operation::called(
                    Action::Get,
                    key,
                    Some(Value::new(time as u64 - 1)),
                    time - 1,
                ),
            };
            one.value = one.value.filter(|_| !is_stale);
            one.end(Outcome::Ok, time + 1);
            one
        };
        let (mut log, mut observed) = (ClientLog::default(), Observed::default());
        (log.history, log.issued) = ((0..30_000).map(operation).collect(), 30_000);
        observed.logs.push(log);
        let mut judged = Judged::new(&info(), &mut observed, Recording::default());
        assert_eq!(judged.checked.operations, 30_000);
        assert!((2..=10_000).contains(&judged.history.len()));
        let again =
            racs_safety::check_operations(&mut judged.history, racs_safety::Promise::Linearizable);
        let illegal = u64::from(stale_at.is_some());
        assert_eq!(
            (judged.checked.illegal_keys, again.illegal_keys),
            (illegal, illegal)
        );
    }
}

#[test]
fn a_run_with_no_answer_is_stalled() {
    let row = row(&measure(100, |_, _| None));
    assert_eq!(row.status, Status::Stalled);
    assert_eq!(row.reason, "none of the 200 commands was answered");
    assert_eq!(
        (row.p50_ms, row.downtime_s),
        (Some(f64::INFINITY), Some(10.0))
    );
}

#[test]
fn errors_are_not_called_silence() {
    let mut raw = measure(100, |_, _| None);
    raw.measurements.clients[0].failed = 100;
    assert!(row(&raw).reason.contains("succeeded, and 100 failed"));
}

#[test]
fn a_run_with_no_command_has_no_samples() {
    let row = row(&Observed::default());
    assert!(row.reason.starts_with("no samples"));
    assert_eq!(
        (row.cell("p50_ms"), row.cell("max_ms")),
        ("".into(), "".into())
    );
}

#[test]
fn failures_are_never_fast() {
    let mut raw = measure(10, |_, due| (due % 30 == 0).then_some(due + 10));
    raw.measurements.clients[0].failed = 600;
    let row = row(&raw);
    assert_eq!((row.ok, row.failed, row.unfinished), (668, 600, 732));
    assert_eq!(row.p50_ms, Some(f64::INFINITY));
}

#[test]
fn recovery_counts_from_the_last_heal_or_crash() {
    use FaultAction::{Apply, Heal};
    let recovery = |slow_until, rows: &[_]| {
        let mut raw = measure(5, |_, due| frozen(2000, slow_until, due));
        raw.measurements.faults = faults(rows);
        row(&raw).recovery_s
    };
    let healed = [(2000, Apply, "delay"), (3000, Heal, "delay")];
    assert_eq!(recovery(4500, &healed), Some(1.5));
    assert_eq!(recovery(2500, &healed), Some(0.0));
    assert_eq!(recovery(12_000, &healed), Some(f64::INFINITY));
    assert_eq!(recovery(2700, &[(2000, Apply, "crash")]), Some(0.7));
    assert_eq!(recovery(2700, &[]), None);

    let next_epoch = [(3000, Apply, "delay"), (10_000, Heal, "delay")];
    assert_eq!(recovery(2500, &[healed, next_epoch].concat()), None);
    assert_eq!(recovery(2500, &[healed[0], (9500, Heal, "delay")]), None);
}

#[test]
fn replicas_give_view_changes_cpu_and_the_safety_verdict() {
    let replica = |views: &[(i64, u64)], digest| ReplicaMeasurement {
        events: (views.iter())
            .map(|&(ms, view)| Event {
                time_ns: ms * MS as i64,
                view: Some(view),
                ..Event::default()
            })
            .collect(),
        digests: vec![DigestPoint {
            stream: 0,
            position: 1,
            digest,
        }],
        counters: [("fast_path".into(), 9), ("slow_path".into(), 1)].into(),
        cpu: Some(Duration::from_millis(2)),
        peak_rss_bytes: Some(digest * 1_000_000),
    };
    let mut raw = measure(5, |_, due| Some(due + 10));
    raw.measurements.replicas = vec![
        replica(&[(-1000, 0), (-5, 1), (2000, 2), (11_000, 5)], 30),
        replica(&[(5, 1), (2010, 2), (3000, 4)], 40),
    ];
    let recorded = recorded(&raw);
    let row = recorded.row;
    assert_eq!((row.view_changes, row.safety), (2, Safety::Violated));
    assert_eq!(
        (row.cpu_us_per_cmd, row.peak_rss_mb),
        (Some(1.0), Some(40.0))
    );
    assert_eq!(row.fast_path_share, Some(0.9));
    assert!(recorded.violation.unwrap().contains("position 1"));
}

#[test]
fn a_late_generator_is_shown_apart_and_warned_of() {
    let limited = |lag_ms| {
        let mut raw = measure(5, |_, due| Some(due + 10));
        raw.measurements.clients[0].send_lag = Latencies::from_iter([lag_ms * MS]);
        let recorded = recorded(&raw);
        assert_near(recorded.row.send_lag_p99_ms, lag_ms as f64);
        assert_eq!(
            recorded.row.generator_limited(),
            recorded.warnings.contains(&LATE_GENERATOR.into())
        );
        recorded.row.generator_limited()
    };
    assert!(limited(6) && !limited(1));
}
