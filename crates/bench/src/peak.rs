//! The highest rate that each protocol serves, beside what the machine moves with no protocol.

use std::fmt;
use std::path::Path;

use anyhow::{Context, ensure};
use racs_consensus::{Order, Spec};
use racs_results::{Folder, Safety, Summary};

use crate::run::run;

const EXPERIMENT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peak.yaml");
/// The protocols of which RACS should cost no more than the better.
const RIVALS: [&str; 2] = ["raft", "multi-paxos"];

/// Has `racs` search for a protocol's peak, and returns that run. `out` gets the results.
pub fn search(
    racs: &Path,
    spec: &Spec,
    out: &Path,
    settings: &[String],
) -> anyhow::Result<Summary> {
    let mut all = vec![format!("protocols={}", spec.name)];
    if spec.order == Order::ByKey {
        all.push("workload.conflicts=2%".into());
    }
    all.extend_from_slice(settings);
    run(racs, EXPERIMENT.as_ref(), out, &all, None)?;
    let (name, folder) = (spec.name, out.display());
    let rows = Folder::open(out)?.summary()?;
    let peak = rows.into_iter().find(Summary::is_peak);
    let peak = peak.with_context(|| format!("{name} served no rate: see {folder}"))?;
    let safety = peak.safety;
    ensure!(
        safety == Safety::Ok,
        "the safety of {name} is {safety}: see {folder}"
    );
    Ok(peak)
}

/// All measurements of one session. It shows as a table of their medians.
#[derive(Default)]
pub struct Peaks {
    /// Commands a second with no protocol.
    pub baselines: Vec<f64>,
    pub peaks: Vec<Summary>,
}

impl Peaks {
    /// A protocol's peaks, from the lowest rate to the highest.
    fn of(&self, protocol: &str) -> Vec<&Summary> {
        let mut peaks = Vec::from_iter(self.peaks.iter().filter(|p| p.protocol == protocol));
        peaks.sort_by(|a, b| a.rate.total_cmp(&b.rate));
        peaks
    }
}

/// The lowest, the median and the highest. Of two in the middle, the median is the lower.
fn spread<T: Copy>(sorted: &[T]) -> Option<[T; 3]> {
    let last = sorted.len().checked_sub(1)?;
    Some([sorted[0], sorted[last / 2], sorted[last]])
}

fn millions([lowest, median, highest]: [f64; 3]) -> String {
    let [lowest, median, highest] = [lowest / 1e6, median / 1e6, highest / 1e6];
    format!("{median:.2}M | {lowest:.2}M to {highest:.2}M")
}

fn cell(value: Option<f64>, decimals: usize) -> String {
    value.map_or_else(String::new, |value| format!("{value:.decimals$}"))
}

impl fmt::Display for Peaks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut baselines = self.baselines.clone();
        baselines.sort_by(f64::total_cmp);
        let Some(baseline) = spread(&baselines) else {
            return Ok(());
        };
        let rivals = RIVALS.iter().filter_map(|name| spread(&self.of(name)));
        let rival = rivals.map(|[_, median, _]| median.rate).reduce(f64::max);
        writeln!(
            f,
            "| Protocol | cmd/s | Range | Of no protocol | Of the better of Raft and Multi-Paxos \
             | p50, ms | Replica CPU, µs/cmd | Peak MB |\n{}|",
            "|---".repeat(8)
        )?;
        writeln!(f, "| none | {} | 1.00 | | | | |", millions(baseline))?;
        let mut caveats = Vec::new();
        for spec in racs_consensus::registry::all() {
            let Some(peaks @ [_, median, _]) = spread(&self.of(spec.name)) else {
                continue;
            };
            let cells = [
                millions(peaks.map(|peak| peak.rate)),
                cell(Some(median.rate / baseline[1]), 2),
                cell(rival.map(|rival| median.rate / rival), 2),
                cell(median.p50_ms, 1),
                cell(median.cpu_us_per_cmd, 2),
                cell(median.peak_rss_mb, 0),
            ];
            writeln!(f, "| {} | {} |", spec.name, cells.join(" | "))?;
            caveats.extend((!median.reason.is_empty()).then_some(median));
        }
        for peak in caveats {
            write!(f, "\n{}: {}", peak.protocol, peak.reason)?;
        }
        Ok(())
    }
}
