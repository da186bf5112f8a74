//! The settings of a run's clients and faults that the released [`Run`] has no field for.

use std::time::Duration;

use racs_client::Load;
use racs_faults::ScheduledFault;
use racs_network::Node;

use crate::fault::FaultSettings;
use crate::{Expectations, Run};

/// No command is answered sooner, and no closed loop goes faster.
const LEAST_LATENCY: Duration = Duration::from_micros(100);
const HIGHEST_CLOSED_RATE: f64 = 10e6;

#[derive(Clone, Debug, Default)]
pub(crate) struct Additions {
    pub batch_size: Option<usize>,
    pub batch_time: Option<Duration>,
    pub concurrency: Option<usize>,
    pub faults: Vec<FaultSettings>,
    pub expect: Expectations,
}

impl Additions {
    pub fn load(&self, run: &Run, client: usize, is_outside: bool) -> Load {
        let load = run.load(client);
        // An outside system may answer without asking a majority.
        let quorum = if is_outside {
            Duration::ZERO
        } else {
            nearest_quorum(run)
        };
        let bound = |places| places as f64 / quorum.max(LEAST_LATENCY).as_secs_f64();
        Load {
            batch_size: self.batch_size.unwrap_or(load.batch_size),
            batch_time: self.batch_time.unwrap_or(load.batch_time),
            rate: (self.concurrency)
                .map_or(load.rate, |places| bound(places).min(HIGHEST_CLOSED_RATE)),
            ..load
        }
    }

    /// Follows [`Run::faults`] where a program has changed that.
    pub fn schedule(&self, run: &Run) -> Vec<ScheduledFault> {
        let planned = self.faults.iter().zip(0..).filter_map(|(settings, place)| {
            settings.resolve(&run.topology, run.duration, place).ok()
        });
        let mut planned = Vec::from_iter(planned);
        if (planned.iter().filter_map(ScheduledFault::released)).eq(run.faults.iter().cloned()) {
            return planned;
        }
        planned.retain(|fault| fault.released().is_none());
        let changed = run.faults.iter().enumerate().map(|(place, fault)| {
            let mut fault = fault.scheduled(place as u64);
            fault.when_leading = (self.faults.get(place)).and_then(|own| Some(own.when_leading?.0));
            fault
        });
        changed.chain(planned).collect()
    }
}

/// The shortest round trip from any replica to a majority.
fn nearest_quorum(run: &Run) -> Duration {
    let round_trip = |from| {
        let farthest = *run.topology.nearest_replicas(from).get(run.replicas / 2)?;
        Some(2 * (run.topology).one_way(Node::Replica(from), Node::Replica(farthest)))
    };
    (0..run.replicas)
        .filter_map(round_trip)
        .min()
        .unwrap_or_default()
}
