//! What the finished runs mean for the exit code.

use racs_plan::Expect;
use racs_results::{Row, Safety, Status, Summary};

use super::job::Job;
use super::row::{answered, milliseconds};
use crate::exit::Exit;
use crate::testbed::LOG_FOLLOWS;

/// Something that the user should hear of.
#[derive(Debug)]
pub struct Finding {
    pub exit: Exit,
    pub text: String,
}

pub fn judge(job: &Job) -> Vec<Finding> {
    let planned = job.planned;
    let mut findings = Vec::new();
    let mut find = |exit, run: &str, text: &str| {
        let text = format!("{run}: {text}");
        findings.push(Finding { exit, text });
    };
    // Serving nothing under a fault is a result. With no fault it is a failure.
    let unserved = match planned.faults.is_empty() {
        true => Exit::Failed,
        false => Exit::Done,
    };
    for row in &job.rows {
        if row.safety == Safety::Violated {
            let text = format!("safety was violated; see runs/{}/violation.txt", row.run);
            find(Exit::Violation, &row.run, &text);
        }
        if row.status == Status::Failed {
            find(Exit::Failed, &row.run, &failure(row));
        } else if planned.saturate.is_none() || row.is_peak() {
            if row.status == Status::Stalled {
                // Then the commands that were due before the first fault failed as well.
                let starts_calm = planned.faults.iter().all(|fault| !fault.start.is_zero());
                let exit = if row.offered == 0 || (starts_calm && row.failed == row.offered) {
                    Exit::Failed
                } else {
                    unserved
                };
                find(exit, &row.run, &format!("stalled: {}", row.reason));
            } else if !row.reason.is_empty() {
                // With no fault to blame, errors that leave nothing to check fail the run.
                let is_broken = row.safety == Safety::Unknown && row.failed > 0;
                let exit = if is_broken { unserved } else { Exit::Done };
                find(exit, &row.run, &row.reason);
            }
            for miss in misses(&planned.expect, row) {
                find(Exit::Failed, &row.run, &miss);
            }
        }
    }
    let fruitless = |row: &Row| row.status != Status::Failed && !row.is_peak();
    if planned.saturate.is_some()
        && job.next().is_none()
        && job.rows.iter().all(fruitless)
        && let Some(last) = job.rows.last()
    {
        let exit = match planned.expect == Expect::default() {
            true => unserved,
            false => Exit::Failed,
        };
        let (rate, why) = (last.rate, &last.reason);
        let text = format!("no rate was served: even at {rate} cmd/s {why}");
        find(exit, &planned.name, &text);
    }
    findings
}

/// Why a run failed, in one line. The end of a node's log was shown when it did.
fn failure(row: &Summary) -> String {
    let cause = row.reason.lines().next().unwrap_or_default();
    match cause.strip_suffix(LOG_FOLLOWS) {
        Some(cause) => format!("failed: {cause}see runs/{}/logs", row.run),
        None => format!("failed: {cause}"),
    }
}

fn misses(expect: &Expect, row: &Summary) -> Vec<String> {
    let mut misses = Vec::new();
    if let Some(least) = expect.answered
        && answered(row).is_none_or(|share| share < least.0)
    {
        let (ok, offered) = (row.ok, row.offered);
        misses.push(format!(
            "expected {least} answered, but {ok} of {offered} were"
        ));
    }
    if let Some(least) = expect.throughput
        && row.throughput.is_none_or(|rate| rate < least.0)
    {
        let rate = row.throughput.unwrap_or(0.0);
        misses.push(format!(
            "expected a throughput of {least} or more, but it is {rate}"
        ));
    }
    for (name, most, measured_ms) in [
        ("p50", expect.p50, row.p50_ms),
        ("p99", expect.p99, row.p99_ms),
        ("downtime", expect.downtime, row.downtime_s.map(|s| s * 1e3)),
    ] {
        let Some(most) = most else { continue };
        let found = match measured_ms {
            Some(ms) if ms <= milliseconds(most) => continue,
            Some(ms) if ms.is_finite() => format!("it is {ms:.2}ms"),
            Some(_) => "it falls on unanswered commands".into(),
            None => "there are no samples".into(),
        };
        misses.push(format!("expected a {name} of {most} or less, but {found}"));
    }
    misses
}

#[cfg(test)]
mod tests {
    use racs_plan::{Overrides, Plan};

    use super::*;

    fn healthy() -> Summary {
        Summary {
            status: Status::Ok,
            safety: Safety::Ok,
            offered: 1000,
            ok: 990,
            throughput: Some(1000.0),
            p50_ms: Some(100.0),
            p99_ms: Some(f64::INFINITY),
            downtime_s: Some(0.5),
            ..Summary::default()
        }
    }

    fn exit(settings: &str, row: Summary) -> Exit {
        let text = format!("protocols: racs\nworkload: {{rate: 1k}}\n{settings}");
        let plan = Plan::parse("test", &text, &Overrides::default()).unwrap();
        let mut job = Job::new(&plan.runs[0]);
        job.push(row.into());
        let exits = judge(&job).into_iter().map(|finding| finding.exit);
        exits.fold(Exit::Done, Exit::worse)
    }

    #[test]
    fn a_bound_that_is_just_met_passes_and_one_that_is_just_missed_fails() {
        for (met, missed) in [
            ("answered: 99%", "answered: 99.1%"),
            ("throughput: 1k", "throughput: 1001"),
            ("p50: 100ms", "p50: 99.9ms"),
            ("downtime: 500ms", "downtime: 499ms"),
            ("", "p99: 1h"),
        ] {
            assert_eq!(exit(&format!("expect: {{{met}}}"), healthy()), Exit::Done);
            assert_eq!(
                exit(&format!("expect: {{{missed}}}"), healthy()),
                Exit::Failed
            );
        }
    }

    #[test]
    fn a_stall_fails_unless_a_fault_explains_it() {
        let stalled = |offered| Summary {
            status: Status::Stalled,
            offered,
            ..Summary::default()
        };
        let fault = "faults: {kind: crash, target: all}";
        assert_eq!(exit("", stalled(10)), Exit::Failed);
        assert_eq!(exit(fault, stalled(10)), Exit::Done);
        assert_eq!(exit(fault, stalled(0)), Exit::Failed);
        let refused = Summary {
            failed: 10,
            ..stalled(10)
        };
        let later = "faults: {kind: crash, target: all, start: 1s}";
        assert_eq!(exit(fault, refused.clone()), Exit::Done);
        assert_eq!(exit(later, refused), Exit::Failed);
        assert_eq!(exit(fault, Summary::default()), Exit::Failed);
    }

    #[test]
    fn a_failure_points_to_the_logs_in_place_of_quoting_them() {
        let row = Summary {
            run: "01".into(),
            reason: format!("replica-1 died; {LOG_FOLLOWS}\n    disk full"),
            ..Summary::default()
        };
        assert_eq!(failure(&row), "failed: replica-1 died; see runs/01/logs");
    }

    #[test]
    fn a_violation_outranks_a_missed_bound_and_an_interruption() {
        let forked = Summary {
            safety: Safety::Violated,
            ..healthy()
        };
        let exit = exit("expect: {p50: 1ms}", forked);
        assert_eq!(exit.worse(Exit::Interrupted), Exit::Violation);
    }
}
