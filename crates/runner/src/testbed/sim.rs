//! The `sim` testbed.

use std::cell::Cell;
use std::rc::Rc;

use anyhow::Context;
use racs_consensus::Spec;
use racs_plan::{Durability, Run};
use racs_results::Observed;
use racs_sim::{Cpu, Experiment};
use tokio::task::spawn_blocking;

use super::Setup;
use super::budget::{Budget, Need, Share};

/// Simulates one run on a thread of its own, with its share of the budget. Keep that share until
/// the run is recorded.
pub async fn run<'a>(
    experiment: &racs_plan::Experiment,
    run: &Run,
    budget: &'a Budget,
) -> anyhow::Result<(Observed, Share<'a>)> {
    let need = Need::of(experiment, run);
    for wanted in [Some(&need), None] {
        let share = budget.share(wanted).await;
        let (run, spec, setup) = (
            run.clone(),
            experiment.spec(run),
            Setup::of(experiment, run)?,
        );
        let room = budget.room();
        match spawn_blocking(move || within(&run, spec, setup, room)).await?? {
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
    let mut observed = match experiment.observe_within(tcp, setup.options, Some(room)) {
        Err(_) if !fits.get() => return Ok(None),
        observed => observed?,
    };
    if run.tls {
        let note = "The simulator charges nothing for TLS.";
        observed.measurements.notes.push(note.into());
    }
    Ok(Some(observed))
}
