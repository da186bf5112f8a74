//! One replica: its process, and what outlives that.

use std::sync::Arc;
use std::time::Duration;

use racs_consensus::{
    Config, Effect, Event, Executor, Output, Protocol, Spec, StateMachine, Status, Traffic,
};
use racs_faults::Clock;
use racs_network::Node;
use racs_results::{DigestPoint, ReplicaMeasurement};
use racs_storage::{DiskError, Limits, MemoryDisk, Ready, StartError, States, Storage};

use crate::disk::Disk;
use crate::links::Links;
use crate::trace::Trace;
use crate::turn::Turn;
use crate::weight::Weight;

/// What a replica's work costs on its one core.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cpu {
    /// For each message that it sends or receives.
    pub message: Duration,
    /// For each 1,000 bytes that it sends or receives.
    pub kilobyte: Duration,
    /// For each command that it applies.
    pub command: Duration,
}

impl Cpu {
    #[inline]
    pub(crate) fn frame(&self, bytes: usize) -> Duration {
        self.message + Duration::from_nanos(self.kilobyte.as_nanos() as u64 * bytes as u64 / 1000)
    }
}

/// A node did what no sound one does, so the simulation cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Halt(pub(crate) String);

/// What a turn needs from outside its replica.
pub(crate) struct Environment {
    pub spec: &'static Spec,
    pub cpu: Cpu,
    pub weight: Weight,
    pub links: Links,
    pub trace: Trace,
}

/// All that outlives a crash, and the process if there is one.
pub(crate) struct Replica {
    pub config: Config,
    pub disk: Option<Disk>,
    pub process: Option<Process>,
    /// Its event times count from the start of the simulation.
    pub seen: ReplicaMeasurement,
    pub cpu_used: Duration,
    /// How much of that its samples have covered.
    pub cpu_sampled: Duration,
    /// What it has sent since its last sample.
    pub traffic: Traffic,
}

pub(crate) struct Process {
    pub protocol: Box<dyn Protocol>,
    pub executor: Executor<Box<dyn StateMachine>>,
    pub states: Arc<States>,
    pub out: Output,
    pub ready: Ready,
    pub effects: Vec<Effect>,
    pub paused: bool,
    pub clock: Clock,
    /// The end of its last turn, or how far the current one has got.
    pub busy_until: Duration,
}

impl Replica {
    /// A replica whose disk was damaged rejoins, or stays down if its protocol cannot.
    pub fn start(
        &mut self,
        now: Duration,
        env: &mut Environment,
        machine: impl Fn() -> Box<dyn StateMachine>,
    ) -> Result<(), Halt> {
        let mut started = self.recover(now, env, machine());
        if let Err(StartError::Disk(damage @ DiskError::Damaged { .. })) = &started
            && let Some(disk) = self.disk.as_mut().filter(|disk| disk.is_suspect)
        {
            let id = self.config.id;
            env.trace.note(now, || format!("{id} stops: {damage}"));
            if !env.spec.can_rejoin() {
                return Ok(());
            }
            disk.replace();
            self.count("damage_found");
            started = self.recover(now, env, machine());
        }
        started.map_err(|error| self.halt(format!("cannot read its disk: {error}")))
    }

    fn recover(
        &mut self,
        now: Duration,
        env: &Environment,
        machine: Box<dyn StateMachine>,
    ) -> Result<(), StartError> {
        let storage = match &self.disk {
            Some(disk) => {
                disk.files.fail_after(None);
                Storage::open(disk.files.clone(), disk.model.limits, true)
            }
            None => Storage::open(Arc::new(MemoryDisk::default()), Limits::default(), false),
        };
        let (mut out, mut executor) = (Output::default(), Executor::new(machine, &self.config));
        let started =
            storage?.start(env.spec, self.config.clone(), &mut executor, now, &mut out)?;
        let mut protocol = started.protocol;
        if let Some(disk) = &mut self.disk {
            disk.attach(started.log, protocol.is_rejoining());
        }
        if started.was_torn {
            self.count("torn_write");
        }
        protocol.flush(now, &mut out);
        let replay_time = env
            .cpu
            .command
            .mul_f64((started.commands * env.weight.factor) as f64);
        self.cpu_used += replay_time;
        self.process = Some(Process {
            protocol,
            executor,
            states: started.states,
            out,
            ready: Ready::default(),
            effects: Vec::new(),
            paused: false,
            clock: Clock::default(),
            busy_until: now + replay_time,
        });
        Ok(())
    }

    pub fn count(&mut self, path: &str) {
        *self.seen.counters.entry(path.into()).or_default() += 1;
    }

    /// Moves the process's counters to those that outlive it.
    pub fn keep_counters(&mut self) {
        let counters =
            (self.process.iter_mut()).flat_map(|one| std::mem::take(&mut one.out.counters));
        for (name, count) in counters {
            *self.seen.counters.entry(name.into()).or_default() += count;
        }
    }

    /// Ends the process, and keeps what it measured.
    pub fn stop(&mut self) {
        self.keep_counters();
        let Some(process) = self.process.take() else {
            return;
        };
        let points = process.executor.digests().into_iter();
        self.seen.digests.extend(points.map(|point| DigestPoint {
            stream: point.stream,
            position: point.position,
            digest: point.digest,
        }));
    }

    pub fn status(&self) -> Option<Status> {
        (self.process.as_ref()).map(|process| process.protocol.status())
    }

    pub fn is_rejoining(&self) -> bool {
        (self.process.as_ref()).is_some_and(|process| process.protocol.is_rejoining())
    }

    /// Takes a turn if it is running and free, and sets its next alarm.
    pub fn turn(&mut self, now: Duration, env: &mut Environment) -> Result<(), Halt> {
        let id = self.config.id;
        let node = Node::Replica(id);
        let Some(process) = self.process.as_mut().filter(|process| !process.paused) else {
            env.links.set_alarm(node, Duration::MAX);
            return Ok(());
        };
        if process.busy_until > now {
            env.links.set_alarm(node, process.busy_until);
            return Ok(());
        }
        process.busy_until = now;
        let mut turn = Turn {
            id,
            now,
            clock: process.clock.read(now),
            traffic: &mut self.traffic,
            process,
            disk: self.disk.as_mut(),
            env,
        };
        let outcome = turn.take();
        self.cpu_used += process.busy_until - now;
        for Event { name, detail, view } in process.out.events.drain(..) {
            env.trace.note(now, || format!("{id} ! {name}: {detail}"));
            (env.links.tape).mark(now, Some(id), || format!("{name}: {detail}"));
            self.seen.events.push(racs_results::Event {
                time_ns: now.as_nanos() as i64,
                event: name.into(),
                detail,
                view,
            });
        }
        let next = outcome.map_err(|problem| self.halt(problem))?;
        env.links.set_alarm(node, next);
        Ok(())
    }

    fn halt(&self, problem: String) -> Halt {
        Halt(format!("replica {} {problem}", self.config.id))
    }
}
