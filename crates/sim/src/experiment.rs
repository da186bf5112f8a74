//! One run of an experiment, in virtual time.

use std::rc::Rc;
use std::time::Duration;

use racs_client::{Load, Options};
use racs_consensus::{Spec, Tuning};
use racs_faults::{Action, Injector, ProcessAction};
use racs_network::{Tcp, Topology};
use racs_results::{FaultAction, FaultRow, Measurements, Observed};
use racs_storage::Limits;

use crate::disk::DiskModel;
use crate::footprint::Footprint;
use crate::guard::{Guard, Room};
use crate::replica::{Cpu, Halt};
use crate::stale;
use crate::weight::Weight;
use crate::world::{Setup, World};

/// How often the drain looks whether all is answered.
const DRAIN_STEP: Duration = Duration::from_millis(10);

/// One cluster under one load. Equal experiments give equal measurements.
pub struct Experiment {
    pub spec: &'static Spec,
    pub topology: Topology,
    pub tuning: Tuning,
    /// What any one client offers. The others differ only in their number.
    pub load: Load,
    pub injector: Injector,
    pub cpu: Cpu,
    /// How long a sync takes, or `None` for replicas with no disk.
    pub sync_time: Option<Duration>,
    /// Above this many commands a second, one simulated command stands for several.
    pub max_rate: Option<f64>,
    /// Plants a flaw in the store: its reads are a write behind.
    pub stale_reads: bool,
}

impl Experiment {
    /// Runs it over ideal links.
    pub fn run(self) -> Result<Measurements, Halt> {
        self.run_over(None)
    }

    /// Runs it over a model of TCP, or with `None` over ideal links.
    pub fn run_over(self, tcp: Option<Tcp>) -> Result<Measurements, Halt> {
        let mut options = Options::default();
        options.read_back = self.load.drain;
        self.observe(tcp, options).map(Into::into)
    }

    /// Like [`run_over`](Self::run_over), with these options for its clients.
    pub fn observe(self, tcp: Option<Tcp>, options: Options) -> Result<Observed, Halt> {
        self.observe_within(tcp, options, None)
    }

    /// Like [`observe`](Self::observe), but it halts once `room` refuses it so many more bytes.
    #[doc(hidden)]
    pub fn observe_within(
        mut self,
        tcp: Option<Tcp>,
        options: Options,
        room: Option<Room>,
    ) -> Result<Observed, Halt> {
        let guard = Guard::new(Footprint::new(&self.load, &options, self.max_rate), room);
        let weight = Weight::new(&self.load, self.max_rate);
        let mut world = self.world(weight, tcp, options, guard.clone());
        let (warmup, duration) = (self.load.warmup, self.load.duration);
        let cpu_used = |world: &World| Vec::from_iter(world.replicas().iter().map(|r| r.cpu_used));

        guard.run_until(&mut world, warmup)?;
        let cpu_before = cpu_used(&world);
        let faults = self.inject(&mut world, &guard)?;
        guard.run_until(&mut world, warmup + duration)?;
        let cpu_after = cpu_used(&world);
        drain(&mut world, &guard)?;
        world.begin_read_back();
        drain(&mut world, &guard)?;

        let mut observed = world.finish();
        let Measurements {
            replicas, clients, ..
        } = &mut observed.measurements;
        for (number, replica) in replicas.iter_mut().enumerate() {
            replica.cpu = Some(cpu_after[number] - cpu_before[number]);
            for event in &mut replica.events {
                event.time_ns -= warmup.as_nanos() as i64;
            }
        }
        let weight = weight.factor as u64;
        clients.iter_mut().for_each(|client| client.scale(weight));
        (observed.measurements.faults, observed.measurements.weight) = (faults, weight);
        Ok(observed)
    }

    fn world(&self, weight: Weight, tcp: Option<Tcp>, options: Options, guard: Rc<Guard>) -> World {
        let stale_reads = self.stale_reads;
        World::new(Setup {
            spec: self.spec,
            topology: self.topology.clone(),
            tcp,
            tunings: vec![weight.tuning(&self.tuning); self.topology.replicas],
            load: weight.load(&self.load),
            options,
            machines: Box::new(move |_| guard.store(weight.store(stale::store(stale_reads)))),
            disk: self.sync_time.map(|sync_time| DiskModel {
                sync_time,
                limits: Limits::default(),
                sends_before_sync: false,
            }),
            cpu: self.cpu,
            weight,
            seed: self.load.seed,
            traced: false,
        })
    }

    /// Runs the window as far as its last fault.
    fn inject(&mut self, world: &mut World, guard: &Guard) -> Result<Vec<FaultRow>, Halt> {
        let mut rows = Vec::new();
        while let Some(due) = self.injector.next_due() {
            guard.run_until(world, self.load.warmup + due)?;
            let step = self.injector.advance(due, world.leader());
            for (from, rules) in step.rules {
                world.set_rules(from, rules);
            }
            for (replica, action) in step.actions {
                match action {
                    ProcessAction::Crash => world.crash(replica, |_| 0),
                    ProcessAction::Restart => world.restart(replica),
                    ProcessAction::Pause => world.pause(replica),
                    ProcessAction::Resume => world.resume(replica),
                }
            }
            rows.extend(step.rows.iter().map(|row| FaultRow {
                time_ns: due.as_nanos() as i64,
                action: match row.action {
                    Action::Apply => FaultAction::Apply,
                    Action::Heal => FaultAction::Heal,
                },
                kind: row.kind.into(),
                replica: row.replica,
            }));
        }
        Ok(rows)
    }
}

fn drain(world: &mut World, guard: &Guard) -> Result<(), Halt> {
    while !world.clients_are_done() {
        guard.run_until(world, world.now() + DRAIN_STEP)?;
    }
    Ok(())
}
