//! What a fault is, and which links it touches.

use std::ops::RangeInclusive;
use std::time::Duration;

use racs_network::{Impairment, Node};
use serde::{Deserialize, Serialize};

/// Anything shorter is finer than a testbed can switch faults.
const SHORTEST_EPOCH: Duration = Duration::from_millis(1);
pub(crate) const CLOCK_SPEEDS: RangeInclusive<f64> = 0.01..=100.0;

/// One entry of a fault schedule. It says all that the fault does, so that removing one entry
/// changes no other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScheduledFault {
    pub kind: FaultKind,
    /// It hits all of these.
    pub target: Vec<Victim>,
    /// Counted from the start of the window.
    pub start: Duration,
    /// What it waits for from `start` on. `None`: it begins at `start`.
    pub trigger: Option<Trigger>,
    /// `None`: to the end of the window, when everything but a crash heals.
    pub duration: Option<Duration>,
    /// Heal, and pick the target anew, this often.
    pub epoch: Option<Duration>,
    /// Strike a victim only when it leads, and for this long each time.
    pub when_leading: Option<Duration>,
    /// Matters to link faults only.
    pub direction: Direction,
    /// Matters to link faults only.
    pub scope: Scope,
    /// Seeds its own random choices, such as its victims and what a crash loses.
    pub seed: u64,
}

/// What happens to the target.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum FaultKind {
    /// Added to each link's own delay.
    Delay { delay: Duration, jitter: Duration },
    /// The share of packets lost, from 0 to 1.
    Loss { loss: f64 },
    /// A cap on each link, in bits a second.
    Bandwidth { bandwidth: u64 },
    /// Holds the frames on the links to the replicas in `from` until it heals. `None`: to those
    /// outside the target, or between all replicas if there are none outside it.
    Partition { from: Option<Vec<usize>> },
    /// Closes the connections that such a partition would cut. Each loses a random tail of the
    /// frames in flight, or all of them.
    Disconnect {
        from: Option<Vec<usize>>,
        loses_all: bool,
    },
    /// Each link from the target to a peer gets a random delay in place of its own, for good.
    Reroute {
        delays: RangeInclusive<Duration>,
        jitter: Duration,
    },
    /// With a duration, the replica restarts from its disk.
    Crash,
    /// The process stops, and later goes on.
    Pause,
    /// The clock jumps forward, so timers fire early.
    ClockJump { by: Duration },
    /// The client connects to the target, and sends again all that is unanswered.
    MoveClient { client: usize },
    /// Each sync takes this much longer.
    Disk { delay: Duration },
    /// The timers run at this speed. A sound clock has 1.
    Clock { speed: f64 },
}

/// A replica or several, picked when the fault or its epoch begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Victim {
    Leader,
    /// The replica that set off the fault's trigger. Without a trigger, none.
    Triggering,
    /// One replica.
    Random,
    /// As many replicas as the cluster can lose.
    RandomMinority,
    All,
    Replica(usize),
    /// One replica that does not lead.
    Follower,
}

/// Begins a fault the `nth` time, from 1, that any replica reaches the milestone. If that does not
/// happen `within` this long of the fault's start, the fault never begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trigger {
    pub milestone: Milestone,
    pub nth: usize,
    pub within: Duration,
}

impl Trigger {
    pub fn new(milestone: Milestone, nth: usize, within: Duration) -> Self {
        Self {
            milestone,
            nth,
            within,
        }
    }
}

/// A moment at which a protocol is most easily upset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Milestone {
    /// A replica becomes the leader.
    Elected,
    /// A leader commits for the first time in its view.
    FirstCommit,
    /// A replica changes its view or role, and does not lead.
    ViewChange,
    /// A replica reports an event.
    Event,
}

/// Whether a link fault hits what the target sends, what it receives, or both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    Egress,
    Ingress,
    Both,
}

/// Whether a link fault hits the target's links with clients too, or only those with replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scope {
    All,
    Peers,
}

/// Why a fault cannot happen as it is written.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum FaultError {
    #[error("there is no replica {replica}: the {replicas} replicas are numbered from 0")]
    NoSuchReplica { replica: usize, replicas: usize },
    #[error("the list of replicas is empty: name at least one")]
    NoReplicas,
    #[error("a cluster of {0} has no minority that it can lose: use at least 3 replicas")]
    NoMinority(usize),
    #[error("the partition cuts nothing: `from` must name a replica other than the target")]
    NothingCut,
    #[error("the fault starts at {start:?}, but the window ends at {window:?}: start it earlier")]
    TooLate { start: Duration, window: Duration },
    #[error("the fault lasts no time: give a longer `duration`, or leave it out")]
    NoDuration,
    #[error("`epoch` is too short: give at least {SHORTEST_EPOCH:?}")]
    ShortEpoch,
    #[error("`loss` must be from 0% to 100%")]
    LossOutOfRange,
    #[error("`bandwidth` must be above zero: to cut a link, use a partition")]
    NoBandwidth,
    #[error("a cluster of one has no follower: use at least 2 replicas")]
    NoFollower,
    #[error("`speed` must be from 1% to 10000%")]
    SpeedOutOfRange,
}

impl FaultKind {
    /// Its name in the experiment file and in `faults.csv`.
    pub fn name(&self) -> &'static str {
        match self {
            FaultKind::Delay { .. } => "delay",
            FaultKind::Loss { .. } => "loss",
            FaultKind::Bandwidth { .. } => "bandwidth",
            FaultKind::Partition { .. } => "partition",
            FaultKind::Crash => "crash",
            FaultKind::Pause => "pause",
            FaultKind::Disconnect { .. } => "disconnect",
            FaultKind::Reroute { .. } => "reroute",
            FaultKind::ClockJump { .. } => "clock-jump",
            FaultKind::MoveClient { .. } => "move-client",
            FaultKind::Disk { .. } => "disk",
            FaultKind::Clock { .. } => "clock",
        }
    }

    /// Whether it acts on links.
    pub fn is_link_fault(&self) -> bool {
        self.impairment().is_some()
    }

    /// Whether it is one of a replica's [`Conditions`](crate::Conditions).
    pub fn is_condition(&self) -> bool {
        matches!(self, FaultKind::Disk { .. } | FaultKind::Clock { .. })
    }

    pub(crate) fn impairment(&self) -> Option<Impairment> {
        let healthy = Impairment::default();
        match *self {
            FaultKind::Delay { delay, jitter } => Some(Impairment {
                delay,
                jitter,
                ..healthy
            }),
            FaultKind::Loss { loss } => Some(Impairment { loss, ..healthy }),
            FaultKind::Bandwidth { bandwidth } => Some(Impairment {
                bandwidth: Some(bandwidth),
                ..healthy
            }),
            FaultKind::Partition { .. } => Some(Impairment {
                cut: true,
                ..healthy
            }),
            _ => None,
        }
    }
}

impl ScheduledFault {
    /// Whether it looks for the leader again and again.
    pub(crate) fn hunts(&self) -> bool {
        let follows = self.epoch.is_some() && self.target.contains(&Victim::Leader);
        follows || self.when_leading.is_some()
    }

    /// A fault that lasts for the whole window, with its kind's default direction and scope.
    pub fn new(kind: FaultKind, target: Vec<Victim>) -> Self {
        let (direction, scope) = match kind {
            FaultKind::Partition { .. } | FaultKind::Disconnect { .. } => {
                (Direction::Both, Scope::Peers)
            }
            _ => (Direction::Egress, Scope::All),
        };
        Self {
            kind,
            target,
            start: Duration::ZERO,
            trigger: None,
            duration: None,
            epoch: None,
            when_leading: None,
            direction,
            scope,
            seed: 0,
        }
    }

    /// Checks that it can happen to this many replicas in a window of this length.
    pub fn check(&self, replicas: usize, window: Duration) -> Result<(), FaultError> {
        let listed = self.target.iter().filter_map(|victim| match *victim {
            Victim::Replica(replica) => Some(replica),
            _ => None,
        });
        if let Some(highest) = listed.max() {
            check_list(&[highest], replicas)?;
        }
        if replicas < 3 && self.target.contains(&Victim::RandomMinority) {
            return Err(FaultError::NoMinority(replicas));
        }
        if replicas < 2 && self.target.contains(&Victim::Follower) {
            return Err(FaultError::NoFollower);
        }
        if replicas == 0 || self.target.is_empty() {
            return Err(FaultError::NoReplicas);
        }
        match &self.kind {
            FaultKind::Loss { loss } if !(0.0..=1.0).contains(loss) => {
                return Err(FaultError::LossOutOfRange);
            }
            FaultKind::Clock { speed } if !CLOCK_SPEEDS.contains(speed) => {
                return Err(FaultError::SpeedOutOfRange);
            }
            FaultKind::Bandwidth { bandwidth: 0 } => return Err(FaultError::NoBandwidth),
            FaultKind::MoveClient { client } => check_list(&[*client], replicas)?,
            FaultKind::Partition { from: Some(from) }
            | FaultKind::Disconnect {
                from: Some(from), ..
            } => {
                check_list(from, replicas)?;
                let far = from.iter().copied().map(Victim::Replica);
                let mut ends = far.chain(self.target.iter().copied());
                if ends.all(|end| end == Victim::Replica(from[0])) {
                    return Err(FaultError::NothingCut);
                }
            }
            _ => {}
        }
        if self.start >= window {
            let start = self.start;
            return Err(FaultError::TooLate { start, window });
        }
        if self.duration == Some(Duration::ZERO) {
            return Err(FaultError::NoDuration);
        }
        if self.epoch.is_some_and(|epoch| epoch < SHORTEST_EPOCH) {
            return Err(FaultError::ShortEpoch);
        }
        Ok(())
    }

    /// Whether frames from `from` to `to` are hit while `victims` are the target.
    pub fn hits(&self, victims: &[usize], replicas: usize, from: Node, to: Node) -> bool {
        let between = |near: Node, far: Node| {
            matches!(near, Node::Replica(replica) if victims.contains(&replica))
                && self.reaches(victims, replicas, far)
        };
        from != to
            && match self.direction {
                Direction::Egress => between(from, to),
                Direction::Ingress => between(to, from),
                Direction::Both => between(from, to) || between(to, from),
            }
    }

    /// Whether a victim's link with `far` is one that this fault concerns.
    fn reaches(&self, victims: &[usize], replicas: usize, far: Node) -> bool {
        let Node::Replica(peer) = far else {
            return self.scope == Scope::All;
        };
        match &self.kind {
            FaultKind::Partition { from } | FaultKind::Disconnect { from, .. } => match from {
                Some(from) => from.contains(&peer),
                None => victims.len() == replicas || !victims.contains(&peer),
            },
            _ => true,
        }
    }
}

fn check_list(list: &[usize], replicas: usize) -> Result<(), FaultError> {
    match list.iter().max() {
        None => Err(FaultError::NoReplicas),
        Some(&replica) if replica >= replicas => {
            Err(FaultError::NoSuchReplica { replica, replicas })
        }
        Some(_) => Ok(()),
    }
}
