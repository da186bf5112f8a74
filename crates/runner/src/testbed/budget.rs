//! The memory that simulations share.
//!
//! Runs start together as far as their estimates fit, and halt when the process has used the
//! budget. One that was halted beside others gets another try alone, so its row is its own doing.

use std::cell::Cell;
use std::hint::black_box;
use std::time::{Duration, Instant};

use racs_faults::{Fault, Kind, Target};
use racs_plan::{Experiment, Plan, Run, Testbed};
use racs_process::{MemoryLimit, memory_used};
use racs_sim::Footprint;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::text::plain;

/// The rest is for the allocator's waste, the program itself, and growth between two looks.
const SHARE_OF_LIMIT: f64 = 0.75;
const SET_ASIDE: u64 = 100_000_000;
/// What a run takes whatever its load.
const BASE: f64 = 20e6;
/// The budget is handed out in this many parts.
const PARTS: u32 = 1000;
const BETWEEN_LOOKS: Duration = Duration::from_millis(1);
const MOST_WARNINGS: usize = 10;

/// What a run is expected to take.
pub struct Need {
    bytes: f64,
    /// What would shrink the largest part of it.
    remedy: &'static str,
}

impl Need {
    pub fn of(experiment: &Experiment, run: &Run) -> Self {
        let (load, options) = (experiment.load(run, 0), experiment.checks(run).client);
        let footprint = Footprint::new(&load, &options, run.sim.max_rate.map(|rate| rate.0));
        let outage = run.faults.iter().map(|fault| outage(fault, run)).max();
        let parts = [
            (
                footprint.stores(),
                "`workload.keys`, `workload.value_size` or `replicas`",
            ),
            (
                footprint.logs(&run.tuning),
                "`tuning.retained_bytes` or `replicas`",
            ),
            (footprint.history(), "`safety.max_operations`"),
            (footprint.timelines(), "`duration` or `replicas`"),
            (
                footprint.backlog(outage.unwrap_or_default()),
                "`workload.rate` or the outage's `duration`",
            ),
        ];
        let largest = parts.iter().max_by(|a, b| a.0.total_cmp(&b.0));
        Self {
            bytes: BASE + parts.iter().map(|part| part.0).sum::<f64>(),
            remedy: largest.map_or("", |part| part.1),
        }
    }
}

/// For how long a fault is sure to leave no majority.
fn outage(fault: &Fault, run: &Run) -> Duration {
    let victims = match &fault.target {
        Target::All => run.replicas,
        Target::Replicas(replicas) => replicas.len(),
        _ => 0,
    };
    let stops = match &fault.kind {
        Kind::Partition { from } => from.is_none() && victims == run.replicas,
        kind => matches!(kind, Kind::Crash | Kind::Pause) && 2 * victims >= run.replicas,
    };
    let rest = run.duration.saturating_sub(fault.start);
    fault.duration.unwrap_or(rest).min(rest) * u32::from(stops)
}

pub struct Budget {
    limit: Option<MemoryLimit>,
    bytes: u64,
    parts: Semaphore,
}

/// A run's share of the budget, until it is dropped.
pub struct Share<'a>(Option<SemaphorePermit<'a>>);

impl Share<'_> {
    pub fn is_whole(&self) -> bool {
        (self.0.as_ref()).is_none_or(|parts| parts.num_permits() == PARTS as usize)
    }
}

impl Budget {
    pub fn new() -> Self {
        let limit = MemoryLimit::lowest();
        let most = limit.map_or(u64::MAX, |limit| limit.bytes);
        Self {
            limit,
            bytes: (most.saturating_sub(SET_ASIDE) as f64 * SHARE_OF_LIMIT) as u64,
            parts: Semaphore::new(PARTS as usize),
        }
    }

    /// Waits until there is room for `need`, or with `None` until no other run is under way.
    pub async fn share(&self, need: Option<&Need>) -> Share<'_> {
        let fraction = need.map_or(1.0, |need| (need.bytes / self.bytes as f64).min(1.0));
        let parts = (fraction * f64::from(PARTS)).ceil() as u32;
        let share = Share(self.parts.acquire_many(parts).await.ok());
        if share.is_whole() {
            self.settle().await;
        }
        share
    }

    /// Waits for the allocator to give back what earlier runs took. It does so only after a delay,
    /// and only while it is called.
    async fn settle(&self) {
        for _ in 0..30 {
            if memory_used().is_none_or(|used| used < self.bytes / 8) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
            drop(black_box(Vec::<u8>::with_capacity(8 << 20)));
        }
    }

    /// Says whether the process can take so many more bytes. It is cheap enough to ask often.
    pub fn room(&self) -> impl Fn(u64) -> bool + Send + use<> {
        let (budget, last) = (self.bytes, Cell::new((None::<Instant>, 0)));
        move |more| {
            let (looked, _) = last.get();
            if looked.is_none_or(|time| time.elapsed() >= BETWEEN_LOOKS) {
                last.set((Some(Instant::now()), memory_used().unwrap_or(0)));
            }
            last.get().1.saturating_add(more) <= budget
        }
    }

    /// Why a run that had the whole budget failed. It is the same each time.
    pub fn refusal(&self, need: &Need) -> String {
        let remedy = match need.bytes > self.bytes as f64 / 2.0 {
            true => need.remedy,
            false => "`workload.rate`, `duration`, `workload.value_size` or `replicas`",
        };
        format!("out of memory: it needs more than {}", self.advice(remedy))
    }

    fn advice(&self, remedy: &str) -> String {
        let limit = self
            .limit
            .map(|limit| format!(" under {}, {}", limit.source, size(limit.bytes as f64)));
        format!(
            "the {} that the simulator may use{}; lower {remedy}, or give racs more memory",
            size(self.bytes as f64),
            limit.unwrap_or_default()
        )
    }
}

fn size(bytes: f64) -> String {
    match bytes < 1e9 {
        true => format!("{:.0} MB", bytes / 1e6),
        false => format!("{:.1} GB", bytes / 1e9),
    }
}

/// A line for each run of a simulated experiment that is not expected to fit in memory.
pub fn memory_warnings(plan: &Plan) -> Vec<String> {
    let budget = Budget::new();
    let simulated = plan.runs.iter().filter(|run| run.testbed == Testbed::Sim);
    let needs = simulated.map(|run| (run, Need::of(&plan.experiment, run)));
    let mut too_large = needs.filter(|(_, need)| need.bytes > budget.bytes as f64);
    let warn = |(run, need): (&Run, Need)| {
        let (needed, advice) = (size(need.bytes), budget.advice(need.remedy));
        plain(&format!(
            "warning: {} will likely fail: it needs about {needed} of memory, more than {advice}",
            run.name
        ))
    };
    let mut lines = Vec::from_iter(too_large.by_ref().take(MOST_WARNINGS).map(warn));
    if let more @ 1.. = too_large.count() {
        lines.push(format!("warning: {more} more will likely not fit either"));
    }
    lines
}
