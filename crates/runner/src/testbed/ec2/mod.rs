//! The `ec2` testbed: launches hosts, hands them to the `ssh` testbed, and removes them.

mod lease;
mod preflight;
mod roster;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use racs_ec2::{LaunchRequest, SET_TCP, Stop, say};
use racs_plan::ec2::{Budget, Ec2Settings, Estimate};
use racs_plan::{CongestionControl, Network, Plan, Run};

use self::lease::Lease;
use super::cluster::Cluster;
use super::setup::Setup;
use super::ssh::Connection;
use super::tcp::Measured;
use crate::interrupt;
use crate::options::{Options, Program};
use crate::text::roughly;

pub struct Ec2 {
    instances: racs_ec2::Cluster,
    cluster: Cluster,
    lease: Lease,
    settings: Ec2Settings,
    budget: Budget,
    launched: Instant,
    keep: bool,
}

impl Ec2 {
    /// It removes what it made if it fails or is interrupted, so it must not be dropped half-way.
    pub async fn open(plan: &Plan, options: &Options) -> anyhow::Result<Self> {
        let settings = plan.experiment.ec2.clone();
        let estimate = Estimate::of(plan, options.keep);
        let binary = settings.binary.as_deref().map(super::paths::with_home);
        let request = preflight::prepare(plan, &estimate, binary.as_deref(), options);
        let request = unless_interrupted(request).await?;
        let launched = Instant::now();
        let instances = launch(request, &plan.experiment.name).await?;
        match unless_interrupted(connect(plan, &instances, binary, &options.program)).await {
            Ok((cluster, lease)) => Ok(Self {
                instances,
                cluster,
                lease,
                settings,
                budget: Budget::new(estimate),
                launched,
                keep: options.keep,
            }),
            // Hosts were started, so not even a refusal by the preflight counts as bad input.
            Err(error) => Err(match instances.destroy().await {
                Ok(()) => anyhow!("{error:#}"),
                Err(left) => anyhow!("{error:#}\n{left}"),
            }),
        }
    }

    pub fn hosts(&self) -> Vec<String> {
        self.cluster.hosts()
    }

    pub async fn run(&mut self, run: &Run, setup: Setup, logs: &Path) -> anyhow::Result<Measured> {
        let admitted = self.budget.admit(run, self.launched.elapsed());
        admitted.map_err(anyhow::Error::msg)?;
        self.lease
            .cover(run.longest() + setup.options.read_back)
            .await;
        let run = roster::located(&self.settings, run);
        self.set_tcp(setup.network).await;
        self.cluster.run(&run, setup, logs).await
    }

    /// A kept cluster has what its last run left, so even the defaults are set.
    async fn set_tcp(&self, network: Network) {
        let algorithm = network
            .congestion_control
            .unwrap_or(CongestionControl::Cubic);
        let after_idle = ["0", "1"][usize::from(network.slow_start_after_idle == Some(true))];
        let set = async |host: &Connection| {
            let set = host.script(SET_TCP, &[algorithm.name(), after_idle]).await;
            set.map(drop).context("cannot set TCP's settings")
        };
        // The run reads back what is in force, and fails if that will not do.
        if let Err(error) = self.lease.on_all(set).await {
            say(format_args!("warning: {error:#}"));
        }
    }

    pub async fn close(self) -> anyhow::Result<()> {
        if self.keep {
            let time = self.settings.keep_for.0;
            match keep(self.cluster, &self.lease, &self.instances, time).await {
                Ok(()) => {
                    let cost = self.budget.spent(self.launched.elapsed() + time);
                    say(format_args!("By then it will have cost about {cost}"));
                    return Ok(());
                }
                Err(error) => say(format_args!("warning: cannot keep the cluster: {error:#}")),
            }
        }
        // What the agents would tidy up ends with the instances.
        self.instances.destroy().await?;
        let cost = self.budget.spent(self.launched.elapsed());
        say(format_args!("It cost about {cost}"));
        Ok(())
    }
}

async fn unless_interrupted<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::select! {
        biased;
        () = interrupt::wait() => Err(racs_ec2::Error::Stopped.into()),
        done = work => done,
    }
}

async fn launch(
    request: LaunchRequest,
    experiment: &str,
) -> Result<racs_ec2::Cluster, racs_ec2::Error> {
    let stop = Stop::default();
    let mut filling = Box::pin(request.fill(experiment, lease::FIRST, &stop));
    tokio::select! {
        filled = &mut filling => return filled,
        () = interrupt::wait() => stop.request(),
    }
    filling.await
}

async fn connect(
    plan: &Plan,
    instances: &racs_ec2::Cluster,
    binary: Option<PathBuf>,
    program: &Program,
) -> anyhow::Result<(Cluster, Lease)> {
    let settings = roster::ssh_settings(instances, binary);
    say("Waiting for the hosts to boot");
    let lease = Lease::begin(&settings).await?;
    let located = |run| roster::located(&plan.experiment.ec2, run);
    let plan = Plan {
        experiment: plan.experiment.clone(),
        runs: plan.runs.iter().map(located).collect(),
    };
    // TCP is set before each run, so there is nothing to require of it yet.
    Ok((Cluster::ssh(&plan, &[], &settings, program).await?, lease))
}

async fn keep(
    cluster: Cluster,
    lease: &Lease,
    instances: &racs_ec2::Cluster,
    time: Duration,
) -> anyhow::Result<()> {
    cluster.close().await?;
    lease.end_in(time).await?;
    instances.keep()?;
    say(format_args!(
        "Cluster {id} ends itself in {}, or with `racs cloud destroy {id}`\n\
         To log in: ssh -F {} {}",
        roughly(time),
        shell_escape::unix::escape(instances.ssh_config().to_string_lossy()),
        instances.hosts[0].name,
        id = instances.id(),
    ));
    Ok(())
}
