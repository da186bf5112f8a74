//! Plays a fault schedule. Its only random choices come from the seed of the fault at hand.

use std::time::Duration;

use racs_faults::{FaultKind, Injector, Milestone, ProcessAction, ScheduledFault};
use racs_network::{Impairment, Node, Topology};
use rand::{RngExt, SeedableRng};

use super::random::{Rng, log_uniform};
use super::scenario::{Damage, Scenario};
use crate::world::World;

/// A fault that has begun.
pub(super) struct Applied {
    pub time: Duration,
    pub fault: ScheduledFault,
    pub victims: Vec<usize>,
}

pub(super) struct Nemesis {
    injector: Injector,
    next_due: Duration,
    end: Duration,
    /// A link between replicas before the first reroute, and after the healing.
    calm: Impairment,
    /// Each link's own delay, by sender and receiver.
    routes: Vec<Vec<Impairment>>,
    /// For each replica, what decides the losses of its next crash.
    crash_seeds: Vec<u64>,
    damage: Damage,
    pub applied: Vec<Applied>,
}

impl Nemesis {
    pub fn new(scenario: &Scenario, topology: &Topology) -> Self {
        let (faults, replicas) = (scenario.faults.iter().cloned(), topology.replicas);
        let injector = Injector::for_schedule(faults, topology, scenario.hostile, 0, 0);
        let calm = route(scenario.tunings[0].view_timeout / 50, Duration::ZERO);
        Self {
            injector: injector.expect("each fault was checked when it was drawn"),
            next_due: Duration::ZERO,
            end: scenario.hostile,
            calm,
            routes: vec![vec![calm; replicas]; replicas],
            crash_seeds: vec![0; replicas],
            damage: scenario.damage,
            applied: Vec::new(),
        }
    }

    pub fn begin(&mut self, world: &mut World) {
        (0..self.routes.len()).for_each(|from| self.install(from, world));
        self.apply_due(world);
    }

    /// At the healing, at the latest.
    pub fn next_due(&self) -> Duration {
        self.next_due
    }

    /// Applies the faults that waited for this.
    pub fn notice(&mut self, milestone: Milestone, replica: usize, world: &mut World) {
        if world.now() < self.end && self.injector.notice(world.now(), milestone, replica) {
            self.apply_due(world);
        }
    }

    /// Begins and heals all that is due.
    pub fn apply_due(&mut self, world: &mut World) {
        let (time, mut begun) = (world.now(), Vec::new());
        let step = (self.injector).advance_with(time, world.leader(), |fault, victims| {
            let (fault, victims) = (fault.clone(), victims.to_vec());
            begun.push(Applied {
                time,
                fault,
                victims,
            });
        });
        self.next_due = self.injector.next_due().unwrap_or(self.end);
        for applied in begun {
            world.note(|| applied.fault.describe(&applied.victims));
            self.apply(&applied.fault, &applied.victims, world);
            self.applied.push(applied);
        }
        for (from, _) in step.rules {
            if let Node::Replica(from) = from {
                self.install(from, world);
            }
        }
        for (replica, action) in step.actions {
            match action {
                ProcessAction::Crash => {
                    let mut rng = Rng::seed_from_u64(self.crash_seeds[replica]);
                    match rng.random_bool(self.damage.chance) {
                        true => world.crash_and_damage(replica, &mut rng, self.damage.bug),
                        false => world.crash(replica, |unsure| rng.random_range(0..=unsure)),
                    }
                }
                ProcessAction::Restart => world.restart(replica),
                ProcessAction::Pause => world.pause(replica),
                ProcessAction::Resume => world.resume(replica),
            }
        }
    }

    /// Ends every fault but a crash without a disk, and makes the network fast.
    pub fn heal(&mut self, world: &mut World) {
        world.note(|| "the network heals".into());
        (self.routes.iter_mut()).for_each(|routes| routes.fill(self.calm));
        self.begin(world);
    }

    /// Does the part of a fault that is neither a link rule nor a process action.
    fn apply(&mut self, fault: &ScheduledFault, victims: &[usize], world: &mut World) {
        let (rng, replicas) = (&mut Rng::seed_from_u64(fault.seed), self.routes.len());
        for &victim in victims {
            match &fault.kind {
                FaultKind::Crash => self.crash_seeds[victim] = rng.random(),
                FaultKind::ClockJump { by } => world.jump_clock(victim, *by),
                FaultKind::MoveClient { client } => world.move_client(*client, victim),
                FaultKind::Reroute { delays, jitter } => {
                    let draw = || route(log_uniform(rng, delays.clone()), *jitter);
                    self.routes[victim].fill_with(draw);
                    self.install(victim, world);
                }
                FaultKind::Disconnect { loses_all, .. } => {
                    let until = (fault.duration).map_or(self.end, |length| world.now() + length);
                    let from = Node::Replica(victim);
                    let hit = |&to: &usize| fault.hits(victims, replicas, from, Node::Replica(to));
                    for peer in (0..replicas).filter(hit) {
                        world.break_link(victim, peer, until, |frames| match loses_all {
                            true => 0,
                            false => rng.random_range(0..=frames),
                        });
                    }
                }
                _ => {}
            }
        }
    }

    fn install(&self, from: usize, world: &mut World) {
        let mut rules = self.injector.rules(Node::Replica(from));
        for (to, &route) in self.routes[from].iter().enumerate() {
            rules.add(Node::Replica(to), route);
        }
        world.set_rules(Node::Replica(from), rules);
    }
}

fn route(delay: Duration, jitter: Duration) -> Impairment {
    Impairment {
        delay,
        jitter,
        ..Impairment::default()
    }
}
