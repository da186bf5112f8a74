//! Follows what a run's nodes report.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use racs_client::net::control as client;
use racs_network::{Node, Topology};
use racs_replica::control as replica;
use racs_results::{ClientMeasurement, ReplicaMeasurement};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::agent::News;
use super::layout::Ports;
use super::logs::Log;
use crate::agent::protocol::NodeReport;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Starting,
    Listening,
    Connected,
    Finished,
}

struct Progress {
    stage: Stage,
    log: Log,
}

pub struct Nodes {
    news: mpsc::Receiver<News>,
    progress: BTreeMap<Node, Progress>,
    ports: Vec<Ports>,
    /// The highest view that has a known leader, and that leader.
    leader: Option<(u64, usize)>,
    replicas: Vec<ReplicaMeasurement>,
    clients: Vec<ClientMeasurement>,
}

impl Nodes {
    pub fn new(
        topology: &Topology,
        news: mpsc::Receiver<News>,
        logs: &Path,
    ) -> anyhow::Result<Self> {
        let stage = Stage::Starting;
        let begin = |node| Log::create(logs, node).map(|log| (node, Progress { stage, log }));
        Ok(Self {
            news,
            progress: topology.nodes().map(begin).collect::<anyhow::Result<_>>()?,
            ports: vec![Ports::default(); topology.replicas],
            leader: None,
            replicas: vec![ReplicaMeasurement::default(); topology.replicas],
            clients: vec![ClientMeasurement::default(); topology.replicas],
        })
    }

    /// What each replica that is [`Stage::Listening`] has bound.
    pub fn ports(&self) -> Vec<Ports> {
        self.ports.clone()
    }

    pub fn leader(&self) -> Option<usize> {
        self.leader.map(|(_, leader)| leader)
    }

    pub fn into_measurements(self) -> (Vec<ReplicaMeasurement>, Vec<ClientMeasurement>) {
        (self.replicas, self.clients)
    }

    /// Takes in reports while `work` runs. Fails at once if a node or a host does.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> anyhow::Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                result = &mut work => return Ok(result),
                news = self.news.recv() => self.take(news)?,
            }
        }
    }

    /// Takes in reports until all of `nodes` have got to `stage`.
    pub async fn reach(
        &mut self,
        nodes: impl Iterator<Item = Node>,
        stage: Stage,
        deadline: Instant,
    ) -> anyhow::Result<()> {
        for node in nodes {
            while self.progress[&node].stage < stage {
                let Ok(news) = timeout_at(deadline, self.news.recv()).await else {
                    let aim = match stage {
                        Stage::Starting | Stage::Listening => "start",
                        Stage::Connected => "reach the other nodes",
                        Stage::Finished => "finish",
                    };
                    bail!(
                        "{node} did not {aim} in time; {}",
                        self.progress[&node].log.ending()
                    );
                };
                self.take(news)?;
            }
        }
        Ok(())
    }

    fn take(&mut self, news: Option<News>) -> anyhow::Result<()> {
        let (node, report) = match news.context("every agent is gone")? {
            News::Node(node, report) => (node, report),
            News::Failure(error) => return Err(error),
        };
        let progress = self.progress.get_mut(&node);
        let progress = progress.with_context(|| format!("{node} is not part of this run"))?;
        match report {
            NodeReport::Log(line) => progress.log.write(line),
            NodeReport::Ended(Ok(())) if progress.stage == Stage::Finished => Ok(()),
            NodeReport::Ended(outcome) => {
                let cause = outcome.err().unwrap_or("it exited early".into());
                Err(anyhow!("{node} died ({cause}); {}", progress.log.ending()))
            }
            NodeReport::Output(line) => {
                let stage = self.read(node, &line);
                let stage = stage.with_context(|| format!("cannot read a report of {node}"))?;
                let advance = |progress: &mut Progress| progress.stage = progress.stage.max(stage);
                self.progress.entry(node).and_modify(advance);
                Ok(())
            }
        }
    }

    /// Keeps what a line says, and gives the stage that it proves.
    fn read(&mut self, node: Node, line: &str) -> serde_json::Result<Stage> {
        let number = node.number();
        if let Node::Client(_) = node {
            return Ok(match serde_json::from_str(line)? {
                client::Report::Connected => Stage::Connected,
                client::Report::Finished(measurement) => {
                    self.clients[number] = measurement;
                    Stage::Finished
                }
            });
        }
        Ok(match serde_json::from_str(line)? {
            replica::Report::Ready { peers, clients, .. } => {
                let (peers, clients) = (peers.port(), clients.port());
                self.ports[number] = Ports { peers, clients };
                Stage::Listening
            }
            replica::Report::Connected => Stage::Connected,
            replica::Report::Leader { view, leader } => {
                if self.leader.is_none_or(|(highest, _)| view > highest) {
                    self.leader = Some((view, leader));
                }
                Stage::Starting
            }
            replica::Report::Progress(progress) => {
                replica::accumulate(&mut self.replicas[number], progress);
                Stage::Starting
            }
            replica::Report::Finished => Stage::Finished,
        })
    }
}
