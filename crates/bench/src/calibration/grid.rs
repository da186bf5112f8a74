//! Runs one experiment over the model and over the kernel's TCP, and compares the latencies.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use racs_results::{Folder, Summary};
use rayon::prelude::*;

use super::mean::Mean;
use crate::run::run;

/// The experiment to use unless another is given.
pub const EXPERIMENT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/calibration/grid.yaml");
/// How far apart the means of the medians may be, and those of the p99s.
const TOLERANCES: [f64; 2] = [0.15, 0.35];

/// One way to make the runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Side {
    /// The kernel's TCP on `local`
    Kernel,
    /// The model on `sim`
    Sim,
    /// The model on `local`
    Local,
    /// Ideal links on `sim`
    Ideal,
}

impl Side {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn settings(self) -> [&'static str; 2] {
        match self {
            Self::Kernel => ["testbed=local", "network.transport=kernel"],
            Self::Sim => ["testbed=sim", "network.transport=model"],
            Self::Local => ["testbed=local", "network.transport=model"],
            Self::Ideal => ["testbed=sim", "network.transport=ideal"],
        }
    }
}

pub struct Grid {
    pub racs: PathBuf,
    pub experiment: PathBuf,
    /// Gets a results folder for each side and seed. Runs that are there already are kept.
    pub out: PathBuf,
    pub seeds: u32,
    pub settings: Vec<String>,
}

impl Grid {
    /// Makes the runs of each seed, as many seeds at once as rayon's pool has threads.
    pub fn measure(&self, side: Side) -> anyhow::Result<Measured> {
        let seeds = (1..self.seeds + 1).into_par_iter().with_max_len(1);
        let rows = seeds.map(|seed| {
            let folder = self.out.join(format!("{}-{seed}", side.name()));
            let mut settings = self.settings.clone();
            settings.extend(side.settings().map(String::from));
            settings.push(format!("seed={seed}"));
            self.rows(&folder, &settings)
        });
        let rows = rows.collect::<anyhow::Result<Vec<_>>>()?.concat();
        Ok(Measured { side, rows })
    }

    fn rows(&self, folder: &Path, settings: &[String]) -> anyhow::Result<Vec<Summary>> {
        let resume = folder.exists().then_some("--resume");
        run(&self.racs, &self.experiment, folder, settings, resume)?;
        let rows = Folder::open(folder)?.summary()?;
        for row in &rows {
            let (name, folder) = (&row.run, folder.display());
            (row.max_ms)
                .with_context(|| format!("nothing was answered in {name}: see {folder}"))?;
        }
        Ok(rows)
    }
}

/// The runs of one side, with all seeds.
pub struct Measured {
    side: Side,
    rows: Vec<Summary>,
}

fn cell_of(row: &Summary) -> String {
    let swept = row.swept.iter().filter(|(path, _)| path != "workload.rate");
    let swept = Vec::from_iter(swept.map(|(_, value)| value.as_str())).join(", ");
    let (protocol, replicas, rate) = (&row.protocol, row.replicas, row.rate);
    format!("{swept} | {protocol} | {replicas} | {rate}")
}

impl Measured {
    /// The means of a cell's medians and p99s. Where too few commands were answered to give one,
    /// the slowest answer stands in, which is less.
    fn means(&self, cell: &str) -> [Mean; 2] {
        let rows = self.rows.iter().filter(|row| cell_of(row) == cell);
        let figures = rows.map(|row| [row.p50_ms, row.p99_ms].map(|ms| ms.or(row.max_ms)));
        let figures = Vec::from_iter(figures);
        [0, 1].map(|i| Mean::of(&Vec::from_iter(figures.iter().filter_map(|both| both[i]))))
    }
}

/// Shows as a table with a row for each cell.
pub struct Comparison<'a> {
    pub reference: &'a Measured,
    pub candidate: &'a Measured,
}

impl fmt::Display for Comparison<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [reference, candidate] = [self.reference, self.candidate].map(|m| m.side.name());
        write!(f, "| Case | Protocol | Replicas | cmd/s |")?;
        for figure in ["p50", "p99"] {
            write!(f, " {figure}, {reference} | {candidate} | Ratio |")?;
        }
        writeln!(f, " Agrees |\n{}|", "|---".repeat(11))?;
        let mut cells = Vec::new();
        for cell in self.reference.rows.iter().map(cell_of) {
            if !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        let mut agreeing = 0;
        for cell in &cells {
            write!(f, "| {cell} |")?;
            let (references, candidates) = (self.reference.means(cell), self.candidate.means(cell));
            let mut agrees = true;
            for (i, (reference, mean)) in references.into_iter().zip(candidates).enumerate() {
                let ratio = mean.value / reference.value;
                write!(f, " {reference} | {:.0} | {ratio:.2} |", mean.value)?;
                agrees &= mean.is_near(reference, TOLERANCES[i]) || mean.is_inside(reference);
            }
            writeln!(f, " {} |", if agrees { "yes" } else { "no" })?;
            agreeing += usize::from(agrees);
        }
        let count = cells.len();
        writeln!(
            f,
            "\n{candidate} agrees with {reference} in {agreeing} of {count} cells."
        )?;
        for measured in [self.reference, self.candidate] {
            let cut_short = measured.rows.iter().filter(|row| row.p99_ms.is_none());
            if let count @ 1.. = cut_short.count() {
                let side = measured.side.name();
                writeln!(
                    f,
                    "Runs on {side} whose p99 is only a lower bound, since over 1% went \
                     unanswered: {count}."
                )?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(side: Side, runs: &[(&str, f64, Option<f64>)]) -> Measured {
        let row = |&(case, p50, p99_ms): &(&str, f64, Option<f64>)| Summary {
            swept: vec![("case".into(), case.into())],
            p50_ms: Some(p50),
            p99_ms,
            max_ms: Some(900.0),
            ..Summary::default()
        };
        let rows = runs.iter().map(row).collect();
        Measured { side, rows }
    }

    #[test]
    fn a_cell_agrees_if_both_figures_are_near_or_inside_the_interval() {
        let p99 = Some(200.0);
        let steady = ["near", "median", "tail"].map(|case| [(case, 100.0, p99); 2]);
        let noisy = [("noisy", 90.0, p99), ("noisy", 110.0, p99)];
        let reference = &measured(Side::Kernel, &[steady.concat(), noisy.into()].concat());
        let runs = [
            ("near", 114.0, Some(131.0)),
            ("median", 116.0, p99),
            ("tail", 100.0, None),
            ("noisy", 200.0, p99),
        ];
        let candidate = &measured(Side::Sim, &runs);
        let table = Comparison {
            reference,
            candidate,
        }
        .to_string();
        let verdicts = table.lines().skip(2).take(4).map(|l| l.ends_with("yes |"));
        assert_eq!(Vec::from_iter(verdicts), [true, false, false, true]);
        assert!(table.contains("in 2 of 4 cells.\nRuns on sim whose p99"));
    }
}
