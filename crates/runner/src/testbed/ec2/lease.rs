//! Moves on the time at which the hosts end themselves, but never during a run.

use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use racs_ec2::WAIT_UNTIL_SET_UP;
use racs_ec2::lease::RENEW;
use racs_plan::ssh::{Host, SshSettings};
use tokio::time::{sleep, timeout};

use crate::testbed::ssh::Connection;

/// From a host's boot, and again from our first login. It covers the slowest region.
pub const FIRST: Duration = Duration::from_secs(30 * 60);
/// A run starts with at least this much to spare, and a renewal gives twice as much.
const SPARE: Duration = Duration::from_secs(10 * 60);

const LOGIN: Duration = Duration::from_secs(6 * 60);
const SET_UP: Duration = Duration::from_secs(10 * 60);
/// A host that takes longer for a short script is lost.
const ANSWER: Duration = Duration::from_secs(20);

pub struct Lease {
    hosts: Vec<(String, Connection)>,
    /// No host ends before this. Unlike an `Instant`, it counts the time that a laptop sleeps.
    ends: SystemTime,
    /// No host ends after this.
    pub latest_end: SystemTime,
}

impl Lease {
    /// Waits until every host has finished its first boot.
    pub async fn begin(settings: &SshSettings) -> anyhow::Result<Self> {
        let connect = |host: &Host| (host.ssh.clone(), Connection::new(settings, host));
        let mut lease = Self {
            hosts: settings.distinct_hosts().into_iter().map(connect).collect(),
            ends: SystemTime::now() + FIRST,
            latest_end: SystemTime::now(),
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
        lease
            .on_all(boot)
            .await
            .context("the hosts are not ready")?;
        lease.latest_end = SystemTime::now() + FIRST;
        Ok(lease)
    }

    pub fn forget(&mut self, names: &[String]) {
        self.hosts.retain(|(name, _)| !names.contains(name));
    }

    /// Sees to it that the hosts outlive a run of this length, and carries out `task` on each.
    /// Fails within seconds if one is lost.
    pub async fn cover(
        &mut self,
        run: Duration,
        task: impl AsyncFn(&Connection),
    ) -> anyhow::Result<()> {
        let (now, time) = (SystemTime::now(), run + 2 * SPARE);
        let is_due = self.ends < now + run + SPARE;
        if is_due {
            self.latest_end = self.latest_end.max(now + ANSWER + time);
        }
        let visit = async |host: &Connection| {
            host.wait_until_up(ANSWER / 4).await?;
            if is_due {
                renew(host, time).await?;
            }
            task(host).await;
            Ok(())
        };
        self.on_all(async |host| in_time(visit(host)).await).await?;
        if is_due {
            self.ends = now + time;
        }
        Ok(())
    }

    /// Keeps the hosts alive through `work`, such as a slow upload.
    pub async fn hold<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            let renewal = async {
                sleep(SPARE / 2).await;
                // The work itself finds a host that is lost.
                let _ = self.cover(SPARE, async |_| ()).await;
            };
            tokio::select! {
                done = &mut work => return done,
                () = renewal => {}
            }
        }
    }

    pub async fn end_in(&mut self, time: Duration) -> anyhow::Result<()> {
        let renewed = self
            .on_all(async |host| in_time(renew(host, time)).await)
            .await;
        let end = SystemTime::now() + time;
        self.latest_end = match renewed {
            Ok(()) => end,
            Err(_) => end.max(self.latest_end),
        };
        renewed
    }

    async fn on_all(
        &self,
        task: impl AsyncFn(&Connection) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let outcomes = join_all(self.hosts.iter().map(|(_, host)| task(host))).await;
        let mut problems = String::new();
        for ((name, _), outcome) in self.hosts.iter().zip(outcomes) {
            problems.extend(outcome.err().map(|error| format!("\n  {name}: {error:#}")));
        }
        ensure!(problems.is_empty(), problems);
        Ok(())
    }
}

async fn in_time(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let late = || format!("no answer in {} s", ANSWER.as_secs());
    timeout(ANSWER, work).await.ok().with_context(late)?
}

async fn renew(host: &Connection, time: Duration) -> anyhow::Result<()> {
    let renewed = with_seconds(host, RENEW, time).await;
    renewed.context("cannot set its deadline")
}

async fn with_seconds(host: &Connection, script: &str, time: Duration) -> anyhow::Result<()> {
    let seconds = time.as_secs().to_string();
    host.script(script, &[&seconds]).await.map(drop)
}
