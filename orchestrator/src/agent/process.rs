//! One node's process, with its redis-server if it has one.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use racs_network::Node;
use rustix::process::{self, Pid};
use tokio::io::{AsyncRead, AsyncWriteExt};
use tokio::process::{Child, ChildStdin};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};

use super::footprint::Footprint;
use super::lines::Lines;
use super::protocol::{MAX_LINE, NodeReport, Report, Signal};
use super::{child, redis};

/// A paused node reads nothing, so its orders wait here.
const WAITING_LINES: usize = 1 << 16;
const MAX_LOG_LINE: usize = 8 << 10;

/// How long a failed replica's redis-server gets to turn out to be the cause.
const REDIS_GRACE: Duration = Duration::from_millis(100);

pub struct Process {
    ids: Vec<u32>,
    input: mpsc::Sender<String>,
    signals: mpsc::Sender<Signal>,
    supervisor: JoinHandle<()>,
}

impl Process {
    pub fn spawn(
        node: Node,
        redis_socket: Option<&Path>,
        reports: &mpsc::Sender<Report>,
    ) -> anyhow::Result<Self> {
        let mut redis = redis_socket.map(redis::spawn).transpose()?;
        let subcommand = match node {
            Node::Replica(_) => "replica",
            Node::Client(_) => "client",
        };
        let mut child = child::command(child::own_program()?)
            .args([subcommand, "--controlled"])
            .spawn()
            .with_context(|| format!("cannot start {node}"))?;

        let reporter = Reporter(node, reports.clone());
        let mut pipes = JoinSet::new();
        pipes.spawn(reporter.forward(child.stdout.take(), MAX_LINE, NodeReport::Output));
        pipes.spawn(reporter.forward(child.stderr.take(), MAX_LOG_LINE, NodeReport::Log));
        if let Some(redis) = &mut redis {
            let log = |line| NodeReport::Log(format!("redis-server: {line}"));
            pipes.spawn(reporter.forward(redis.stdout.take(), MAX_LOG_LINE, log));
            pipes.spawn(reporter.forward(redis.stderr.take(), MAX_LOG_LINE, log));
        }

        let ids = [&child]
            .into_iter()
            .chain(&redis)
            .filter_map(Child::id)
            .collect();
        let (input, lines) = mpsc::channel(WAITING_LINES);
        tokio::spawn(feed(child.stdin.take().context("no input pipe")?, lines));
        let (signals, wanted) = mpsc::channel(1);
        let supervisor = tokio::spawn(async move {
            let ended = supervise(child, redis, wanted).await;
            pipes.join_all().await;
            if let Some(outcome) = ended {
                reporter.send(NodeReport::Ended(outcome)).await;
            }
        });
        Ok(Self {
            ids,
            input,
            signals,
            supervisor,
        })
    }

    /// A line for a node that has ended is dropped, since [`NodeReport::Ended`] tells of that.
    pub fn write(&self, line: String) -> anyhow::Result<()> {
        match self.input.try_send(line) {
            Err(mpsc::error::TrySendError::Full(_)) => Err(anyhow!("it does not read its input")),
            _ => Ok(()),
        }
    }

    pub fn footprint(&self) -> Option<Footprint> {
        let add = |sum: Footprint, &id| Some(sum.beside(Footprint::read(id)?));
        self.ids.iter().try_fold(Footprint::default(), add)
    }

    pub async fn signal(&self, signal: Signal) {
        // As with `write`, the node may have ended.
        let _ = self.signals.send(signal).await;
    }

    /// Waits until the process is gone and all that it wrote is reported.
    pub async fn gone(self) {
        let _ = self.supervisor.await;
    }
}

async fn feed(mut input: ChildStdin, mut lines: mpsc::Receiver<String>) {
    while let Some(line) = lines.recv().await {
        if input.write_all((line + "\n").as_bytes()).await.is_err() {
            break;
        }
    }
}

/// Delivers signals until the node ends, and says how it did unless it was killed on request.
///
/// Only this task reaps the child, so a signal can never reach a reused process id.
async fn supervise(
    mut child: Child,
    mut redis: Option<Child>,
    mut signals: mpsc::Receiver<Signal>,
) -> Option<Result<(), String>> {
    let ended = loop {
        let signal = tokio::select! {
            signal = signals.recv() => match signal {
                Some(Signal::Pause) => process::Signal::STOP,
                Some(Signal::Resume) => process::Signal::CONT,
                Some(Signal::Kill) | None => break None,
            },
            cause = redis_death(&mut redis) => break Some(Err(cause)),
            status = child.wait() => break Some(match status {
                Ok(status) if status.success() => Ok(()),
                Ok(status) => Err(tokio::time::timeout(REDIS_GRACE, redis_death(&mut redis))
                    .await
                    .unwrap_or_else(|_| status.to_string())),
                Err(error) => Err(error.to_string()),
            }),
        };
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = process::kill_process(pid, signal);
        }
    };
    for mut process in [child].into_iter().chain(redis) {
        let _ = process.kill().await;
    }
    ended
}

async fn redis_death(redis: &mut Option<Child>) -> String {
    let Some(redis) = redis else {
        return std::future::pending().await;
    };
    match redis.wait().await {
        Ok(status) => format!("its redis-server died, {status}"),
        Err(error) => format!("its redis-server is lost: {error}"),
    }
}

#[derive(Clone)]
struct Reporter(Node, mpsc::Sender<Report>);

impl Reporter {
    async fn send(&self, report: NodeReport) {
        // With nobody listening, the agent is already on its way out.
        let _ = self.1.send(Report::Node(self.0, report)).await;
    }

    fn forward<R: AsyncRead + Unpin>(
        &self,
        pipe: Option<R>,
        limit: usize,
        wrap: fn(String) -> NodeReport,
    ) -> impl Future<Output = ()> + use<R> {
        let reporter = self.clone();
        async move {
            let Some(pipe) = pipe else { return };
            let mut lines = Lines::new(pipe, limit);
            while let Ok(Some(line)) = lines.next().await {
                reporter.send(wrap(line)).await;
            }
        }
    }
}
