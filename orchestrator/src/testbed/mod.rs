//! Where runs take place for real.
//!
//! Every host runs one `racs agent` for each run. `local` and `ssh` differ only in how they start
//! it and in their [`layout`]; [`driver`] does the rest for both. `ec2` provisions hosts for `ssh`.

mod agent;
mod clock;
mod cluster;
mod driver;
#[cfg(feature = "ec2")]
mod ec2;
mod layout;
mod leaders;
mod local;
mod logs;
mod nodes;
mod orders;
mod paths;
mod resources;
pub mod sim;
pub mod ssh;
mod systems;

use std::path::Path;
use std::time::Duration;

use racs_plan::{Plan, Run};
use racs_results::Measurements;

pub use self::cluster::Cluster;
pub use self::logs::LOG_FOLLOWS;

/// What a build without the AWS SDK says when it is asked for EC2.
#[cfg(not(feature = "ec2"))]
pub fn no_ec2() -> anyhow::Error {
    let message = "this build of racs has no EC2 support; in a clone of its source, run \
                   `cargo install --locked --path orchestrator --features ec2`";
    crate::exit::BadInput(message.into()).into()
}

/// What the command line says about a testbed.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(feature = "ec2"), expect(dead_code))]
pub struct Options {
    /// Spend money without asking.
    pub yes: bool,
    /// Leave provisioned hosts running for the next experiment.
    pub keep: bool,
}

/// Hosts that are ready for every run of a plan.
pub enum Testbed {
    Cluster(Box<Cluster>),
    #[cfg(feature = "ec2")]
    Ec2(Box<ec2::Ec2>),
}

impl Testbed {
    /// Checks all that the plan needs. What the hosts cannot do is refused as bad input.
    #[cfg_attr(not(feature = "ec2"), expect(unused_variables))]
    pub async fn open(plan: &Plan, options: &Options) -> anyhow::Result<Self> {
        use racs_plan::Testbed::*;
        let experiment = &plan.experiment;
        Ok(match experiment.testbed {
            Local => Self::Cluster(local::open(plan).await?.into()),
            Ssh => Self::Cluster(
                ssh::open(plan, &experiment.ssh, Duration::ZERO)
                    .await?
                    .into(),
            ),
            #[cfg(feature = "ec2")]
            Ec2 => Self::Ec2(Box::new(ec2::Ec2::open(plan, options).await?)),
            #[cfg(not(feature = "ec2"))]
            Ec2 => return Err(no_ec2()),
            Sim => anyhow::bail!("the simulator has no hosts to open"),
        })
    }

    pub fn hosts(&self) -> Vec<String> {
        match self {
            Self::Cluster(cluster) => cluster.hosts(),
            #[cfg(feature = "ec2")]
            Self::Ec2(ec2) => ec2.hosts(),
        }
    }

    /// Carries out one run, and writes its nodes' logs into `logs`.
    ///
    /// An error fails this run alone. Dropping the future cancels the run.
    pub async fn run(&mut self, run: &Run, logs: &Path) -> anyhow::Result<Measurements> {
        match self {
            Self::Cluster(cluster) => cluster.run(run, logs).await,
            #[cfg(feature = "ec2")]
            Self::Ec2(ec2) => ec2.run(run, logs).await,
        }
    }

    /// Waits until nothing of ours is left on the hosts. Call it after a cancelled run too.
    pub async fn close(self) -> anyhow::Result<()> {
        match self {
            Self::Cluster(cluster) => cluster.close().await,
            #[cfg(feature = "ec2")]
            Self::Ec2(ec2) => ec2.close().await,
        }
    }
}
