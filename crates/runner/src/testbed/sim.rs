//! The `sim` testbed.

use anyhow::Context;
use racs_consensus::Spec;
use racs_plan::{Durability, Run};
use racs_results::Observed;
use racs_sim::{Cpu, Experiment};

use super::Setup;

/// Simulates one run on this thread.
pub fn run(run: &Run, spec: Option<&'static Spec>, setup: Setup) -> anyhow::Result<Observed> {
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
    let mut observed = experiment.observe(setup.network.modelled_tcp(run), setup.options)?;
    if run.tls {
        let note = "The simulator charges nothing for TLS.";
        observed.measurements.notes.push(note.into());
    }
    Ok(observed)
}
