//! Takes one run from starting its nodes to collecting what they measured.

mod collect;
mod inject;
pub mod instruct;
mod start;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use futures_util::future::try_join_all;
use racs_agent::protocol::Request;
use racs_client::net::control::ReadBack;
use racs_client::{Load, Options, read_back};
use racs_faults::Injector;
use racs_network::Node;
use racs_plan::{Network, Run};
use racs_replica::Secrets;
use racs_replica::control::Order;
use racs_results::{Measurements, Observed, TcpRecord};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::agent::{Agent, News, Timed};
use super::clock::Offset;
use super::layout::Layout;
use super::nodes::{Nodes, Stage};
use super::setup::Setup;
use super::systems::{Outside, Systems};

/// How long nodes may take for what should take a moment.
const PATIENCE: Duration = Duration::from_secs(60);

/// Instructions with a time in them leave this much earlier than the network alone requires.
const HEAD_START: Duration = Duration::from_millis(30);

/// Also gives the TCP settings of each host, if the run uses the kernel's.
pub async fn conduct(
    run: &Run,
    setup: Setup,
    systems: &Systems,
    layout: Layout,
    agents: &BTreeMap<usize, Agent>,
    news: mpsc::Receiver<News>,
    logs: &Path,
) -> anyhow::Result<(Observed, Vec<TcpRecord>)> {
    let mut coordinator = Coordinator {
        run,
        outside: systems.of(run),
        agents,
        nodes: Nodes::new(
            &run.topology,
            news,
            logs,
            !setup.options.read_back.is_zero(),
            run.duration,
        )?,
        protocol: systems.qualified_name(run),
        secrets: Secrets::generate(run.tls).context("cannot make the cluster's keys")?,
        layout,
        network: setup.network,
        load: setup.load,
        options: setup.options,
        injector: setup.injector,
        offsets: BTreeMap::new(),
        window: SystemTime::now(),
        dead: BTreeSet::new(),
        readings: Vec::new(),
        measurements: Measurements::default(),
    };
    coordinator.prepare_network().await?;
    let tcp = coordinator.read_tcp().await?;
    coordinator.start_nodes().await?;
    coordinator.offsets = coordinator.measure_clocks().await?;
    let window = coordinator.start_clocks()?;
    coordinator.inject(window).await?;
    coordinator.finish(window).await?;
    let later = coordinator.measure_clocks().await?;
    Ok((coordinator.collect(&later), tcp))
}

struct Coordinator<'a> {
    run: &'a Run,
    /// The system whose replicas these are, unless they are racs's own.
    outside: Option<Outside<'a>>,
    agents: &'a BTreeMap<usize, Agent>,
    nodes: Nodes,
    /// With the values of its own tuning keys.
    protocol: &'a str,
    secrets: Secrets,
    layout: Layout,
    network: Network,
    load: Load,
    options: Options,
    injector: Injector,
    offsets: BTreeMap<usize, Offset>,
    /// When the measured window starts, on the coordinator's clock.
    window: SystemTime,
    dead: BTreeSet<Node>,
    /// Every host's usage at the start of the window, at its end, and after the drain.
    readings: Vec<Vec<Timed>>,
    measurements: Measurements,
}

impl Coordinator<'_> {
    fn agent(&self, node: Node) -> &Agent {
        &self.agents[&self.layout.placement.host(node)]
    }

    /// Whether it takes instructions, as an outside replica does not.
    fn is_ours(&self, node: Node) -> bool {
        self.outside.is_none() || matches!(node, Node::Client(_))
    }

    async fn measure_clocks(&mut self) -> anyhow::Result<BTreeMap<usize, Offset>> {
        let shared = self.layout.links.on_one_host();
        let measure = async |(&host, agent): (&usize, &Agent)| match shared {
            true => Ok((host, Offset::default())),
            false => Offset::measure(agent).await.map(|offset| (host, offset)),
        };
        let offsets = try_join_all(self.agents.iter().map(measure));
        Ok(self.nodes.during(offsets).await??.into_iter().collect())
    }

    /// How early a request must leave to be on every host in time.
    fn lead_time(&self) -> Duration {
        let round_trips = self.offsets.values().map(|offset| offset.error * 2);
        round_trips.max().unwrap_or_default()
    }

    /// Tells every node when the window starts, and gives that moment.
    fn start_clocks(&mut self) -> anyhow::Result<Instant> {
        let ahead = self.lead_time() + HEAD_START + self.run.warmup;
        self.window = SystemTime::now() + ahead;
        let window = Instant::now() + ahead;
        let mut ours = self.run.topology.nodes().filter(|&node| self.is_ours(node));
        ours.try_for_each(|node| self.tell_start(node))?;
        Ok(window)
    }

    fn ask_all(
        &self,
        request: fn() -> Request,
    ) -> impl Future<Output = anyhow::Result<Vec<Timed>>> + use<> {
        let calls: Vec<_> = self.agents.values().map(|a| a.call(request())).collect();
        try_join_all(calls)
    }

    /// Waits for the clients, which finish by themselves, has them read back, and then stops the replicas.
    async fn finish(&mut self, window: Instant) -> anyhow::Result<()> {
        let numbers = 0..self.run.replicas;
        let deadline = window + self.run.duration + self.run.drain + PATIENCE;
        let clients = numbers.clone().map(Node::Client);
        self.nodes.reach(clients, Stage::Measured, deadline).await?;
        let last = self.ask_all(|| Request::Usage);
        self.readings.push(self.nodes.during(last).await??);
        self.read_back().await?;
        let replicas = numbers.map(Node::Replica);
        let alive =
            Vec::from_iter(replicas.filter(|&n| self.is_ours(n) && !self.dead.contains(&n)));
        for &node in &alive {
            self.tell(node, Order::Finish)?;
        }
        let deadline = Instant::now() + PATIENCE;
        self.nodes.reach(alive, Stage::Finished, deadline).await
    }

    /// Every fault that heals has healed by now, and every client has all its answers.
    async fn read_back(&mut self) -> anyhow::Result<()> {
        if self.options.read_back.is_zero() {
            return Ok(());
        }
        let numbers = 0..self.run.replicas;
        let up = Vec::from_iter(
            numbers
                .clone()
                .filter(|&n| !self.dead.contains(&Node::Replica(n))),
        );
        let mut shares = BTreeMap::from_iter(read_back::plan(
            &mut self.nodes.observed,
            &up,
            &self.options,
        ));
        for number in numbers.clone() {
            let keys = shares.remove(&number).unwrap_or_default();
            self.tell(Node::Client(number), ReadBack::Keys(keys))?;
        }
        let deadline = Instant::now() + self.options.read_back + PATIENCE;
        self.nodes
            .reach(numbers.map(Node::Client), Stage::Finished, deadline)
            .await
    }
}
