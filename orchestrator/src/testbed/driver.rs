//! Takes one run from starting its nodes to collecting what they measured.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures_util::future::try_join_all;
use racs_faults::{Action, Injector, ProcessAction, Row, Step};
use racs_network::{Node, Rules};
use racs_plan::Run;
use racs_results::{FaultAction, FaultRow, Measurements};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::agent::{Agent, News, Timed};
use super::clock::{Offset, nanos, nanos_between};
use super::layout::{Layout, Links};
use super::nodes::{Nodes, Stage};
use super::orders::{self, Orders};
use super::resources;
use crate::agent::protocol::{Request, Signal};

/// How long nodes may take for what should take a moment.
const PATIENCE: Duration = Duration::from_secs(60);

/// Orders with a time in them leave this much earlier than the network alone requires.
const HEAD_START: Duration = Duration::from_millis(30);

/// A fault that lands later than this gets a warning.
const LATE_FAULT: Duration = Duration::from_millis(250);

pub async fn drive(
    run: &Run,
    layout: Layout,
    agents: &BTreeMap<usize, Agent>,
    news: mpsc::Receiver<News>,
    logs: &Path,
) -> anyhow::Result<Measurements> {
    let mut driver = Driver {
        run,
        agents,
        nodes: Nodes::new(&run.topology, news, logs)?,
        orders: Orders::new(run, layout)?,
        injector: Injector::new(
            &run.faults,
            &run.topology,
            run.duration,
            run.seed,
            run.repeat,
        )?,
        offsets: BTreeMap::new(),
        window: SystemTime::now(),
        dead: BTreeSet::new(),
        readings: Vec::new(),
        measurements: Measurements::default(),
    };
    driver.start_nodes().await?;
    driver.offsets = driver.measure_clocks().await?;
    let window = driver.start_clocks()?;
    driver.inject(window).await?;
    driver.finish(window).await?;
    let later = driver.measure_clocks().await?;
    Ok(driver.collect(&later))
}

struct Driver<'a> {
    run: &'a Run,
    agents: &'a BTreeMap<usize, Agent>,
    nodes: Nodes,
    orders: Orders<'a>,
    injector: Injector,
    offsets: BTreeMap<usize, Offset>,
    /// When the measured window starts, on the orchestrator's clock.
    window: SystemTime,
    dead: BTreeSet<Node>,
    /// Every host's usage at the start of the window, at its end, and after the drain.
    readings: Vec<Vec<Timed>>,
    measurements: Measurements,
}

impl Driver<'_> {
    fn layout(&self) -> &Layout {
        &self.orders.layout
    }

    fn agent(&self, node: Node) -> &Agent {
        &self.agents[&self.layout().placement.host(node)]
    }

    fn is_emulated(&self) -> bool {
        self.layout().links == Links::Emulated
    }

    fn tell(&self, node: Node, line: String) -> anyhow::Result<()> {
        self.agent(node).send(Request::Input { node, line })
    }

    fn spawn(&self, node: Node) -> anyhow::Result<()> {
        let agent = self.agent(node);
        let redis = self.orders.redis_socket(node, &agent.hello);
        agent.send(Request::Spawn { node, redis })?;
        self.tell(node, self.orders.settings(node, &agent.hello)?)
    }

    async fn start_nodes(&mut self) -> anyhow::Result<()> {
        if !self.is_emulated() {
            for replica in 0..self.run.replicas {
                let ports = self.layout().listens(replica).into();
                self.agent(Node::Replica(replica))
                    .send(Request::AwaitFree(ports))?;
            }
        }
        if self.layout().links == Links::Netem {
            for (&host, agent) in self.agents {
                agent.send(Request::Intercept(self.layout().links(host)))?;
            }
        }
        let deadline = Instant::now() + PATIENCE;
        let numbers = 0..self.run.replicas;
        let replicas = numbers.clone().map(Node::Replica);
        replicas.clone().try_for_each(|node| self.spawn(node))?;
        self.nodes
            .reach(replicas, Stage::Listening, deadline)
            .await?;
        self.orders.layout.ports = self.nodes.ports();
        for number in numbers {
            self.tell(Node::Replica(number), self.orders.peers(number)?)?;
            self.spawn(Node::Client(number))?;
        }
        let all = self.run.topology.nodes();
        self.nodes.reach(all, Stage::Connected, deadline).await
    }

    async fn measure_clocks(&mut self) -> anyhow::Result<BTreeMap<usize, Offset>> {
        let shared = self.is_emulated();
        let measure = async |(&host, agent): (&usize, &Agent)| match shared {
            true => Ok((host, Offset::default())),
            false => Offset::measure(agent).await.map(|offset| (host, offset)),
        };
        let offsets = try_join_all(self.agents.iter().map(measure));
        Ok(self.nodes.during(offsets).await??.into_iter().collect())
    }

    /// How early a request must leave to be on every host in time.
    fn lead(&self) -> Duration {
        let round_trips = self.offsets.values().map(|offset| offset.error * 2);
        round_trips.max().unwrap_or_default()
    }

    fn start(&self, node: Node) -> anyhow::Result<()> {
        let offset = self.offsets[&self.layout().placement.host(node)];
        self.tell(node, orders::start(node, offset.on_host(self.window))?)
    }

    /// Tells every node when the window starts, and gives that moment.
    fn start_clocks(&mut self) -> anyhow::Result<Instant> {
        let ahead = self.lead() + HEAD_START + self.run.warmup;
        self.window = SystemTime::now() + ahead;
        let window = Instant::now() + ahead;
        self.run
            .topology
            .nodes()
            .try_for_each(|node| self.start(node))?;
        Ok(window)
    }

    /// Goes through the window: carries out the faults, and reads the hosts' counters at both ends.
    async fn inject(&mut self, window: Instant) -> anyhow::Result<()> {
        let mut ends = vec![self.run.duration, Duration::ZERO];
        let mut counters = Vec::new();
        let mut steps = Vec::new();
        let next = |injector: &Injector, ends: &[Duration]| {
            injector
                .next_due()
                .into_iter()
                .chain(ends.last().copied())
                .min()
        };
        while let Some(due) = next(&self.injector, &ends) {
            self.nodes
                .during(sleep_until(window + due - self.lead()))
                .await?;
            if !self.is_emulated() {
                for (host, agent) in self.agents {
                    let time = self.offsets[host].on_host(self.window + due);
                    agent.send(Request::WaitUntil(time))?;
                }
            }
            let step = self.injector.advance(due, self.nodes.leader());
            if !step.rows.is_empty() {
                self.carry_out(&step)?;
                steps.push((step.rows, self.ask_all(|| Request::Clock)));
            }
            if ends.pop_if(|end| *end == due).is_some() {
                counters.push(self.ask_all(|| Request::Usage));
            }
        }

        for (rows, done) in steps {
            let done = self.nodes.during(done).await??;
            self.record(&rows, &done);
        }
        self.readings = self.nodes.during(try_join_all(counters)).await??;
        Ok(())
    }

    fn ask_all(
        &self,
        request: fn() -> Request,
    ) -> impl Future<Output = anyhow::Result<Vec<Timed>>> + use<> {
        let calls: Vec<_> = self.agents.values().map(|a| a.call(request())).collect();
        try_join_all(calls)
    }

    fn carry_out(&mut self, step: &Step) -> anyhow::Result<()> {
        if self.is_emulated() {
            for (node, rules) in step
                .rules
                .iter()
                .filter(|(node, _)| !self.dead.contains(node))
            {
                self.tell(*node, orders::rules(*node, rules.clone())?)?;
            }
        } else {
            self.impair(&step.rules)?;
        }
        for &(replica, action) in &step.actions {
            let node = Node::Replica(replica);
            let signal = |signal| self.agent(node).send(Request::Signal { node, signal });
            match action {
                ProcessAction::Pause => signal(Signal::Pause)?,
                ProcessAction::Resume => signal(Signal::Resume)?,
                ProcessAction::Restart => self.restart(replica)?,
                ProcessAction::Crash => {
                    signal(Signal::Kill)?;
                    if self.is_emulated() {
                        let ports = self.layout().listens(replica);
                        self.agent(node).send(Request::Reserve(ports.into()))?;
                    }
                    self.dead.insert(node);
                }
            }
        }
        Ok(())
    }

    /// Sends each host one request, for all its senders whose rules changed.
    fn impair(&self, changed: &[(Node, Rules)]) -> anyhow::Result<()> {
        for (&host, agent) in self.agents {
            let change = |(link, (from, to))| {
                let (_, rules) = changed.iter().find(|(sender, _)| *sender == from)?;
                Some((link, rules.get(to)))
            };
            let links = self.layout().ends_of_links(host).into_iter().enumerate();
            agent.send(Request::Impair(links.filter_map(change).collect()))?;
        }
        Ok(())
    }

    fn restart(&mut self, replica: usize) -> anyhow::Result<()> {
        let node = Node::Replica(replica);
        self.dead.remove(&node);
        self.spawn(node)?;
        if self.is_emulated() {
            self.tell(node, orders::rules(node, self.injector.rules(node))?)?;
        }
        self.tell(node, self.orders.peers(replica)?)?;
        self.start(node)
    }

    /// Gives a step's rows the time by which every host had carried it out.
    fn record(&mut self, rows: &[Row], done: &[Timed]) {
        let since_window =
            |(offset, done): (&Offset, &Timed)| nanos_between(offset.on_host(self.window), done.at);
        let done_ns = self.offsets.values().zip(done).map(since_window).max();
        let due_ns = rows.first().map_or(0, |row| nanos(row.time));
        let time_ns = done_ns.unwrap_or(due_ns).max(due_ns);
        if time_ns - due_ns > nanos(LATE_FAULT) {
            self.measurements.warnings.push(format!(
                "The faults due at {:.1} s took effect {} ms late.",
                due_ns as f64 / 1e9,
                (time_ns - due_ns) / 1_000_000
            ));
        }
        self.measurements
            .faults
            .extend(rows.iter().map(|row| FaultRow {
                time_ns,
                action: match row.action {
                    Action::Apply => FaultAction::Apply,
                    Action::Heal => FaultAction::Heal,
                },
                kind: row.kind.into(),
                replica: row.replica,
            }));
    }

    /// Waits for the clients, which finish by themselves, and then stops the replicas.
    async fn finish(&mut self, window: Instant) -> anyhow::Result<()> {
        let numbers = 0..self.run.replicas;
        let deadline = window + self.run.duration + self.run.drain + PATIENCE;
        let clients = numbers.clone().map(Node::Client);
        self.nodes.reach(clients, Stage::Finished, deadline).await?;
        let last = self.ask_all(|| Request::Usage);
        self.readings.push(self.nodes.during(last).await??);
        let alive = numbers
            .map(Node::Replica)
            .filter(|n| !self.dead.contains(n));
        for node in alive.clone() {
            self.tell(node, orders::finish()?)?;
        }
        self.nodes
            .reach(alive, Stage::Finished, Instant::now() + PATIENCE)
            .await
    }

    fn collect(self, later: &BTreeMap<usize, Offset>) -> Measurements {
        let mut measurements = self.measurements;
        let placement = &self.orders.layout.placement;
        (measurements.replicas, measurements.clients) = self.nodes.into_measurements();
        let emulated = self.orders.layout.links == Links::Emulated;
        resources::account(&self.readings, emulated, &mut measurements);
        if emulated {
            return measurements;
        }
        if BTreeSet::from_iter(&placement.replicas).len() < placement.replicas.len() {
            measurements
                .notes
                .push("Some replicas shared a host.".into());
        }
        let error = |host: &usize| self.offsets[host].error_until(later[host]);
        for (measured, host) in measurements.hosts.iter_mut().zip(self.agents.keys()) {
            measured.clock_error = Some(error(host));
        }
        // A wider interval allows more orders, so skew can never look like a violation.
        for (client, host) in measurements.clients.iter_mut().zip(&placement.clients) {
            let error = nanos(error(host));
            for operation in &mut client.history {
                operation.call_ns = operation.call_ns.saturating_sub(error);
                operation.return_ns = operation.return_ns.map(|time| time.saturating_add(error));
            }
        }
        measurements
    }
}
