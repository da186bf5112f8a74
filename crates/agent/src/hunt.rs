//! Carries out this host's share of the faults by its own clock, and by what its replicas say of
//! the leader. A far coordinator's order would arrive when the leader has long changed.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use racs_faults::{Action, Injector, ProcessAction, Row, Schedule};
use racs_network::{Impairment, Node, Rules};
use racs_results::{FaultAction, FaultRow};
use serde::{Deserialize, Serialize};

use super::protocol::NodeReport;

#[derive(Debug, Serialize, Deserialize)]
pub struct HuntOrder {
    pub schedule: Schedule,
    /// When the measured window starts, on the host's clock.
    pub window: SystemTime,
    /// The replicas on this host.
    pub replicas: Vec<usize>,
    /// The ends of each link that was intercepted.
    pub links: Vec<(Node, Node)>,
}

/// A view's leader. An outside system tells no views, so all of its leaders have view 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub view: u64,
    pub leader: usize,
}

/// The newest [`Sighting`] of the highest view. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Lookout(Arc<Mutex<Option<Sighting>>>);

impl Lookout {
    pub fn hear(&self, heard: Sighting) {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if known.is_none_or(|known| heard.view >= known.view) {
            *known = Some(heard);
        }
    }

    /// Reads a report on its way to the coordinator.
    pub fn overhear(&self, report: &NodeReport) {
        /// The one line of a replica's that matters here. Any other fails at its first word.
        #[derive(Deserialize)]
        #[serde(rename_all = "snake_case")]
        enum Line {
            Leader(Sighting),
        }
        match *report {
            NodeReport::Output(ref line) => {
                if let Ok(Line::Leader(heard)) = serde_json::from_str(line) {
                    self.hear(heard);
                }
            }
            NodeReport::Leader(Some(leader)) => self.hear(Sighting { view: 0, leader }),
            _ => {}
        }
    }

    pub fn leader(&self) -> Option<usize> {
        let known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.map(|known| known.leader)
    }
}

pub(crate) struct Hunt {
    order: HuntOrder,
    injector: Injector,
    pub paused: BTreeSet<usize>,
    /// Of this host's replicas.
    pub rows: Vec<FaultRow>,
}

/// What changes on this host at one moment.
pub(crate) struct Strike {
    pub links: Vec<(usize, Impairment)>,
    /// Replicas that have joined or left [`Hunt::paused`].
    pub replicas: Vec<usize>,
    rows: Vec<Row>,
}

impl Hunt {
    pub fn new(order: HuntOrder) -> anyhow::Result<Self> {
        Ok(Self {
            injector: order.schedule.injector()?,
            order,
            paused: BTreeSet::new(),
            rows: Vec::new(),
        })
    }

    /// How long it is until the next change, if one is left.
    pub fn wait(&self) -> Option<Duration> {
        let due = self.order.window.checked_add(self.injector.next_due()?)?;
        Some(due.duration_since(SystemTime::now()).unwrap_or_default())
    }

    pub fn advance(&mut self, leader: Option<usize>) -> Strike {
        let due = self.injector.next_due().unwrap_or_default();
        let mut step = self.injector.advance(due, leader);
        let here = &self.order.replicas;
        step.rows.retain(|row| here.contains(&row.replica));
        step.actions.retain(|(replica, _)| here.contains(replica));
        for &(replica, action) in &step.actions {
            match action {
                ProcessAction::Pause => self.paused.insert(replica),
                _ => self.paused.remove(&replica),
            };
        }
        Strike {
            links: impairments(&self.order.links, &step.rules),
            replicas: step.actions.iter().map(|&(replica, _)| replica).collect(),
            rows: step.rows,
        }
    }

    /// Notes that it has just been carried out.
    pub fn record(&mut self, strike: &Strike) {
        let now = self.order.window.elapsed().unwrap_or_default();
        let time_ns = i64::try_from(now.as_nanos()).unwrap_or(i64::MAX);
        (self.rows).extend(strike.rows.iter().map(|row| fault_row(row, time_ns)));
    }
}

/// The impairment of each of `links` whose sender has new rules, by the link's place.
pub fn impairments(links: &[(Node, Node)], changed: &[(Node, Rules)]) -> Vec<(usize, Impairment)> {
    let change = |(link, &(from, to)): (usize, &(Node, Node))| {
        let (_, rules) = changed.iter().find(|(sender, _)| *sender == from)?;
        Some((link, rules.get(to)))
    };
    links.iter().enumerate().filter_map(change).collect()
}

pub fn fault_row(row: &Row, time_ns: i64) -> FaultRow {
    FaultRow {
        time_ns,
        action: match row.action {
            Action::Apply => FaultAction::Apply,
            Action::Heal => FaultAction::Heal,
        },
        kind: row.kind.into(),
        replica: row.replica,
    }
}
