//! `safety.json`: how much the check of linearizability saw, and what it found.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::history::{Names, Operation};

/// What the check of one history saw and found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Checked {
    /// The keys that got a verdict, and the operations on them.
    pub keys: u64,
    pub operations: u64,
    pub illegal_keys: u64,
    /// Why the first key without a verdict has none.
    pub undecided: Option<String>,
    /// Writes that succeeded.
    pub writes: u64,
    /// Reads that began after a write of their key had ended, and so could have shown it missing.
    pub reads_after_write: u64,
    /// Those that began within [`SOON_NS`](Self::SOON_NS), and so could have been briefly stale.
    pub reads_soon_after_write: u64,
    /// The reads after the run that were answered, and how many were planned.
    pub read_back: u64,
    pub read_back_planned: u64,
    /// How many operations `history.jsonl` has.
    pub kept: u64,
    /// One for each of the first illegal keys, sorted by anomaly.
    pub findings: Vec<Finding>,
}

impl Checked {
    pub const SOON_NS: i64 = 100_000_000;
    /// With fewer chances, a store that is stale one time in ten may well go unseen.
    const FEW_READS: u64 = 30;

    /// The findings of each kind. Those with a vague name are left out if others have a clear one.
    pub fn by_kind(&self) -> impl Iterator<Item = &[Finding]> {
        use Anomaly::{LostWrite, StaleRead, StaleReadOrLostWrite};
        let is_clear = |finding: &Finding| matches!(finding.anomaly, LostWrite | StaleRead);
        let has_clear = self.findings.iter().any(is_clear);
        let kinds = self.findings.chunk_by(|a, b| a.anomaly == b.anomaly);
        kinds.filter(move |alike| !has_clear || alike[0].anomaly != StaleReadOrLostWrite)
    }

    /// Whether a stale read that lasts only a moment could hardly have shown.
    pub fn hides_brief_staleness(&self) -> bool {
        self.reads_soon_after_write < Self::FEW_READS
    }
}

/// The name of what went wrong with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Anomaly {
    LostWrite,
    StaleRead,
    NeverWritten,
    RefusedWriteTookEffect,
    WrongCompare,
    /// No later read tells which.
    StaleReadOrLostWrite,
    /// Also what a later release names.
    #[serde(other)]
    NoOrder,
}

impl fmt::Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::LostWrite => "a lost write",
            Self::StaleRead => "a stale read",
            Self::NeverWritten => "a value that nobody wrote",
            Self::RefusedWriteTookEffect => "a refused write that took effect",
            Self::WrongCompare => "a compare-and-set with a wrong result",
            Self::StaleReadOrLostWrite => "a stale read or a lost write",
            Self::NoOrder => "operations that no order explains",
        })
    }
}

/// A few operations on one key that are illegal by themselves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    pub anomaly: Anomaly,
    pub key: u64,
    /// In the order of their calls.
    pub operations: Vec<Operation>,
}

impl Finding {
    pub const MOST_SHOWN: usize = 24;

    pub fn new(anomaly: Anomaly, key: u64, operations: Vec<Operation>) -> Self {
        Self {
            anomaly,
            key,
            operations,
        }
    }

    pub fn title(&self, names: &Names) -> String {
        let key = names.show(self.key);
        format!("key {key} is not linearizable: {}", self.anomaly)
    }

    /// The last of its operations, if there are too many to read.
    pub fn shown(&self) -> &[Operation] {
        &self.operations[self.operations.len().saturating_sub(Self::MOST_SHOWN)..]
    }

    /// The title, and a line for each operation.
    pub fn describe(&self, names: &Names) -> String {
        let seconds = |ns: i64| match ns {
            i64::MAX => "the end".into(),
            _ => format!("{:.6} s", ns as f64 / 1e9),
        };
        let mut text = self.title(names);
        if let left_out @ 1.. = self.operations.len() - self.shown().len() {
            text += &format!("\n  ({left_out} earlier operations are left out)");
        }
        for one in self.shown() {
            let (from, until) = (seconds(one.call_ns), seconds(one.return_ns));
            let (actor, deed) = (names.actor(one), names.deed(one));
            text += &format!("\n  {from} to {until}: {actor} {deed}");
        }
        text
    }
}
