//! The `sim` testbed.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Context;
use racs_consensus::Spec;
use racs_plan::{Durability, Run};
use racs_results::Observed;
use racs_results::trace::MAX_MESSAGES;
use racs_sim::{Cpu, Experiment, Watch};
use tokio::task::spawn_blocking;

use super::Setup;
use super::budget::{Budget, Need, Share};

/// Simulates one run on a thread of its own, with its share of the budget. Keep that share until
/// the run is recorded.
pub async fn run<'a>(
    experiment: &racs_plan::Experiment,
    run: &Run,
    budget: &'a Budget,
    trace: &Option<Range<Duration>>,
) -> anyhow::Result<(Observed, Share<'a>)> {
    let need = Need::of(experiment, run);
    for wanted in [Some(&need), None] {
        let share = budget.share(wanted).await;
        let (run, spec, setup) = (
            run.clone(),
            experiment.spec(run),
            Setup::of(experiment, run)?,
        );
        let (room, trace) = (budget.room(), trace.clone());
        match spawn_blocking(move || within(&run, spec, setup, trace, room)).await?? {
            Some(observed) => return Ok((observed, share)),
            None if share.is_whole() => break,
            None => {}
        }
    }
    anyhow::bail!(budget.refusal(&need))
}

/// `None` if it ran out of room.
fn within(
    run: &Run,
    spec: Option<&'static Spec>,
    setup: Setup,
    trace: Option<Range<Duration>>,
    room: impl Fn(u64) -> bool + 'static,
) -> anyhow::Result<Option<Observed>> {
    let sim = &run.sim;
    let experiment = Experiment {
        spec: spec.context("the simulator lacks this protocol")?,
        topology: run.topology.clone(),
        tuning: run.tuning.clone(),
        load: setup.load,
        injector: setup.injector,
        cpu: Cpu {
            message: sim.cpu.message.0,
            kilobyte: sim.cpu.kilobyte.0,
            command: sim.cpu.command.0,
        },
        sync_time: (run.durability == Durability::Disk).then_some(sim.sync_time.0),
        max_rate: sim.max_rate.map(|rate| rate.0),
        stale_reads: sim.stale_reads,
    };
    let fits = Rc::new(Cell::new(true));
    let still_fits = fits.clone();
    let room = Box::new(move |bytes| {
        still_fits.set(still_fits.get() && room(bytes));
        still_fits.get()
    });
    let tcp = setup.network.modelled_tcp(run);
    let mut watch = Watch::default();
    watch.room = Some(room);
    watch.trace.clone_from(&trace);
    let mut observed = match experiment.observe_with(tcp, setup.options, watch) {
        Err(_) if !fits.get() => return Ok(None),
        observed => observed?,
    };
    if let Some((kept, wanted)) = observed.trace.as_ref().zip(trace)
        && kept.until_ns < wanted.end.as_nanos() as i64
    {
        let end = kept.until_ns as f64 / 1e9;
        let warning =
            format!("The trace ends at {end:.3} s, where it reached {MAX_MESSAGES} messages.");
        observed.measurements.warnings.push(warning);
    }
    if run.tls {
        let note = "The simulator charges nothing for TLS.";
        observed.measurements.notes.push(note.into());
    }
    Ok(Some(observed))
}
