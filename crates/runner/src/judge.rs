//! What the finished runs mean for the exit code.

use racs_plan::{Expectations, Experiment};
use racs_results::{Expectation, Row, Safety, Status, Summary};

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

pub fn judge(job: &Job, experiment: &Experiment) -> Vec<Finding> {
    let planned = job.planned;
    let (faults, expect) = (experiment.faults(planned), experiment.expectations(planned));
    let mut findings = Vec::new();
    let mut find = |exit, run: &str, text: &str| {
        let text = format!("{run}: {text}");
        findings.push(Finding { exit, text });
    };
    // Serving nothing under a fault is a result. With no fault it is a failure.
    let unserved = match faults.is_empty() {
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
                let starts_calm = faults.iter().all(|fault| !fault.start.is_zero());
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
            for bound in bounds(&expect, row).iter().filter(|bound| !bound.met) {
                find(Exit::Failed, &row.run, &bound.miss);
            }
        }
    }
    if let Some(last) = last_of_a_fruitless_search(job) {
        let exit = match expect == Expectations::default() {
            true => unserved,
            false => Exit::Failed,
        };
        let (rate, why) = (last.rate, &last.reason);
        let text = format!("no rate was served: even at {rate} cmd/s {why}");
        find(exit, &planned.name, &text);
    }
    findings
}

fn last_of_a_fruitless_search<'a>(job: &'a Job) -> Option<&'a Row> {
    let fruitless = |row: &Row| row.status != Status::Failed && !row.is_peak();
    let is_over = job.planned.saturate.is_some() && job.next().is_none();
    (job.rows.last()).filter(|_| is_over && job.rows.iter().all(fruitless))
}

/// Each bound of `expect`, and how the job's run or peak stands to it.
pub fn expectations(job: &Job, experiment: &Experiment) -> Vec<Expectation> {
    let expect = experiment.expectations(job.planned);
    if let Some(last) = last_of_a_fruitless_search(job) {
        let missed = |one: Expectation| {
            Expectation::new(
                &last.run,
                &one.key,
                one.bound,
                Some("no rate was served".into()),
            )
        };
        return bounds(&expect, last).into_iter().map(missed).collect();
    }
    let judged = (job.rows.iter()).filter(|row| job.planned.saturate.is_none() || row.is_peak());
    judged.flat_map(|row| bounds(&expect, row)).collect()
}

/// Why a run failed, in one line. The end of a node's log was shown when it did.
fn failure(row: &Summary) -> String {
    let cause = row.reason.lines().next().unwrap_or_default();
    match cause.strip_suffix(LOG_FOLLOWS) {
        Some(cause) => format!("failed: {cause}see runs/{}/logs", row.run),
        None => format!("failed: {cause}"),
    }
}

fn bounds(expect: &Expectations, row: &Summary) -> Vec<Expectation> {
    let mut bounds = Vec::new();
    let mut add = |key, bound: &dyn ToString, miss| {
        bounds.push(Expectation::new(&row.run, key, bound.to_string(), miss));
    };
    if let Some(least) = expect.answered {
        let (ok, offered) = (row.ok, row.offered);
        let miss = || format!("expected {least} answered, but {ok} of {offered} were");
        add(
            "answered",
            &least,
            answered(row).is_none_or(|share| share < least.0).then(miss),
        );
    }
    if let Some(least) = expect.throughput {
        let rate = row.throughput.unwrap_or(0.0);
        let miss = || format!("expected a throughput of {least} or more, but it is {rate}");
        add("throughput", &least, (rate < least.0).then(miss));
    }
    let ms = |seconds: Option<f64>| seconds.map(|s| s * 1e3);
    const UNANSWERED: [&str; 2] = ["it falls on unanswered commands", "there are no samples"];
    const UNRECOVERED: [&str; 2] = [
        "the run never recovered",
        "no heal or crash is followed by a second without faults",
    ];
    for (name, most, measured_ms, [endless, unknown]) in [
        ("p50", expect.p50, row.p50_ms, UNANSWERED),
        ("p99", expect.p99, row.p99_ms, UNANSWERED),
        ("downtime", expect.downtime, ms(row.downtime_s), UNANSWERED),
        ("recovery", expect.recovery, ms(row.recovery_s), UNRECOVERED),
    ] {
        let Some(most) = most else { continue };
        let found = match measured_ms {
            Some(ms) if ms <= milliseconds(most) => None,
            Some(ms) if ms.is_finite() => Some(format!("it is {ms:.2}ms")),
            Some(_) => Some(endless.into()),
            None => Some(unknown.into()),
        };
        let miss = |found| format!("expected a {name} of {most} or less, but {found}");
        add(name, &most, found.map(miss));
    }
    if let Some(most) = expect.view_changes {
        let seen = row.view_changes;
        let miss = || format!("expected {most} view changes or fewer, but there were {seen}");
        add("view_changes", &most, (seen > most.0).then(miss));
    }
    bounds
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
            recovery_s: Some(2.0),
            view_changes: 3,
            ..Summary::default()
        }
    }

    fn exit(settings: &str, row: Summary) -> Exit {
        let text = format!("protocols: racs\nworkload: {{rate: 1k}}\n{settings}");
        let plan = Plan::parse("test", &text, &Overrides::default()).unwrap();
        let mut job = Job::new(&plan.runs[0]);
        job.push(row.into());
        let exits = judge(&job, &plan.experiment)
            .into_iter()
            .map(|finding| finding.exit);
        exits.fold(Exit::Done, Exit::worse)
    }

    #[test]
    fn a_bound_that_is_just_met_passes_and_one_that_is_just_missed_fails() {
        for (met, missed) in [
            ("answered: 99%", "answered: 99.1%"),
            ("throughput: 1k", "throughput: 1001"),
            ("p50: 100ms", "p50: 99.9ms"),
            ("downtime: 500ms", "downtime: 499ms"),
            ("recovery: 2s", "recovery: 1999ms"),
            ("view_changes: 3", "view_changes: 2"),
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
