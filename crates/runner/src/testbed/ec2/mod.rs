//! The `ec2` testbed: launches hosts, hands them to the `ssh` testbed, and removes them.

mod image;
mod lease;
mod order;
mod preflight;
mod quota;
mod roster;

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::anyhow;
use racs_ec2::{LaunchRequest, SET_TCP, Stop, say};
use racs_plan::ec2::{Budget, Ec2Settings};
use racs_plan::{CongestionControl, Plan, Run};

use self::lease::Lease;
pub use self::order::Order;
use super::cluster::Cluster;
use super::setup::Setup;
use super::ssh::Connection;
use super::tcp::Measured;
use crate::interrupt;
use crate::options::{Options, Program};
use crate::text::roughly;

/// The time that hosts get if EC2 cannot be told to remove them.
const LAST_LEASE: Duration = Duration::from_secs(60);

pub struct Ec2 {
    instances: racs_ec2::Cluster,
    cluster: Cluster,
    lease: Lease,
    settings: Ec2Settings,
    budget: Budget,
    /// Unlike an `Instant`, this counts the time that a laptop sleeps.
    launched: SystemTime,
    keep: bool,
}

impl Ec2 {
    async fn open(
        plan: &Plan,
        request: LaunchRequest,
        budget: Budget,
        options: &Options,
    ) -> anyhow::Result<Self> {
        let settings = plan.experiment.ec2.clone();
        let binary = settings.binary.as_deref().map(super::paths::with_home);
        let launched = SystemTime::now();
        let instances = launch(request, &plan.experiment.name).await?;
        match unless_interrupted(connect(plan, &instances, binary, &options.program)).await {
            Ok((cluster, lease)) => Ok(Self {
                instances,
                cluster,
                lease,
                settings,
                budget,
                launched,
                keep: options.keep,
            }),
            // Hosts were started, so not even a refusal by the preflight counts as bad input.
            Err(error) => {
                let latest_end = async { Some(SystemTime::now() + lease::FIRST) };
                Err(match instances.destroy_or(latest_end).await {
                    Ok(()) => anyhow!("{error:#}"),
                    Err(left) => anyhow!("{error:#}\n{left}"),
                })
            }
        }
    }

    pub fn hosts(&self) -> Vec<String> {
        self.cluster.hosts()
    }

    fn elapsed(&self) -> Duration {
        self.launched.elapsed().unwrap_or_default()
    }

    /// Readies the hosts for `run`, which is among those `to_come`. Fails if the experiment must stop.
    pub async fn prepare(
        &mut self,
        run: &Run,
        setup: &Setup,
        to_come: impl Iterator<Item = &Run>,
    ) -> anyhow::Result<()> {
        if !self.keep {
            self.release_all_but(to_come).await;
        }
        // A kept cluster has what its last run left, so even the defaults are set.
        let algorithm = (setup.network.congestion_control).unwrap_or(CongestionControl::Cubic);
        let after_idle = ["0", "1"][usize::from(setup.network.slow_start_after_idle == Some(true))];
        let set_tcp = async |host: &Connection| {
            // The run reads back what is in force, and fails if that will not do.
            if let Err(error) = host.script(SET_TCP, &[algorithm.name(), after_idle]).await {
                say(format_args!(
                    "warning: cannot set TCP's settings: {error:#}"
                ));
            }
        };
        let time = run.longest() + setup.options.read_back;
        if let Err(error) = self.lease.cover(time, set_tcp).await {
            self.keep = false;
            return Err(error.context(
                "the cluster has lost hosts, as happens when this machine sleeps or changes its \
                 address, or EC2 takes an instance away",
            ));
        }
        (self.budget.admit(run, self.elapsed())).map_err(anyhow::Error::msg)
    }

    async fn release_all_but(&mut self, runs: impl Iterator<Item = &Run>) {
        let needed = self.settings.hosts(runs).into_iter();
        let needed =
            needed.flat_map(|(region, hosts)| roster::names(&self.settings, region, hosts));
        let needed = Vec::from_iter(needed);
        let idle = (self.instances.hosts.iter()).filter(|host| !needed.contains(&host.name));
        let (names, regions): (Vec<_>, Vec<_>) = idle
            .map(|host| (host.name.clone(), host.region.clone()))
            .unzip();
        if names.is_empty() {
            return;
        }
        say(format_args!(
            "Releasing {}, which no further run needs",
            names.join(", ")
        ));
        // With no more renewals they end themselves, whatever EC2 answers.
        self.lease.forget(&names);
        match self.instances.release(&names).await {
            Ok(()) => {
                for region in regions.iter().flat_map(|code| code.parse()) {
                    self.budget.release(region, self.elapsed());
                }
            }
            Err(error) => say(format_args!("warning: cannot release them yet: {error}")),
        }
    }

    pub async fn run(&mut self, run: &Run, setup: Setup, logs: &Path) -> anyhow::Result<Measured> {
        let run = roster::located(&self.settings, run);
        self.cluster.run(&run, setup, logs).await
    }

    pub async fn close(mut self, order: &mut Order) -> anyhow::Result<()> {
        let (elapsed, time) = (self.elapsed(), self.settings.keep_for.0);
        if self.keep {
            match keep(self.cluster, &mut self.lease, &self.instances, time).await {
                Ok(()) => {
                    let cost = self.budget.spent(elapsed + time);
                    say(format_args!("By then it will have cost about {cost}"));
                    order.spent.push(cost);
                    return Ok(());
                }
                Err(error) => say(format_args!("warning: cannot keep the cluster: {error:#}")),
            }
        }
        // What the agents would tidy up ends with the instances. ssh needs no credentials of AWS's.
        let end_over_ssh = async {
            let _ = self.lease.end_in(LAST_LEASE).await;
            Some(self.lease.latest_end)
        };
        self.instances.destroy_or(end_over_ssh).await?;
        let cost = self
            .budget
            .spent(self.launched.elapsed().unwrap_or(elapsed));
        say(format_args!("It cost about {cost}"));
        order.spent.push(cost);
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
    let mut lease = Lease::begin(&settings).await?;
    let located = |run| roster::located(&plan.experiment.ec2, run);
    let plan = Plan {
        experiment: plan.experiment.clone(),
        runs: plan.runs.iter().map(located).collect(),
    };
    // TCP is set before each run, so there is nothing to require of it yet.
    let cluster = lease.hold(Cluster::ssh(&plan, &[], &settings, program));
    Ok((cluster.await?, lease))
}

async fn keep(
    cluster: Cluster,
    lease: &mut Lease,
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
