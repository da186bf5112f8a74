//! `racs table`: one row for each setting, with its repeats pooled.

use racs_results::table::{self, number};
use racs_results::{Row, Safety, Status};

use crate::chart::protocol_name;
use crate::columns::{self, answered_percent};
use crate::results::{group_by, outcome_value, outcomes, setting, values};
use crate::table::printable;

/// Student's t for a two-sided 95% interval, from one degree of freedom up.
const T_95: [f64; 30] = [
    12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228, 2.201, 2.179, 2.160,
    2.145, 2.131, 2.120, 2.110, 2.101, 2.093, 2.086, 2.080, 2.074, 2.069, 2.064, 2.060, 2.056,
    2.052, 2.048, 2.045, 2.042,
];
/// The share of commands that were answered, which is no column of `summary.csv`.
const ANSWERED: &str = "answered_percent";

/// The mean of some repeats, and half the width of its 95% interval if there are several.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Estimate {
    mean: f64,
    margin: Option<f64>,
}

impl Estimate {
    fn of(values: &[f64]) -> Option<Self> {
        let (count, freedom) = (values.len() as f64, values.len().checked_sub(1)?);
        let mean = values.iter().sum::<f64>() / count;
        let margin = (freedom > 0 && mean.is_finite()).then(|| {
            let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
            let t = T_95.get(freedom - 1).copied();
            t.unwrap_or(1.96 + 2.45 / freedom as f64) * (squares / freedom as f64 / count).sqrt()
        });
        Some(Self { mean, margin })
    }

    /// The mean to three digits, and the margin to as many places. The margin is rounded up.
    fn text(self) -> String {
        if !self.mean.is_finite() {
            return "∞".into();
        }
        let digits = if self.mean == 0.0 {
            2.0
        } else {
            self.mean.abs().log10().floor()
        };
        let places = (2.0 - digits).clamp(0.0, 6.0) as usize;
        let unit = 10f64.powi(places as i32);
        let margin = self.margin.map(|margin| {
            format!(
                " ± {:.places$}",
                (margin * unit - 1e-6).ceil().max(0.0) / unit + 0.0
            )
        });
        format!("{:.places$}{}", self.mean, margin.unwrap_or_default())
    }
}

/// The runs of an experiment, with those that differ only in their repeat taken together.
///
/// A search counts as its peak. A run that failed measured nothing, and is left out.
pub struct Pooled<'a> {
    testbed: String,
    settings: Vec<&'a str>,
    columns: Vec<String>,
    groups: Vec<Vec<&'a Row>>,
}

impl<'a> Pooled<'a> {
    /// What [`new`](Self::new) takes as columns.
    pub fn known_columns() -> Vec<&'static str> {
        let mut all = Row::number_columns();
        all.retain(|column| !["replicas", "rate", "repeat"].contains(column));
        [&all[..], &[ANSWERED]].concat()
    }

    /// With no `columns`, it has the throughput, the share answered, the median and the p99.
    pub fn new(rows: &'a [Row], columns: &[String]) -> Self {
        let usual = ["throughput", ANSWERED, "p50_ms", "p99_ms"].map(String::from);
        let settings = columns::settings(rows);
        let groups = group_by(outcomes(rows), |row| values(row, &settings));
        let testbeds = group_by(rows, |row| &row.testbed[..]);
        Self {
            testbed: Vec::from_iter(testbeds.into_iter().map(|(name, _)| name)).join(", "),
            columns: if columns.is_empty() { &usual } else { columns }.to_vec(),
            groups: groups.into_iter().map(|(_, rows)| rows).collect(),
            settings,
        }
    }

    fn estimate(rows: &[&Row], column: &str) -> Option<Estimate> {
        let value = |row: &Row| match column {
            ANSWERED => outcome_value(row, "offered").and(answered_percent(row)),
            _ => outcome_value(row, column),
        };
        Estimate::of(&Vec::from_iter(measured(rows).filter_map(value)))
    }

    pub fn to_csv(&self) -> String {
        let ends = |name: &String| ["", "_low", "_high"].map(|end| format!("{name}{end}"));
        let figures = Vec::from_iter(self.columns.iter().flat_map(ends));
        let figures = Vec::from_iter(figures.iter().map(String::as_str));
        let header = [
            &["testbed"],
            &self.settings[..],
            &["repeats"],
            &figures,
            &["safety"],
        ]
        .concat();
        let row = |rows: &Vec<&Row>| {
            let mut cells = vec![rows[0].testbed.clone()];
            cells.extend(values(rows[0], &self.settings));
            cells.push(measured(rows).count().to_string());
            for estimate in self.columns.iter().map(|name| Self::estimate(rows, name)) {
                let end = |sign: f64| estimate.and_then(|one| Some(one.mean + sign * one.margin?));
                cells.extend([estimate.map(|one| one.mean), end(-1.0), end(1.0)].map(number));
            }
            cells.push(safety(rows).to_string());
            cells
        };
        String::from_utf8_lossy(&table::encode(&header, self.groups.iter().map(row))).into()
    }

    /// The header and the rows for people, and how many columns at the left are text.
    fn cells(&self) -> (Vec<Vec<String>>, usize) {
        let label = |row: &Row, column: &str| match column {
            "protocol" => protocol_name(&row.protocol).into(),
            "rate" if row.is_probe() => "highest".into(),
            "rate" if row.is_closed_loop() => "closed loop".into(),
            _ => setting(row, column),
        };
        let heading = |column: &str| match column {
            "protocol" => "Protocol".into(),
            "case" => "Case".into(),
            "throughput" => "Throughput (cmd/s)".into(),
            "rate" => "Load (cmd/s)".into(),
            Row::CONCURRENCY => "Under way".into(),
            ANSWERED => "Answered (%)".into(),
            _ if self.settings.contains(&column) && column != "replicas" => column.into(),
            _ => match column.strip_suffix("_ms") {
                Some(name) => format!("{} (ms)", name.replace('_', " ")),
                None => columns::title(column).into(),
            },
        };
        let is_unsafe = self.groups.iter().any(|rows| safety(rows) != Safety::Ok);
        let mut header = Vec::from_iter(self.settings.iter().map(|name| heading(name)));
        header.push("Repeats".into());
        header.extend(self.columns.iter().map(|name| heading(name)));
        header.extend(is_unsafe.then(|| "Safety".into()));
        let row = |rows: &Vec<&Row>| {
            let mut cells = Vec::from_iter(self.settings.iter().map(|name| label(rows[0], name)));
            cells.push(match measured(rows).count() {
                count if count == rows.len() => count.to_string(),
                count => format!("{count} of {}", rows.len()),
            });
            let estimates = self.columns.iter().map(|name| Self::estimate(rows, name));
            cells.extend(estimates.map(|one| one.map(Estimate::text).unwrap_or_default()));
            cells.extend(is_unsafe.then(|| safety(rows).to_string()));
            cells
        };
        let lines = std::iter::once(header).chain(self.groups.iter().map(row));
        (lines.collect(), self.settings.len() - 2)
    }

    fn note(&self) -> String {
        let method = match self.groups.iter().any(|rows| rows.len() > 1) {
            true => "Mean ± 95% interval over repeats.",
            false => "One run each, so no intervals.",
        };
        format!("{}. {method}", columns::testbed(&self.testbed))
    }

    pub fn to_markdown(&self) -> String {
        let (lines, texts) = self.cells();
        let line = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
        let align = |column| if column < texts { ":---" } else { "---:" }.to_owned();
        let rule = line((0..lines[0].len()).map(align).collect());
        let escaped = |cells: &Vec<String>| line(cells.iter().map(|cell| markdown(cell)).collect());
        let mut lines = Vec::from_iter(lines.iter().map(escaped));
        lines.insert(1, rule);
        format!("{}\n{}\n", lines.concat(), markdown(&self.note()))
    }

    /// A `tabular` that needs no package.
    pub fn to_latex(&self) -> String {
        let (lines, texts) = self.cells();
        let count = lines[0].len();
        let line = |cells: &Vec<String>| {
            Vec::from_iter(cells.iter().map(|cell| latex(cell))).join(" & ") + " \\\\\n"
        };
        format!(
            "\\begin{{tabular}}{{{}{}}}\n\\hline\n{}\\hline\n{}\\hline\n\
             \\multicolumn{{{count}}}{{l}}{{\\footnotesize {}}} \\\\\n\\end{{tabular}}\n",
            "l".repeat(texts),
            "r".repeat(count - texts),
            line(&lines[0]),
            String::from_iter(lines[1..].iter().map(line)),
            latex(&self.note())
        )
    }
}

fn measured<'a>(rows: &[&'a Row]) -> impl Iterator<Item = &'a Row> {
    rows.iter()
        .copied()
        .filter(|row| row.status != Status::Failed)
}

fn safety(rows: &[&Row]) -> Safety {
    let has = |safety: &Safety| rows.iter().any(|row| row.safety == *safety);
    ([Safety::Violated, Safety::Unknown].into_iter().find(has)).unwrap_or(Safety::Ok)
}

fn markdown(text: &str) -> String {
    let escaped = |c: char| {
        "\\`*_[]<>|~&$"
            .contains(c)
            .then_some('\\')
            .into_iter()
            .chain([c])
    };
    printable(text).chars().flat_map(escaped).collect()
}

fn latex(text: &str) -> String {
    let escaped = |c: char| match c {
        '#' | '$' | '%' | '&' | '_' | '{' | '}' => format!("\\{c}"),
        '\\' => "\\textbackslash{}".into(),
        '~' => "\\textasciitilde{}".into(),
        '^' => "\\textasciicircum{}".into(),
        '<' | '>' | '|' => format!("${c}$"),
        // At the start of a row, these would belong to the line break before it.
        '[' | '*' => format!("{{{c}}}"),
        '±' => "$\\pm$".into(),
        '∞' => "$\\infty$".into(),
        'µ' | 'μ' => "$\\mu$".into(),
        ' '..='~' | 'À'..='Ï' | 'Ñ'..='Ö' | 'Ø'..='Ý' | 'ß'..='ï' | 'ñ'..='ö' | 'ø'..='ý' => {
            c.into()
        }
        // pdfLaTeX stops at any other letter.
        _ => format!("(U+{:04X})", u32::from(c)),
    };
    printable(text).chars().map(escaped).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_is_students() {
        // The standard deviation is 10, and t is 4.303 for two degrees of freedom.
        let estimate = Estimate::of(&[90.0, 100.0, 110.0]).unwrap();
        assert!((estimate.margin.unwrap() - 24.843).abs() < 0.001);
        assert_eq!(estimate.text(), "100 ± 25");
        let text = |values: &[f64]| Estimate::of(values).map(Estimate::text);
        assert_eq!(text(&[0.5]).unwrap(), "0.500");
        assert_eq!(text(&[0.0, 0.0]).unwrap(), "0 ± 0");
        assert_eq!(text(&[1.0, f64::INFINITY]).unwrap(), "∞");
        assert_eq!(text(&[]), None);
    }

    #[test]
    fn a_users_text_stays_text() {
        assert_eq!(markdown("a|b <i>\n"), r"a\|b \<i\> ");
        assert_eq!(latex(r"[5%]\x_東é"), r"{[}5\%]\textbackslash{}x\_(U+6771)é");
    }
}
