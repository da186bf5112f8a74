//! Carries out a run's faults.

use std::time::Duration;

use futures_util::future::try_join_all;
use racs_agent::protocol::{Request, Signal};
use racs_faults::{Action, Injector, ProcessAction, Row, Step};
use racs_network::{Node, Rules};
use racs_results::{FaultAction, FaultRow};
use tokio::time::{Instant, sleep_until};

use super::Coordinator;
use crate::testbed::agent::Timed;
use crate::testbed::clock::{Offset, nanos, nanos_between};
use crate::testbed::layout::Links;

/// A fault that lands later than this gets a warning.
const LATE_FAULT: Duration = Duration::from_millis(250);

impl Coordinator<'_> {
    /// Goes through the window: carries out the faults, and reads the hosts' counters at both ends.
    pub async fn inject(&mut self, window: Instant) -> anyhow::Result<()> {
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
                .during(sleep_until(window + due - self.lead_time()))
                .await?;
            if !self.layout.links.on_one_host() {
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

    fn carry_out(&mut self, step: &Step) -> anyhow::Result<()> {
        self.change_links(&step.rules)?;
        for &(replica, action) in &step.actions {
            let node = Node::Replica(replica);
            let signal = |signal| self.agent(node).send(Request::Signal { node, signal });
            match action {
                ProcessAction::Pause => signal(Signal::Pause)?,
                ProcessAction::Resume => signal(Signal::Resume)?,
                ProcessAction::Restart => self.restart(replica)?,
                ProcessAction::Crash => {
                    signal(Signal::Kill)?;
                    if self.layout.links == Links::Emulated {
                        let ports = self.layout.listens(replica);
                        self.agent(node).send(Request::Reserve(ports.into()))?;
                    }
                    self.dead.insert(node);
                    self.nodes.forget_claim(replica);
                }
            }
        }
        Ok(())
    }

    fn change_links(&self, changed: &[(Node, Rules)]) -> anyhow::Result<()> {
        match self.layout.links {
            Links::Emulated if changed.is_empty() => Ok(()),
            // A node's acknowledgements suffer the rules of the others.
            Links::Emulated => {
                let hears = |node: &Node| self.is_ours(*node) && !self.dead.contains(node);
                let (all, nodes) = (self.all_rules(), self.run.topology.nodes());
                (nodes.filter(hears)).try_for_each(|node| self.tell_rules(node, &all))
            }
            Links::Routed => (self.agent(Node::Replica(0))).send(Request::Rules(changed.into())),
            Links::Untouched | Links::Netem => self.impair(changed),
        }
    }

    /// Sends each host one request, for all its senders whose rules changed.
    fn impair(&self, changed: &[(Node, Rules)]) -> anyhow::Result<()> {
        for (&host, agent) in self.agents {
            let change = |(link, (from, to))| {
                let (_, rules) = changed.iter().find(|(sender, _)| *sender == from)?;
                Some((link, rules.get(to)))
            };
            let links = self.layout.ends_of_links(host).into_iter().enumerate();
            agent.send(Request::Impair(links.filter_map(change).collect()))?;
        }
        Ok(())
    }

    fn restart(&mut self, replica: usize) -> anyhow::Result<()> {
        let node = Node::Replica(replica);
        self.dead.remove(&node);
        self.spawn(node)?;
        if !self.is_ours(node) {
            return Ok(());
        }
        if self.layout.links == Links::Emulated {
            self.tell_rules(node, &self.all_rules())?;
        }
        self.tell_peers(replica)?;
        self.tell_start(node)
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
}
