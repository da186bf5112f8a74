//! The `workload:` block.

use std::time::Duration;

use racs_client::{Access, Workload};
use racs_config::error::Invalid;
use racs_config::units::{Count, Period, Rate, Share, Size};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::limits::{MAX_PERIOD, MAX_PROBES, MAX_RATE};
use crate::names::OneOrMany;

/// What the clients ask for, and how often.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct WorkloadSettings {
    /// Commands a second over all clients: one value or a list.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "OneOrMany<Rate>")]
    pub rate: Vec<Rate>,
    /// In place of `rate`: search for the highest rate that is served within these bounds.
    pub saturate: Option<Saturate>,
    /// Bytes in a key.
    key_size: Size,
    /// Bytes in a value.
    value_size: Size,
    /// How many keys there are.
    keys: Count,
    /// The share of commands that are reads.
    reads: Share,
    /// The share of commands that are compare-and-set. The rest, after `reads`, are writes.
    pub cas: Option<Share>,
    /// Pick keys by a Zipf distribution with this exponent, in place of uniformly.
    zipf: Option<f64>,
    /// Send this share to one hot key, and the rest to keys that no other client uses.
    conflicts: Option<Share>,
    /// The most commands in a client's batch. Left out: `tuning.batch_size`.
    pub batch_size: Option<Count>,
    /// The shortest time between a client's batches that are not full. Left out: `tuning.batch_time`.
    pub batch_time: Option<Period>,
    /// An answer that takes longer than this counts as a failure.
    pub timeout: Option<Period>,
    /// While a client has this many batches unanswered, it sheds new commands.
    pub max_open_batches: Option<Count>,
}

/// A search for the highest rate that is served, with no growing backlog, within a latency bound.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Saturate {
    /// The highest median latency.
    pub p50: Option<Period>,
    /// The highest 99th percentile of latency.
    pub p99: Option<Period>,
    /// The first rate to try.
    pub from: Rate,
    /// The most runs that the search may make.
    pub max_runs: u32,
}

impl Default for Saturate {
    fn default() -> Self {
        Self {
            p50: None,
            p99: None,
            from: Rate(10_000.0),
            max_runs: 12,
        }
    }
}

impl Default for WorkloadSettings {
    fn default() -> Self {
        let workload = Workload::default();
        Self {
            rate: Vec::new(),
            saturate: None,
            key_size: Size(workload.key_size as u64),
            value_size: Size(workload.value_size as u64),
            keys: Count(workload.keys),
            reads: Share(workload.reads),
            cas: None,
            zipf: None,
            conflicts: None,
            batch_size: None,
            batch_time: None,
            timeout: None,
            max_open_batches: None,
        }
    }
}

impl WorkloadSettings {
    pub fn resolve(&self) -> Result<Workload, Invalid> {
        let access = match (self.zipf, self.conflicts) {
            (None, None) => Access::Uniform,
            (Some(exponent), None) => Access::Zipf(exponent),
            (None, Some(share)) => Access::Conflicts(share.0),
            (Some(_), Some(_)) => return Err(rivals("zipf", "conflicts")),
        };
        let workload = Workload {
            key_size: self.key_size.0 as usize,
            value_size: self.value_size.0 as usize,
            keys: self.keys.0,
            reads: self.reads.0,
            access,
        };
        let checked = workload.validate();
        checked.map_err(|e| Invalid::new(format!("workload.{}", e.setting), e.to_string()))?;
        if self
            .cas
            .is_some_and(|cas| cas.0 + self.reads.0 > 1.0 + 1e-9)
        {
            let message = format!(
                "`cas` and `reads`, which is {}, come to over 100%",
                self.reads
            );
            return Err(Invalid::new("workload.cas", message).help("lower one of them"));
        }
        self.check_client()?;
        Ok(workload)
    }

    fn check_client(&self) -> Result<(), Invalid> {
        for (path, count) in [
            ("workload.batch_size", self.batch_size),
            ("workload.max_open_batches", self.max_open_batches),
        ] {
            Invalid::unless_within(path, count.map_or(1, |count| count.0), 1..=1_000_000)?;
        }
        let ms = |count| Period(Duration::from_millis(count));
        for (path, time, range) in [
            ("workload.batch_time", self.batch_time, ms(0)..=ms(10_000)),
            ("workload.timeout", self.timeout, ms(1)..=Period(MAX_PERIOD)),
        ] {
            Invalid::unless_within(path, time.unwrap_or(ms(1)), range)?;
        }
        Ok(())
    }

    /// The rate of each run, or the first rate of the search.
    pub fn rates(&self) -> Result<&[Rate], Invalid> {
        let (path, rates) = match (&self.saturate, self.rate.is_empty()) {
            (None, false) => ("workload.rate", &self.rate[..]),
            (Some(search), true) => ("workload.saturate.from", search.check()?),
            (Some(_), false) => return Err(rivals("rate", "saturate")),
            (None, true) => {
                let help = "add `workload: {rate: 10k}`, or `workload: {saturate: {p50: 300ms}}`";
                return Err(Invalid::new("workload.rate", "`workload.rate` is missing").help(help));
            }
        };
        if let Some(index) = rates.iter().position(|rate| rate.0 > MAX_RATE) {
            let message = format!("a rate may be {} at most", Rate(MAX_RATE));
            return Err(Invalid::new(format!("{path}.{index}"), message));
        }
        Ok(rates)
    }
}

impl Saturate {
    fn check(&self) -> Result<&[Rate], Invalid> {
        let bounds = [self.p50, self.p99];
        if bounds == [None, None] || bounds.contains(&Some(Period::default())) {
            let message = "`saturate` needs a latency bound above zero";
            let help = "give `p50`, `p99` or both, as in `saturate: {p50: 300ms}`";
            return Err(Invalid::new("workload.saturate", message).help(help));
        }
        Invalid::unless_within("workload.saturate.max_runs", self.max_runs, 2..=MAX_PROBES)?;
        Ok(std::slice::from_ref(&self.from))
    }
}

fn rivals(first: &str, second: &str) -> Invalid {
    let message = format!("`{first}` and `{second}` exclude each other");
    Invalid::new(format!("workload.{second}"), message).help("keep one of them")
}
