//! How the columns of `summary.csv` are named, read and written for people.

use racs_results::Row;

/// The title of an axis that shows `column`.
pub(crate) fn title(column: &str) -> &str {
    match column {
        "rate" => "Offered load (cmd/s)",
        "throughput" => "Throughput (cmd/s)",
        "replicas" => "Replicas",
        "p50_ms" => "Median latency (ms)",
        Row::CONCURRENCY => "Commands under way (closed loop)",
        "mean_ms" => "Mean latency (ms)",
        "p90_ms" => "90th percentile latency (ms)",
        "p95_ms" => "95th percentile latency (ms)",
        "read_p50_ms" => "Median read latency (ms)",
        "read_p99_ms" => "99th percentile of reads (ms)",
        "write_p50_ms" => "Median write latency (ms)",
        "write_p99_ms" => "99th percentile of writes (ms)",
        "p99_ms" => "99th percentile latency (ms)",
        "p999_ms" => "99.9th percentile latency (ms)",
        "max_ms" => "Highest latency (ms)",
        "latency_ms" => "Latency (ms)",
        "percentile" => "Percentile",
        "time_s" => "Time (s)",
        "downtime_s" => "Downtime (s)",
        "write_downtime_s" => "Downtime of writes (s)",
        "checked_ops" => "Operations checked",
        "checked_share" => "Share of operations checked",
        "anomalies" => "Keys with an illegal history",
        "recovery_s" => "Time to recover (s)",
        "view_changes" => "View changes",
        "send_lag_p99_ms" => "Send lag, 99th percentile (ms)",
        "cpu_us_per_cmd" => "CPU of all replicas (µs/cmd)",
        "peak_rss_mb" => "Peak memory of a replica (MB)",
        "fast_path_share" => "Share of fast-path commits",
        "case" | "protocol" | "source" => "",
        other => other,
    }
}

/// What a testbed's figures are, so that nobody takes them for another's.
pub(crate) fn testbed(name: &str) -> String {
    let meaning = match name {
        "sim" => " (simulated)",
        "local" => " (one machine, emulated links)",
        _ => "",
    };
    format!("Testbed: {name}{meaning}")
}

/// The columns that tell runs apart, repeats aside.
pub(crate) fn settings<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Vec<&'a str> {
    let swept = Row::swept_columns(rows);
    [&["protocol"], &swept[..], &["replicas", "rate"]].concat()
}

/// A setting and its value as part of a label, such as `n=5`.
fn setting(row: &Row, column: &str) -> String {
    let value = row.cell(column);
    match column {
        "rate" if row.is_probe() => "saturation".into(),
        "rate" if row.is_closed_loop() => String::new(),
        "rate" => format!("{} cmd/s", short(row.rate)),
        "replicas" => format!("n={value}"),
        "protocol" | "case" | "source" => value,
        _ if value.is_empty() => value,
        Row::CONCURRENCY => format!("closed loop of {value}"),
        _ => format!("{}={value}", column.rsplit('.').next().unwrap_or(column)),
    }
}

/// Several settings as one label.
pub(crate) fn label(row: &Row, columns: &[&str]) -> String {
    let parts = columns.iter().map(|column| setting(row, column));
    let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
    parts.join(", ")
}

/// The number in a cell and its unit, so that `0.5s` equals `500ms` and `10k` equals `10000`.
pub(crate) fn quantity(cell: &str) -> Option<(f64, &'static str)> {
    const UNITS: [(&str, f64, &str); 16] = [
        ("", 1.0, ""),
        ("k", 1e3, ""),
        ("m", 1e6, ""),
        ("%", 1.0, "%"),
        ("ns", 1e-6, "ms"),
        ("us", 1e-3, "ms"),
        ("ms", 1.0, "ms"),
        ("s", 1e3, "ms"),
        ("min", 6e4, "ms"),
        ("kbit", 1e-3, "Mbit/s"),
        ("mbit", 1.0, "Mbit/s"),
        ("gbit", 1e3, "Mbit/s"),
        ("b", 1.0, ""),
        ("kb", 1e3, ""),
        ("kib", 1024.0, ""),
        ("mib", 1_048_576.0, ""),
    ];
    let cell = cell.trim().to_lowercase().replace('_', "");
    UNITS.iter().find_map(|&(suffix, factor, unit)| {
        let number: f64 = cell.strip_suffix(suffix)?.trim().parse().ok()?;
        (!number.is_nan()).then_some((number * factor, unit))
    })
}

/// The number in a column of a run, if it has one.
pub(crate) fn value(row: &Row, column: &str) -> Option<f64> {
    quantity(&row.cell(column)).map(|(number, _)| number)
}

/// Whether a column grows with the offered load, so that a curve along it is a sweep of the rate.
pub(crate) fn is_load(column: &str) -> bool {
    matches!(column, "rate" | "throughput")
}

/// What sets how hard a run's clients push: the rate, or the size of a closed loop.
pub(crate) fn load(row: &Row) -> f64 {
    value(row, Row::CONCURRENCY).unwrap_or(row.rate)
}

/// The share of the offered commands that were answered, in percent.
pub(crate) fn answered_percent(row: &Row) -> Option<f64> {
    (row.offered > 0).then(|| 100.0 * row.ok as f64 / row.offered as f64)
}

/// A percentage that never rounds up to 100.
pub(crate) fn percent(value: f64) -> String {
    format!("{}%", (value * 10.0 + 1e-9).floor() / 10.0)
}

/// A number to three significant digits, with `k` or `M` for large ones.
pub(crate) fn short(value: f64) -> String {
    let value = significant(value, 3);
    match value.abs() {
        1e6..1e15 => format!("{}M", significant(value / 1e6, 3)),
        1e3..1e6 => format!("{}k", significant(value / 1e3, 3)),
        _ => plain(value),
    }
}

/// A number to three significant digits, or to the nearest whole one if it has more.
pub(crate) fn plain(value: f64) -> String {
    match value.abs() {
        0.0 | 1e-6..1e3 => significant(value, 3).to_string(),
        1e3..1e15 => format!("{value:.0}"),
        _ => format!("{value:.2e}"),
    }
}

/// The lowest and the highest of some values, or one if they print alike.
pub(crate) fn range(values: impl Iterator<Item = f64>, format: fn(f64) -> String) -> String {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    let ends = values.first().into_iter().chain(values.last());
    let mut ends = Vec::from_iter(ends.copied().map(format));
    ends.dedup();
    ends.join(" to ")
}

fn significant(value: f64, digits: usize) -> f64 {
    let rounded = format!("{value:.*e}", digits - 1).parse();
    rounded.unwrap_or(value) + 0.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_quantity_are_equal() {
        for (a, b) in [("0.5s", "500ms"), ("10k", "1e4"), ("1Gbit", "1000 Mbit")] {
            assert_eq!(quantity(a).unwrap(), quantity(b).unwrap());
        }
        assert_ne!(quantity("5ms"), quantity("5"));
        assert_eq!((quantity("tokyo"), quantity("NaN")), (None, None));
    }

    #[test]
    fn numbers_are_short_and_never_flatter() {
        let numbers = [0.0, 72.749, 999.7, 28_049.0, 999_999.0, f64::INFINITY];
        assert_eq!(numbers.map(short), ["0", "72.7", "1k", "28k", "1M", "inf"]);
        assert_eq!(plain(1234.5678), "1235");
        assert_eq!([99.999, 100.0].map(percent), ["99.9%", "100%"]);
    }
}
