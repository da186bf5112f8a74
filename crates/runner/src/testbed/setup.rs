//! What only a run's experiment knows of it.

use anyhow::Context;
use racs_client::{Load, Options};
use racs_faults::Injector;
use racs_plan::{Experiment, Network, Run};

pub struct Setup {
    pub network: Network,
    /// What client 0 offers. The others differ only in their number.
    pub load: Load,
    pub options: Options,
    pub injector: Injector,
}

impl Setup {
    pub fn of(experiment: &Experiment, run: &Run) -> anyhow::Result<Self> {
        let network = experiment.network(run);
        Ok(Self {
            network: network.context("the run's testbed cannot have this `network`")?,
            load: experiment.load(run, 0),
            options: experiment.checks(run).client,
            injector: experiment.injector(run)?,
        })
    }
}
