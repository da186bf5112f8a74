//! Two results side by side, as a gate against regressions.

use std::fmt;

use racs_results::{Row, Safety, Status};
use serde_json::{Map, Value, json};

use crate::columns::{self, answered_percent, percent, plain, short};
use crate::results::{group_by, outcome_value, outcomes, spread};
use crate::table::{Cell, Table, named, printable};

struct Metric {
    name: &'static str,
    /// Its name in JSON.
    key: &'static str,
    value: fn(&Row) -> Option<f64>,
    format: fn(f64) -> String,
    higher_is_better: bool,
    /// A change must also be larger than this, since small values are mostly noise.
    floor: f64,
}

const THROUGHPUT: Metric = Metric {
    name: "throughput",
    key: "throughput",
    value: |row| outcome_value(row, "throughput"),
    format: short,
    higher_is_better: true,
    floor: 0.0,
};

const MEDIAN: Metric = Metric {
    name: "p50 ms",
    key: "p50_ms",
    value: |row| row.p50_ms,
    format: plain,
    higher_is_better: false,
    floor: 0.5,
};

const METRICS: [Metric; 6] = [
    THROUGHPUT,
    Metric {
        name: "answered",
        key: "answered_percent",
        value: answered_percent,
        format: percent,
        ..THROUGHPUT
    },
    MEDIAN,
    Metric {
        name: "p99 ms",
        key: "p99_ms",
        value: |row| row.p99_ms,
        floor: 2.0,
        ..MEDIAN
    },
    Metric {
        name: "down s",
        key: "downtime_s",
        value: |row| row.downtime_s,
        floor: 0.25,
        ..MEDIAN
    },
    Metric {
        name: "write down s",
        key: "write_downtime_s",
        value: |row| row.write_downtime_s,
        floor: 0.25,
        ..MEDIAN
    },
];

/// How a new result differs from a baseline. It prints as a table and a list of regressions.
pub struct Comparison {
    testbeds: [String; 2],
    table: Table,
    /// Each row of the table, for a program.
    pairs: Vec<Value>,
    /// How many settings both results have.
    pub shared: usize,
    /// One line for each way in which the new result is worse.
    pub regressions: Vec<String>,
}

/// Pairs runs by their settings, and compares the medians of their repeats.
///
/// `tolerance` is the share by which a figure may be worse.
pub fn compare_rows(baseline: &[Row], new: &[Row], tolerance: f64) -> Comparison {
    let settings = columns::settings(baseline.iter().chain(new));
    let sides = [baseline, new].into_iter().enumerate();
    let runs = sides.flat_map(|(side, rows)| outcomes(rows).into_iter().map(move |r| (side, r)));
    // The label rounds the rate, so it cannot tell runs apart alone.
    let key = |(_, row): &(usize, &Row)| {
        let rate = crate::results::setting(row, "rate");
        (columns::label(row, &settings), rate)
    };
    let (mut rows, mut shared, mut regressions) = (Vec::new(), 0, Vec::new());
    let mut pairs = Vec::new();
    for ((label, _), runs) in group_by(runs, key) {
        let [before, after] = [0, 1].map(|side| {
            let own = runs.iter().filter(|(own, _)| *own == side);
            Vec::from_iter(own.map(|&(_, row)| row))
        });
        shared += usize::from(!before.is_empty() && !after.is_empty());
        let mut cells = named([("runs", Cell::text(&label))]);
        let mut worse = Vec::from_iter(trouble(&before, &after).map(String::from));
        let mut figures = Map::new();
        for metric in &METRICS {
            // A search ends at whatever latency its last step had, so only its rate compares.
            let applies = metric.name == THROUGHPUT.name || !runs[0].1.is_probe();
            let [old, new] = [&before, &after].map(|runs| {
                let values = runs.iter().filter_map(|row| (metric.value)(row));
                spread(values)
                    .filter(|_| applies)
                    .map(|[_, median, _]| median)
            });
            let [from, to] = [old, new].map(|value| value.map_or("-".into(), metric.format));
            let is_worse =
                (old.zip(new)).is_some_and(|(old, new)| metric.worsened(old, new, tolerance));
            let figure =
                json!({"baseline": number(old), "new": number(new), "regression": is_worse});
            figures.insert(metric.key.into(), figure);
            if is_worse {
                worse.push(format!("{} went from {from} to {to}", metric.name));
            }
            let text = old.or(new).map(|_| format!("{from} → {to}"));
            cells.push((metric.name.into(), Cell::text(text.unwrap_or_default())));
        }
        let result = if worse.is_empty() { "ok" } else { "REGRESSION" };
        cells.push(("result".into(), Cell::text(result)));
        rows.push(cells);
        let own = (settings.iter()).map(|&name| (name, crate::results::setting(runs[0].1, name)));
        pairs.push(json!({
            "label": label,
            "settings": Value::from_iter(own.filter(|(_, value)| !value.is_empty())),
            "figures": figures,
            "regressions": worse,
        }));
        regressions.extend(
            worse
                .iter()
                .map(|how| printable(&format!("{label}: {how}"))),
        );
    }
    // An outcome stands for its search, which must not hide what happened in the other probes.
    let violated = new.iter().filter(|row| row.safety == Safety::Violated);
    regressions.extend(violated.map(|row| printable(&format!("{}: violated safety", row.run))));
    Comparison {
        testbeds: [baseline, new].map(|rows| rows.iter().take(1).map(|r| &r.testbed[..]).collect()),
        table: Table::new(rows),
        pairs,
        shared,
        regressions,
    }
}

/// JSON has no infinity, and `null` means that there is no figure.
fn number(value: Option<f64>) -> Value {
    match value {
        Some(f64::INFINITY) => "inf".into(),
        value => value.into(),
    }
}

impl Comparison {
    /// `docs/results.md` describes it.
    pub fn to_json(&self) -> Value {
        let [baseline, new] = &self.testbeds;
        json!({
            "testbeds": {"baseline": baseline, "new": new},
            "regressions": self.regressions,
            "runs": self.pairs,
        })
    }
}

impl Metric {
    fn worsened(&self, old: f64, new: f64, tolerance: f64) -> bool {
        let loss = if self.higher_is_better {
            old - new
        } else {
            new - old
        };
        loss > self.floor && loss > tolerance * old
    }
}

/// What went wrong with the new runs that no figure shows.
fn trouble(before: &[&Row], after: &[&Row]) -> Option<&'static str> {
    let began = |test: fn(&&Row) -> bool| after.iter().any(test) && !before.iter().any(test);
    if after.is_empty() {
        Some("missing from the new result")
    } else if after.iter().any(|row| row.status == Status::Failed) {
        Some("a run failed")
    } else if began(|row| row.status == Status::Stalled) {
        Some("a run stalled")
    } else {
        began(|row| row.safety != Safety::Ok).then_some("safety is no longer ok")
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [old, new] = &self.testbeds;
        let testbeds = match old == new {
            true => columns::testbed(old),
            false => format!("The testbeds differ: {old} → {new}"),
        };
        write!(f, "{}\n{}", printable(&testbeds), self.table)?;
        (self.regressions.iter()).try_for_each(|line| writeln!(f, "regression: {line}"))
    }
}

#[cfg(test)]
mod tests {
    use racs_results::Summary;

    use super::*;

    fn row(p50_ms: f64) -> Summary {
        Summary {
            run: p50_ms.to_string(),
            protocol: "racs".into(),
            replicas: 5,
            rate: 1000.0,
            status: Status::Ok,
            safety: Safety::Ok,
            throughput: Some(1000.0),
            p50_ms: Some(p50_ms),
            ..Summary::default()
        }
    }

    fn regressions(before: &[Summary], after: &[Summary]) -> Vec<String> {
        crate::compare(before, after, 0.1).regressions
    }

    #[test]
    fn only_a_loss_past_the_tolerance_and_the_noise_floor_is_a_regression() {
        let inf = f64::INFINITY;
        for (old, new) in [
            (70.0, 76.0),
            (70.0, 20.0),
            (0.2, 0.6),
            (inf, inf),
            (inf, 9.0),
        ] {
            assert_eq!(regressions(&[row(old)], &[row(new)]), [""; 0]);
        }
        assert_eq!(
            regressions(&[row(70.0)], &[row(78.0)]),
            ["racs, n=5, 1k cmd/s: p50 ms went from 70 to 78"]
        );
        assert_eq!(regressions(&[row(70.0)], &[row(inf)]).len(), 1);
    }

    #[test]
    fn one_noisy_repeat_in_three_is_no_regression() {
        let after = [row(71.0), row(500.0), row(69.0)];
        assert_eq!(regressions(&[row(70.0)], &after), [""; 0]);
    }

    #[test]
    fn a_run_that_went_missing_failed_or_was_unsafe_never_passes() {
        let changes: [fn(&mut Summary); 4] = [
            |row| row.rate = 1001.0,
            |row| row.status = Status::Failed,
            |row| row.safety = Safety::Violated,
            |row| row.safety = Safety::Unknown,
        ];
        for change in changes {
            let mut after = row(70.0);
            change(&mut after);
            assert!(!regressions(&[row(70.0)], &[after]).is_empty());
        }
    }

    #[test]
    fn searches_are_compared_by_their_peaks() {
        let search = |peak: f64, p50_ms| {
            [(peak, "peak"), (2.0 * peak, "overloaded")].map(|(rate, saturation)| Summary {
                rate,
                throughput: Some(rate),
                saturation: saturation.into(),
                ..row(p50_ms)
            })
        };
        assert_eq!(
            regressions(&search(1e5, 70.0), &search(98e3, 200.0)),
            [""; 0]
        );
        assert_eq!(
            regressions(&search(1e5, 70.0), &search(8e4, 70.0)),
            ["racs, n=5, saturation: throughput went from 100k to 80k"]
        );
    }
}
