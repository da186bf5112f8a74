//! A run's safety verdict, and the part of its history that is kept.

use racs_results::history::{Names, Operation, Outcome};
use racs_results::safety::{Checked, Finding};
use racs_results::table::rounded;
use racs_results::{Observed, Row};
use racs_safety::{Promise, Verdict, check_operations, check_replicas};

use super::{Recording, RunInfo};

/// A history of up to about two megabytes is kept whole. Of a larger one, the illegal keys may take
/// as much, and the others only give an idea.
const KEPT_OPERATIONS: usize = 20_000;
const EXCERPT_OPERATIONS: usize = 1000;

pub(crate) const HIDES_STALENESS: &str = "A brief stale read could hardly have shown: few reads \
    came soon after a write of their key. Use fewer `keys` to look for one.";
const SAMPLED: &str = "A sample of the keys was checked. `safety.max_operations` sets how many.";
const READ_BACK_CUT: &str = "Not all written keys were read back: a replica did not answer in \
    time. `safety.read_back` sets the time.";

pub(super) struct Judged {
    pub verdict: Verdict,
    pub checked: Checked,
    /// What goes into `history.jsonl`, in the order of the calls.
    pub history: Vec<Operation>,
    issued: u64,
}

impl Judged {
    /// Takes the histories out of `observed`, since they can be large.
    pub fn new(info: &RunInfo, observed: &mut Observed, recording: Recording) -> Self {
        let read_back = observed.read_back.iter().flat_map(|log| log.history.iter());
        let answered = read_back.filter(|read| read.outcome == Outcome::Ok).count();
        let mut history = observed.operations();
        for log in observed.logs.iter_mut().chain(&mut observed.read_back) {
            log.history = Default::default();
        }
        let promise = match info.writes_at_commit {
            true => Promise::WritesAtCommit,
            false => Promise::Linearizable,
        };
        let mut checked = check_operations(&mut history, promise);
        (checked.read_back, checked.read_back_planned) = (answered as u64, observed.planned_reads);
        let agreement = match recording.is_outside {
            true => Verdict::Ok,
            false => check_replicas(&observed.measurements),
        };
        let legality = Verdict::of_legality(&checked, &Names::default());
        let verdict = match agreement {
            Verdict::Violated(_) => agreement,
            // With nothing written, the replicas may have nothing to compare.
            _ => legality.and(Verdict::of_evidence(&checked)).and(agreement),
        };
        if !recording.keeps_history && history.len() > KEPT_OPERATIONS {
            history = excerpt(&history, &checked.findings);
        }
        history.sort_unstable_by_key(|one| (one.call_ns, one.client, one.key));
        for finding in &mut checked.findings {
            finding.operations = finding.shown().into();
        }
        checked.kept = history.len() as u64;
        Self {
            verdict,
            checked,
            history,
            issued: observed.issued(),
        }
    }

    pub fn fill(&self, row: &mut Row) {
        let Checked {
            operations,
            illegal_keys,
            ..
        } = self.checked;
        (row.checked_ops, row.anomalies) = (Some(operations), Some(illegal_keys));
        row.checked_share =
            (self.issued > 0).then(|| rounded(operations as f64 / self.issued as f64));
    }

    /// What the verdict does not cover.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let checked = &self.checked;
        let notes = [
            (
                self.verdict == Verdict::Ok && checked.hides_brief_staleness(),
                HIDES_STALENESS,
            ),
            (
                checked.operations < self.issued && checked.undecided.is_none(),
                SAMPLED,
            ),
            (checked.read_back < checked.read_back_planned, READ_BACK_CUT),
        ];
        (notes.into_iter())
            .filter(|note| note.0)
            .map(|note| note.1.into())
    }
}

/// Whole keys of a history that is sorted by key, the illegal ones first. It has the same verdict.
fn excerpt(history: &[Operation], findings: &[Finding]) -> Vec<Operation> {
    let mut kept = Vec::new();
    for finding in findings {
        let from = &history[history.partition_point(|one| one.key < finding.key)..];
        let whole = &from[..from.partition_point(|one| one.key == finding.key)];
        kept.extend(if kept.len() + whole.len() <= KEPT_OPERATIONS {
            whole
        } else {
            &finding.operations[..]
        });
    }
    for key in history.chunk_by(|a, b| a.key == b.key) {
        if findings.iter().any(|finding| finding.key == key[0].key) {
            continue;
        }
        let room = EXCERPT_OPERATIONS.saturating_sub(kept.len());
        if key.len() > room {
            // The last key ends early, as it was known at that time.
            let end = key[room].call_ns - 1;
            kept.extend(key.iter().map_while(|one| one.as_of(end)));
            break;
        }
        kept.extend(key);
    }
    kept
}
