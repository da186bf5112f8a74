//! One run, with every setting resolved.

use std::time::Duration;

use racs_client::{Load, Workload};
use racs_config::units::Rate;
use racs_consensus::Tuning;
use racs_faults::{Fault, FaultError, Injector};
use racs_network::Topology;

use crate::choices::{Durability, Expect, Store, Testbed};
use crate::sim::SimSettings;
use crate::workload::Saturate;

/// In this time TCP fills any link between two regions.
pub(crate) const FULL_WARMUP: Duration = Duration::from_secs(15);

/// One cluster of one protocol under one load, measured once.
#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    /// The name of its folder: unique in the plan, and made of `a-z`, `0-9`, `.` and `-`.
    pub name: String,
    pub testbed: Testbed,
    /// A name in the registry of protocols, or that of an [outside system](crate::Experiment::system).
    pub protocol: String,
    /// The number of replicas, which is also the number of clients.
    pub replicas: usize,
    pub topology: Topology,
    pub store: Store,
    pub durability: Durability,
    pub tls: bool,
    pub workload: Workload,
    /// Commands a second over all clients. For a search, the first rate to try. 0 for a closed loop.
    pub rate: f64,
    /// Makes this a search, which is carried out as a series of [`Run::probe`]s.
    pub saturate: Option<Saturate>,
    pub warmup: Duration,
    /// The measured window.
    pub duration: Duration,
    pub drain: Duration,
    /// The experiment's seed, the same in every repeat.
    pub seed: u64,
    /// Counted from 1.
    pub repeat: u32,
    pub tuning: Tuning,
    /// Without the kinds that came later. [`Experiment::faults`](crate::Experiment::faults) has all.
    pub faults: Vec<Fault>,
    pub sim: SimSettings,
    /// `case` and its name, if the experiment has cases; then each swept path and its value.
    pub swept: Vec<(String, String)>,
    pub expect: Expect,
}

impl Run {
    /// The seed with the repeat mixed in: the same for every protocol and testbed.
    pub fn repeat_seed(&self) -> u64 {
        self.seed ^ u64::from(self.repeat).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// The schedule of its faults, the same on every testbed.
    pub fn injector(&self) -> Result<Injector, FaultError> {
        Injector::new(
            &self.faults,
            &self.topology,
            self.duration,
            self.seed,
            self.repeat,
        )
    }

    /// What one of the clients offers.
    pub fn load(&self, client: usize) -> Load {
        Load {
            workload: self.workload.clone(),
            client,
            clients: self.replicas,
            rate: self.rate,
            warmup: self.warmup,
            duration: self.duration,
            drain: self.drain,
            batch_size: self.tuning.batch_size,
            batch_time: self.tuning.batch_time,
            seed: self.repeat_seed(),
        }
    }

    /// The run that a search makes as its `number`th step, at `rate`.
    pub fn probe(&self, number: usize, rate: f64) -> Self {
        let name = format!(
            "{}-p{number:02}-{}",
            self.name,
            slug(&Rate(rate).to_string())
        );
        Self {
            name,
            rate,
            saturate: None,
            ..self.clone()
        }
    }

    /// The most runs that this stands for: more than one if it is a search.
    pub fn most_runs(&self) -> u32 {
        self.saturate.as_ref().map_or(1, |search| search.max_runs)
    }

    /// The longest that one run lasts, start-up aside.
    pub fn longest(&self) -> Duration {
        self.warmup + self.duration + self.drain
    }

    /// How long TCP may take to carry this load from one replica to another that is so far away.
    /// CUBIC can leave slow start at 16 packets, and then gain only 5% a round trip.
    pub fn tcp_warmup(&self, round_trip: Duration) -> Duration {
        let load = self.rate * (1 + self.workload.key_size + self.workload.value_size) as f64;
        let share = |cap| cap as f64 / 8.0 / (self.replicas.max(2) - 1) as f64;
        let load = load.min(self.topology.bandwidth.map_or(load, share));
        let packets = load * round_trip.as_secs_f64() / 1448.0;
        let round_trips = (packets / 16.0).max(1.0).log(1.05);
        FULL_WARMUP.min(round_trip.mul_f64(round_trips))
    }

    /// Names it by its place in the plan, which is unique, and by what sets it apart.
    pub(crate) fn name(&mut self, number: usize, digits: usize, repeated: bool) {
        let mut parts = vec![format!(
            "{number:0digits$}-{}-n{}",
            self.protocol, self.replicas
        )];
        parts.extend(self.saturate.is_none().then(|| match self.rate {
            0.0 => "closed".into(),
            rate => Rate(rate).to_string(),
        }));
        let values = self.swept.iter().take(4);
        parts.extend(values.map(|(_, value)| slug(value).chars().take(16).collect()));
        parts.extend(repeated.then(|| format!("r{}", self.repeat)));
        self.name = slug(&parts.join("-"));
    }
}

/// `text` as a part of a file name that is safe in any shell and on any file system.
pub fn slug(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '.');
    let words = words
        .map(|word| word.trim_matches('.'))
        .filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").to_ascii_lowercase()
}
