//! Where runs take place for real.
//!
//! Every host runs one `racs agent` for each run. `local` and `ssh` differ only in how they start
//! it and in their [`layout`]; [`driver`] does the rest for both. `ec2` provisions hosts for `ssh`.

mod agent;
mod clock;
mod cluster;
mod driver;
mod layout;
mod local;
mod logs;
mod nodes;
mod orders;
mod resources;
pub mod sim;
pub mod ssh;

use std::path::Path;
use std::time::Duration;

use racs_plan::{Plan, Run};
use racs_results::Measurements;

pub use self::cluster::Cluster;
pub use self::logs::LOG_FOLLOWS;
use crate::exit::BadInput;

/// What the command line says about a testbed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Spend money without asking.
    pub yes: bool,
    /// Leave provisioned hosts running for the next experiment.
    pub keep: bool,
}

/// Hosts that are ready for every run of a plan.
pub enum Testbed {
    Cluster(Cluster),
}

impl Testbed {
    /// Checks all that the plan needs. What the hosts cannot do is refused with [`BadInput`].
    pub async fn open(plan: &Plan, _options: &Options) -> anyhow::Result<Self> {
        use racs_plan::Testbed::*;
        let experiment = &plan.experiment;
        Ok(match experiment.testbed {
            Local => Self::Cluster(local::open(plan).await?),
            Ssh => Self::Cluster(ssh::open(plan, &experiment.ssh, Duration::ZERO).await?),
            Ec2 => return Err(BadInput("this build of racs has no `ec2` testbed".into()).into()),
            Sim => anyhow::bail!("the simulator has no hosts to open"),
        })
    }

    pub fn hosts(&self) -> Vec<String> {
        match self {
            Self::Cluster(cluster) => cluster.hosts(),
        }
    }

    /// Carries out one run, and writes its nodes' logs into `logs`.
    ///
    /// An error fails this run alone. Dropping the future cancels the run.
    pub async fn run(&mut self, run: &Run, logs: &Path) -> anyhow::Result<Measurements> {
        match self {
            Self::Cluster(cluster) => cluster.run(run, logs).await,
        }
    }

    /// Waits until nothing of ours is left on the hosts. Call it after a cancelled run too.
    pub async fn close(self) -> anyhow::Result<()> {
        match self {
            Self::Cluster(cluster) => cluster.close().await,
        }
    }
}
