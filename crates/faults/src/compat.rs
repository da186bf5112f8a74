//! The released fault types, which cannot grow. A planned run still lists its faults in them.

use std::time::Duration;

use racs_network::Topology;
use serde::{Deserialize, Serialize};

use crate::fault::{Direction, FaultError, FaultKind, ScheduledFault, Scope, Victim};
use crate::injector::Injector;

/// One entry of an experiment's `faults`, with every setting resolved.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub kind: Kind,
    pub target: Target,
    /// Counted from the start of the measured window.
    pub start: Duration,
    /// `None`: to the end of the window, when everything but a crash heals.
    pub duration: Option<Duration>,
    /// Heal, and pick the target anew, this often.
    pub epoch: Option<Duration>,
    /// Matters to link faults only.
    pub direction: Direction,
    /// Matters to link faults only.
    pub scope: Scope,
}

/// What happens to the target.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Delay {
        delay: Duration,
        jitter: Duration,
    },
    /// The share of packets lost, from 0 to 1.
    Loss {
        loss: f64,
    },
    /// A cap on each link, in bits a second.
    Bandwidth {
        bandwidth: u64,
    },
    /// Cuts the links to the replicas in `from`. `None`: to those outside the target, or between
    /// all replicas if there are none outside it.
    Partition {
        from: Option<Vec<usize>>,
    },
    Crash,
    Pause,
}

/// The replicas that a fault hits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target {
    /// Whoever leads when the fault, or its epoch, begins.
    Leader,
    /// One replica.
    Random,
    /// As many replicas as the cluster can lose.
    RandomMinority,
    All,
    Replicas(Vec<usize>),
}

impl Kind {
    /// Its name in the experiment file and in `faults.csv`.
    pub fn name(&self) -> &'static str {
        FaultKind::from(self.clone()).name()
    }

    /// Whether it acts on links rather than on a process.
    pub fn is_link_fault(&self) -> bool {
        FaultKind::from(self.clone()).is_link_fault()
    }
}

impl Fault {
    /// A fault that lasts for the whole window, with its kind's default direction and scope.
    pub fn new(kind: Kind, target: Target) -> Self {
        let defaults = ScheduledFault::new(kind.clone().into(), Vec::new());
        Self {
            kind,
            target,
            start: defaults.start,
            duration: defaults.duration,
            epoch: defaults.epoch,
            direction: defaults.direction,
            scope: defaults.scope,
        }
    }

    /// Whether it brings a crashed replica back, which is safe only with its state on disk.
    pub fn restarts(&self) -> bool {
        self.kind == Kind::Crash && (self.duration.is_some() || self.epoch.is_some())
    }

    /// Checks that it can happen to this many replicas in a window of this length.
    pub fn check(&self, replicas: usize, window: Duration) -> Result<(), FaultError> {
        self.scheduled(0).check(replicas, window)
    }

    /// The same fault as an entry of a schedule, with this [seed](ScheduledFault::seed).
    pub fn scheduled(&self, seed: u64) -> ScheduledFault {
        let target = match &self.target {
            Target::Leader => vec![Victim::Leader],
            Target::Random => vec![Victim::Random],
            Target::RandomMinority => vec![Victim::RandomMinority],
            Target::All => vec![Victim::All],
            Target::Replicas(list) => list.iter().copied().map(Victim::Replica).collect(),
        };
        ScheduledFault {
            start: self.start,
            duration: self.duration,
            epoch: self.epoch,
            direction: self.direction,
            scope: self.scope,
            seed,
            ..ScheduledFault::new(self.kind.clone().into(), target)
        }
    }
}

impl ScheduledFault {
    /// The nearest that the released type can say, if it has the kind. A follower becomes any replica.
    #[doc(hidden)]
    pub fn released(&self) -> Option<Fault> {
        let kind = match self.kind.clone() {
            FaultKind::Delay { delay, jitter } => Kind::Delay { delay, jitter },
            FaultKind::Loss { loss } => Kind::Loss { loss },
            FaultKind::Bandwidth { bandwidth } => Kind::Bandwidth { bandwidth },
            FaultKind::Partition { from } => Kind::Partition { from },
            FaultKind::Crash => Kind::Crash,
            FaultKind::Pause => Kind::Pause,
            _ => return None,
        };
        let numbers = self.target.iter().filter_map(|victim| match *victim {
            Victim::Replica(replica) => Some(replica),
            _ => None,
        });
        let target = match self.target[..] {
            [Victim::Leader] => Target::Leader,
            [Victim::Random | Victim::Follower] => Target::Random,
            [Victim::RandomMinority] => Target::RandomMinority,
            [Victim::All] => Target::All,
            _ => Target::Replicas(numbers.collect()),
        };
        Some(Fault {
            kind,
            target,
            start: self.start,
            duration: self.duration,
            epoch: self.epoch,
            direction: self.direction,
            scope: self.scope,
        })
    }
}

impl From<Kind> for FaultKind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Delay { delay, jitter } => Self::Delay { delay, jitter },
            Kind::Loss { loss } => Self::Loss { loss },
            Kind::Bandwidth { bandwidth } => Self::Bandwidth { bandwidth },
            Kind::Partition { from } => Self::Partition { from },
            Kind::Crash => Self::Crash,
            Kind::Pause => Self::Pause,
        }
    }
}

impl Injector {
    /// As [`Injector::for_schedule`], with each fault's place in the list as its seed.
    pub fn new(
        faults: &[Fault],
        topology: &Topology,
        window: Duration,
        seed: u64,
        repeat: u32,
    ) -> Result<Self, FaultError> {
        let schedule = (faults.iter().zip(0..)).map(|(fault, place)| fault.scheduled(place));
        Self::for_schedule(schedule, topology, window, seed, repeat)
    }
}
