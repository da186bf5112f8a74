//! Moves on the time at which the hosts end themselves, but never during a run.

use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use racs_ec2::WAIT_UNTIL_SET_UP;
use racs_ec2::lease::RENEW;
use racs_plan::ssh::{Host, SshSettings};

use crate::testbed::ssh::Connection;

/// From a host's boot, and again from our first login. It covers the slowest region and the upload.
pub const FIRST: Duration = Duration::from_secs(30 * 60);
/// A run starts with at least this much to spare, and a renewal gives twice as much.
const SPARE: Duration = Duration::from_secs(10 * 60);

const LOGIN: Duration = Duration::from_secs(6 * 60);
const SET_UP: Duration = Duration::from_secs(10 * 60);

pub struct Lease {
    hosts: Vec<(String, Connection)>,
    /// No host ends before this. Unlike an `Instant`, it counts the time that a laptop sleeps.
    ends: SystemTime,
}

impl Lease {
    /// Waits until every host has finished its first boot.
    pub async fn begin(settings: &SshSettings) -> anyhow::Result<Self> {
        let connect = |host: &Host| (host.ssh.clone(), Connection::new(settings, host));
        let lease = Self {
            hosts: settings.distinct_hosts().into_iter().map(connect).collect(),
            ends: SystemTime::now() + FIRST,
        };
        let boot = async |host: &Connection| {
            host.wait_until_up(LOGIN).await.context(
                "cannot log in; check that `ec2.ssh_from` covers this machine, that its network \
                 lets port 22 out, and any `ec2.user` and `ec2.subnets`",
            )?;
            with_seconds(host, WAIT_UNTIL_SET_UP, SET_UP)
                .await
                .context("its first boot did not end; try again, and check any `ec2.images`")?;
            renew(host, FIRST).await
        };
        lease.on_all(boot).await?;
        Ok(lease)
    }

    /// Sees to it that the hosts outlive a run of this length.
    pub async fn cover(&mut self, run: Duration) {
        let now = SystemTime::now();
        let time = run + 2 * SPARE;
        // A host that is lost fails only the runs that need it.
        if self.ends < now + run + SPARE && self.end_in(time).await.is_ok() {
            self.ends = now + time;
        }
    }

    pub async fn end_in(&self, time: Duration) -> anyhow::Result<()> {
        self.on_all(async |host| renew(host, time).await).await
    }

    pub async fn on_all(
        &self,
        task: impl AsyncFn(&Connection) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let outcomes = join_all(self.hosts.iter().map(|(_, host)| task(host))).await;
        let mut problems = String::new();
        for ((name, _), outcome) in self.hosts.iter().zip(outcomes) {
            problems.extend(outcome.err().map(|error| format!("\n  {name}: {error:#}")));
        }
        ensure!(problems.is_empty(), "the hosts are not ready:{problems}");
        Ok(())
    }
}

async fn renew(host: &Connection, time: Duration) -> anyhow::Result<()> {
    let renewed = with_seconds(host, RENEW, time).await;
    renewed.context("cannot set its deadline")
}

async fn with_seconds(host: &Connection, script: &str, time: Duration) -> anyhow::Result<()> {
    let seconds = time.as_secs().to_string();
    host.script(script, &[&seconds]).await.map(drop)
}
