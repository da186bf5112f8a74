use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use racs_plan::{Overrides, Plan};
use racs_results::run::Moment;

use racs_results::Summary;

use super::*;

const BASE_MS: f64 = 70.0;

fn plan(testbed: &str) -> Plan {
    let text = format!(
        "{{protocols: racs, testbed: {testbed}, duration: 3s, workload: {{saturate: {{p50: 1s}}}}}}"
    );
    Plan::parse("test", &text, &Overrides::default()).unwrap()
}

/// A queue that serves `capacity` commands a second, and whose latency climbs when offered more.
fn queue(run: &Run, capacity: f64) -> (Summary, Vec<Moment>) {
    let latency = |time_s: f64| BASE_MS + 1e3 * time_s * (run.rate / capacity - 1.0).max(0.0);
    let timeline = (0..30).map(|tenth| Moment {
        time_s: f64::from(tenth) / 10.0,
        offered: (run.rate / 10.0) as u64,
        answered: (run.rate.min(capacity) / 10.0) as u64,
        p50_ms: Some(latency(f64::from(tenth) / 10.0)),
        p99_ms: None,
    });
    let row = Summary {
        rate: run.rate,
        status: Status::Ok,
        offered: 1000,
        ok: 1000,
        throughput: Some(run.rate.min(capacity)),
        p50_ms: Some(latency(1.5)),
        ..Summary::default()
    };
    (row, timeline.collect())
}

/// The rows of a whole search. `twist` may change each probe's row.
fn search(testbed: &str, capacity: f64, twist: impl Fn(usize, &mut Summary)) -> Vec<Row> {
    let planned = &plan(testbed).runs[0];
    let mut rows = Vec::new();
    while let Some(rate) = Search::after(planned, &rows).next {
        let run = planned.probe(rows.len() + 1, rate);
        let (mut row, timeline) = queue(&run, capacity);
        twist(rows.len(), &mut row);
        rows.push(marked(planned, row, &timeline).into());
    }
    Search::after(planned, &rows).mark_peak(&mut rows);
    rows
}

fn peak(rows: &[Row]) -> &Summary {
    let peaks: Vec<_> = rows.iter().filter(|row| row.is_peak()).collect();
    assert_eq!(peaks.len(), 1, "{rows:#?}");
    peaks[0]
}

fn assert_found(rows: &[Row], capacity: f64) {
    let rates: Vec<_> = rows.iter().map(|row| row.rate).collect();
    let error = peak(rows).rate / capacity - 1.0;
    assert!(error.abs() < 0.05, "{capacity}: {rates:?}");
    assert!(rows.len() <= 12, "{rates:?}");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_capacity_is_found_within_five_percent(exponent in 3.0..6.39f64) {
        let capacity = 10f64.powf(exponent);
        assert_found(&search("sim", capacity, |_, _| ()), capacity);
    }

    #[test]
    fn so_is_that_of_a_system_which_collapses_under_overload(exponent in 3.5..6.39f64) {
        let capacity = 10f64.powf(exponent);
        let collapse = |_, row: &mut Summary| {
            if row.rate > capacity {
                (row.ok, row.throughput) = (0, Some(0.0));
            }
        };
        assert_found(&search("sim", capacity, collapse), capacity);
    }
}

#[test]
fn one_hiccup_on_real_hosts_does_not_mislead_the_search() {
    for unlucky in 0..8 {
        let hiccup = |number, row: &mut Summary| {
            if number == unlucky {
                row.p50_ms = Some(2e3);
            }
        };
        assert_found(&search("local", 300e3, hiccup), 300e3);
    }
}

#[test]
fn a_growing_backlog_is_overload_even_under_the_latency_bound() {
    let rows = search("sim", 9e3, |_, _| ());
    assert!(rows[0].p50_ms < Some(1e3));
    assert_eq!(rows[0].reason, "the backlog grows");
}

fn marked(run: &Run, mut row: Summary, timeline: &[Moment]) -> Summary {
    let probe = Probe {
        has_faults: !run.faults.is_empty(),
        row: &row.clone(),
        timeline,
    };
    probe.mark(run, run.saturate.as_ref().unwrap(), &mut row);
    row
}

#[test]
fn the_backlog_decides_and_not_the_latency_of_the_last_commands() {
    let run = &plan("sim").runs[0];
    for (capacity, last_ms, expected) in [(8e3, BASE_MS, "overloaded"), (1e6, 200.0, "served")] {
        let (row, mut timeline) = queue(run, capacity);
        (timeline[20..].iter_mut()).for_each(|moment| moment.p50_ms = Some(last_ms));
        assert_eq!(marked(run, row, &timeline).saturation, expected);
    }
}

#[test]
fn answers_that_come_in_bursts_are_no_growing_backlog() {
    let run = &plan("sim").runs[0];
    for (period, phase) in (2..=7).flat_map(|period| (0..period).map(move |phase| (period, phase)))
    {
        let (row, mut timeline) = queue(run, 1e6);
        for (tenth, moment) in (phase..).zip(&mut timeline) {
            moment.answered *= if tenth % period == 0 { period } else { 0 };
        }
        assert_eq!(marked(run, row, &timeline).saturation, "served");
    }
}

#[test]
fn what_only_the_drain_answers_after_a_fault_is_not_served() {
    let text = "{protocols: racs, duration: 3s, workload: {saturate: {p50: 1s}}, \
        faults: {kind: pause, target: random-minority}}";
    let run = &Plan::parse("test", text, &Overrides::default())
        .unwrap()
        .runs[0];
    for (share, expected) in [(0.7, "served"), (0.6, "overloaded")] {
        let (mut row, timeline) = queue(run, 1e6);
        row.throughput = Some(share * run.rate);
        assert_eq!(marked(run, row, &timeline).saturation, expected);
    }
}

#[test]
fn the_peak_says_when_the_generator_was_the_limit() {
    assert_eq!(peak(&search("local", 50e3, |_, _| ())).reason, "");
    let rows = search("local", 50e3, |_, row| {
        row.send_lag_p99_ms = row.p50_ms.filter(|_| row.rate > 50e3);
    });
    assert!(peak(&rows).reason.contains("generator was the limit"));
}

#[test]
fn a_bound_that_no_rate_meets_ends_early_with_no_peak() {
    let slow = |_, row: &mut Summary| row.p50_ms = Some(5e3);
    let rows = search("sim", 50e3, slow);
    assert!(rows.len() < 8);
    assert!(rows.iter().all(|row| row.saturation == "overloaded"));
}

#[test]
fn a_probe_that_breaks_off_ends_the_search_with_no_peak() {
    let crash = |number, row: &mut Summary| {
        if number == 1 {
            row.status = Status::Failed;
        }
    };
    let rows = search("sim", 1e6, crash);
    assert_eq!(rows.len(), 2);
    assert!(rows.iter().all(|row| !row.is_peak()));
}
