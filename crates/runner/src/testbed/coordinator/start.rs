//! Brings a run's network and nodes up.

use anyhow::{Context, bail};
use futures_util::future::try_join_all;
use racs_agent::protocol::{Answer, Request};
use racs_client::Preload;
use racs_network::Node;
use racs_plan::Transport;
use racs_plan::system::System;
use racs_results::TcpRecord;
use tokio::time::Instant;

use super::instruct::route;
use super::{Coordinator, PATIENCE};
use crate::testbed::layout::{Links, Ports};
use crate::testbed::nodes::{Nodes, Stage};
use crate::testbed::systems::Outside;
use crate::testbed::tcp;

impl Coordinator<'_> {
    pub async fn start_nodes(&mut self) -> anyhow::Result<()> {
        let replicas = (0..self.run.replicas).map(Node::Replica);
        replicas.clone().try_for_each(|node| self.spawn(node))?;
        if let Some(outside) = self.outside {
            return self.await_service(outside.system).await;
        }
        let deadline = Instant::now() + PATIENCE;
        (self.nodes.reach(replicas, Stage::Listening, deadline)).await?;
        self.layout.ports = self.nodes.ports.clone();
        for number in 0..self.run.replicas {
            self.tell_peers(number)?;
            self.spawn(Node::Client(number))?;
        }
        let all = self.run.topology.nodes();
        self.nodes.reach(all, Stage::Connected, deadline).await
    }

    pub fn spawn(&self, node: Node) -> anyhow::Result<()> {
        let agent = self.agent(node);
        let program = |outside: Outside| {
            let program =
                outside.program(self.run, &self.layout, &self.secrets, node, &agent.hello);
            program.map(Box::new)
        };
        if let (Some(outside), Node::Replica(replica)) = (self.outside, node) {
            return agent.send(Request::Launch(replica, program(outside)?));
        }
        let adapted = (self.outside).filter(|outside| !outside.system.adapter.is_empty());
        agent.send(Request::Spawn {
            node,
            redis: self.redis_socket(node),
            driver: self.outside.map(|outside| outside.system.driver),
            adapter: adapted.map(program).transpose()?,
        })?;
        self.tell_settings(node)
    }

    /// Fails if a host lacks what the run requires, as when it has changed since the preflight.
    pub async fn read_tcp(&mut self) -> anyhow::Result<Vec<TcpRecord>> {
        if self.network.transport != Transport::Kernel {
            return Ok(Vec::new());
        }
        let reads = try_join_all(self.agents.values().map(tcp::read));
        let found = self.nodes.during(reads).await??;
        for (agent, found) in self.agents.values().zip(&found) {
            tcp::check(self.network, found).with_context(|| agent.host.clone())?;
        }
        Ok(found)
    }

    pub async fn prepare_network(&mut self) -> anyhow::Result<()> {
        let first = self.agent(Node::Replica(0));
        match self.layout.links {
            // Our own replicas bind free ports, and tell which.
            Links::Emulated if self.outside.is_none() => {}
            Links::Emulated => {
                let picked = first.call(Request::PickPorts(2 * self.run.replicas));
                let Answer::Ports(ports) = self.nodes.during(picked).await??.answer else {
                    bail!("the agent picked no ports");
                };
                let pair = |&[peers, clients]: &[u16; 2]| Ports { peers, clients };
                self.layout.ports = ports.as_chunks().0.iter().map(pair).collect();
            }
            Links::Routed => first.send(route(self.run, self.network))?,
            links @ (Links::Untouched | Links::Netem) => {
                for replica in 0..self.run.replicas {
                    let ports = self.layout.listens(replica).into();
                    (self.agent(Node::Replica(replica))).send(Request::AwaitFree(ports))?;
                }
                for (&host, agent) in self.agents.iter().filter(|_| links == Links::Netem) {
                    agent.send(Request::Intercept(self.layout.links(host)))?;
                }
            }
        }
        Ok(())
    }

    /// Waits until every replica is ready and answers its client, and a leader is known.
    async fn await_service(&mut self, system: &System) -> anyhow::Result<()> {
        let deadline = Instant::now() + system.ready_within.0;
        let limit = format!("within {} (`ready_within`)", system.ready_within);
        let numbers = 0..self.run.replicas;
        let replicas = numbers.clone().map(Node::Replica);
        if let Some(late) = (self.nodes.first_late(replicas, Stage::Connected, deadline)).await? {
            bail!("{late} was not ready {limit}{}", self.nodes.diagnosis(late));
        }
        let clients = numbers.clone().map(Node::Client);
        clients.clone().try_for_each(|node| self.spawn(node))?;
        if let Some(late) = (self.nodes.first_late(clients, Stage::Connected, deadline)).await? {
            let (replica, driver) = (Node::Replica(late.number()), system.driver.name());
            let said = self.nodes.log(late).last_line().unwrap_or("it is silent");
            bail!(
                "{replica} did not answer the `{driver}` driver on `{{bind}}:{{client_port}}` {limit}: \
                 {said}; {}",
                self.nodes.log(replica).tail()
            );
        }
        let is_led = |nodes: &Nodes| nodes.leader().is_some();
        if system.leader.is_some() && !self.nodes.until(is_led, deadline).await? {
            let first = Node::Replica(0);
            bail!("no leader was named {limit}{}", self.nodes.diagnosis(first));
        }
        if self.options.preload.is_some() {
            let (clients, deadline) = (
                numbers.map(Node::Client),
                Instant::now() + Preload::PATIENCE + PATIENCE,
            );
            self.nodes
                .reach(clients, Stage::Preloaded, deadline)
                .await?;
        }
        Ok(())
    }
}
