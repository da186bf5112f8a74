//! Combines a run's faults into the steps that a testbed carries out.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use racs_network::{Node, Rules, Topology};
use serde::{Deserialize, Serialize};

use crate::conditions::Conditions;
use crate::fault::{CLOCK_SPEEDS, FaultError, FaultKind, Milestone, ScheduledFault};
use crate::timeline::{Timeline, Turn};

/// Whether a fault began or ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Apply,
    Heal,
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Action::Apply => "apply",
            Action::Heal => "heal",
        })
    }
}

/// A row of `faults.csv`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// When it really happened: the time given to [`Injector::advance`].
    pub time: Duration,
    pub action: Action,
    /// See [`FaultKind::name`].
    pub kind: &'static str,
    pub replica: usize,
}

/// What to do to a replica's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProcessAction {
    /// Kill it, whether it is running or paused.
    Crash,
    /// Start it again from its disk. It is then running, even if it was paused when it crashed.
    Restart,
    Pause,
    Resume,
}

/// What changes at one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Step {
    pub rows: Vec<Row>,
    /// All the rules of each sender whose rules changed. They replace its earlier ones.
    pub rules: Vec<(Node, Rules)>,
    /// Replicas to act on, in this order. A dead replica is never paused, resumed or killed.
    pub actions: Vec<(usize, ProcessAction)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Process {
    Running,
    Paused,
    Dead,
}

/// Faults that have not begun, in a form that can travel to another host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Schedule {
    faults: Vec<ScheduledFault>,
    replicas: usize,
    window: Duration,
    seed: u64,
    repeat: u32,
}

impl Schedule {
    /// It picks the same random victims on every host.
    pub fn injector(&self) -> Result<Injector, FaultError> {
        let topology = Topology::new(self.replicas, Vec::new(), None);
        let faults = self.faults.iter().cloned();
        Injector::for_schedule(faults, &topology, self.window, self.seed, self.repeat)
    }
}

/// Carries a run's faults through its window. Times count from the start of that window.
///
/// Wait until [`next_due`](Self::next_due), call [`advance`](Self::advance), carry out the step,
/// and repeat until nothing is due. Faults may overlap: a link gets the sum of its impairments, and
/// a replica stays paused or dead until the last fault that holds it heals.
#[derive(Debug)]
pub struct Injector {
    topology: Topology,
    window: Duration,
    seed: u64,
    repeat: u32,
    timelines: Vec<Timeline>,
    /// The faults whose triggers have not gone off.
    waiting: Vec<Timeline>,
    leader: usize,
    installed: BTreeMap<Node, Rules>,
    processes: Vec<Process>,
}

impl Injector {
    /// Random targets depend on `seed`, `repeat`, the number of replicas and the fault's own seed,
    /// and on nothing else. Fails if a fault does not pass [`ScheduledFault::check`].
    pub fn for_schedule(
        schedule: impl IntoIterator<Item = ScheduledFault>,
        topology: &Topology,
        window: Duration,
        seed: u64,
        repeat: u32,
    ) -> Result<Self, FaultError> {
        let (mut timelines, mut waiting) = (Vec::new(), Vec::new());
        for fault in schedule {
            fault.check(topology.replicas, window)?;
            let key = [seed, repeat.into(), fault.seed];
            match fault.trigger {
                None => timelines.push(Timeline::new(fault, window, key)),
                Some(_) => waiting.push(Timeline::new(fault, window, key)),
            }
        }
        Ok(Self {
            timelines,
            waiting,
            leader: 0,
            installed: BTreeMap::new(),
            processes: vec![Process::Running; topology.replicas],
            topology: topology.clone(),
            window,
            seed,
            repeat,
        })
    }

    /// If a fault hunts the leader, gives up the link faults and pauses, for the hosts to carry out
    /// themselves. They go together, since impairments add up. Call it before the first step.
    pub fn delegate(&mut self) -> Option<Schedule> {
        let can_go = |Timeline { fault, .. }: &mut Timeline| {
            fault.kind != FaultKind::Crash && !fault.kind.is_condition()
        };
        let hunts = (self.timelines.iter_mut()).any(|one| can_go(one) && one.fault.hunts());
        hunts.then(|| Schedule {
            faults: Vec::from_iter(self.timelines.extract_if(.., can_go).map(|one| one.fault)),
            replicas: self.topology.replicas,
            window: self.window,
            seed: self.seed,
            repeat: self.repeat,
        })
    }

    /// Tells it that a replica has just reached a milestone. Returns whether that made a fault due.
    pub fn notice(&mut self, now: Duration, milestone: Milestone, replica: usize) -> bool {
        let before = self.timelines.len();
        let set_off = |timeline: &mut Timeline| timeline.notice(now, milestone, replica);
        self.timelines.extend(self.waiting.extract_if(.., set_off));
        self.timelines.len() > before
    }

    /// When something next changes: at the end of the window at the latest.
    pub fn next_due(&self) -> Option<Duration> {
        self.timelines
            .iter()
            .filter_map(|timeline| timeline.due)
            .min()
    }

    /// Makes every change that is due by `now`.
    ///
    /// `leader` is the leader of the highest view known. `None` stands for the last one given, or
    /// for replica 0 if none ever was.
    pub fn advance(&mut self, now: Duration, leader: Option<usize>) -> Step {
        self.advance_with(now, leader, |_, _| {})
    }

    /// As [`advance`](Self::advance), and shows each fault that begins with its victims. A step
    /// holds only link rules and process actions, so the caller carries out the other kinds.
    pub fn advance_with(
        &mut self,
        now: Duration,
        leader: Option<usize>,
        mut begins: impl FnMut(&ScheduledFault, &[usize]),
    ) -> Step {
        let replicas = self.topology.replicas;
        self.leader = leader
            .filter(|&known| known < replicas)
            .unwrap_or(self.leader);
        let mut rows = Vec::new();
        while let Some(due) = self.next_due().filter(|&due| due <= now) {
            let mut applied = Vec::new();
            for timeline in self.timelines.iter_mut().filter(|t| t.due == Some(due)) {
                let kind = timeline.fault.kind.name();
                let row = |action, replica| Row {
                    time: now,
                    action,
                    kind,
                    replica,
                };
                let Turn { healed, struck } = timeline.turn(due, replicas, self.leader);
                if !struck.is_empty() {
                    begins(&timeline.fault, &struck);
                }
                rows.extend(healed.into_iter().map(|replica| row(Action::Heal, replica)));
                applied.extend(
                    struck
                        .into_iter()
                        .map(|replica| row(Action::Apply, replica)),
                );
            }
            rows.append(&mut applied);
        }
        if rows.is_empty() {
            return Step::default();
        }
        (self.timelines).retain(|timeline| timeline.due.is_some() || !timeline.victims.is_empty());
        Step {
            rows,
            rules: self.changed_rules(),
            actions: self.process_actions(),
        }
    }

    /// The rules in force for a sender. A restarted replica needs them again.
    pub fn rules(&self, from: Node) -> Rules {
        let mut rules = Rules::default();
        for Timeline { fault, victims, .. } in &self.timelines {
            let Some(impairment) = victims.first().and_then(|_| fault.kind.impairment()) else {
                continue;
            };
            for to in self.topology.nodes() {
                if fault.hits(victims, self.topology.replicas, from, to) {
                    rules.add(to, impairment);
                }
            }
        }
        rules
    }

    /// The conditions in force for a replica. They may have changed if a step has a row for it.
    pub fn conditions(&self, replica: usize) -> Conditions {
        let mut conditions = Conditions::default();
        for timeline in self
            .timelines
            .iter()
            .filter(|t| t.victims.contains(&replica))
        {
            match timeline.fault.kind {
                FaultKind::Disk { delay } => conditions.sync_delay += delay,
                FaultKind::Clock { speed } => conditions.clock_speed *= speed,
                _ => {}
            }
        }
        conditions.clock_speed =
            (conditions.clock_speed).clamp(*CLOCK_SPEEDS.start(), *CLOCK_SPEEDS.end());
        conditions
    }

    fn changed_rules(&mut self) -> Vec<(Node, Rules)> {
        let mut changed = Vec::new();
        for node in self.topology.nodes() {
            let wanted = self.rules(node);
            let before = self.installed.insert(node, wanted.clone());
            if before.unwrap_or_default() != wanted {
                changed.push((node, wanted));
            }
        }
        changed
    }

    fn process_actions(&mut self) -> Vec<(usize, ProcessAction)> {
        use {Process::*, ProcessAction::*};
        let mut actions = Vec::new();
        for (replica, process) in self.processes.iter_mut().enumerate() {
            let held_by = |kind: FaultKind| {
                let mut timelines = self.timelines.iter();
                timelines.any(|t| t.victims.contains(&replica) && t.fault.kind == kind)
            };
            let wanted = match (held_by(FaultKind::Crash), held_by(FaultKind::Pause)) {
                (true, _) => Dead,
                (false, true) => Paused,
                (false, false) => Running,
            };
            let needed: &[_] = match (std::mem::replace(process, wanted), wanted) {
                (Running | Paused, Dead) => &[Crash],
                (Running, Paused) => &[Pause],
                (Paused, Running) => &[Resume],
                (Dead, Running) => &[Restart],
                (Dead, Paused) => &[Restart, Pause],
                (Running, Running) | (Paused, Paused) | (Dead, Dead) => &[],
            };
            actions.extend(needed.iter().map(|&action| (replica, action)));
        }
        actions
    }
}
