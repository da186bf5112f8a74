//! One run of an experiment, in virtual time.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use racs_client::{Load, Options};
use racs_consensus::{Spec, Tuning};
use racs_faults::{Action, Injector, ProcessAction};
use racs_network::{Tcp, Topology};
use racs_results::{BUCKET_NS, FaultAction, FaultRow, Measurements, Observed, ReplicaLog};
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

/// What to watch in a run, beside its measurements.
#[derive(Default)]
#[non_exhaustive]
pub struct Watch {
    /// It halts once this refuses it so many more bytes.
    pub room: Option<Room>,
    /// The stretch of the window whose messages are kept.
    pub trace: Option<Range<Duration>>,
}

/// Moves a world on, and samples its replicas at the end of every bucket.
struct Sampler {
    guard: Rc<Guard>,
    warmup: Duration,
    window: Duration,
    /// The bucket that ends next.
    index: i64,
    logs: Vec<ReplicaLog>,
}

impl Sampler {
    fn run_until(&mut self, world: &mut World, limit: Duration) -> Result<(), Halt> {
        loop {
            let end = self.warmup.as_nanos() as i64 + (self.index + 1) * BUCKET_NS;
            let end = Duration::from_nanos(end as u64);
            self.guard.run_until(world, end.min(limit))?;
            if end > limit {
                return Ok(());
            }
            world.sample(self.index, self.window, &mut self.logs);
            self.index += 1;
        }
    }

    fn drain(&mut self, world: &mut World) -> Result<(), Halt> {
        while !world.clients_are_done() {
            self.run_until(world, world.now() + DRAIN_STEP)?;
        }
        Ok(())
    }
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
        self.observe_with(tcp, options, Watch::default())
    }

    /// Like [`observe`](Self::observe).
    #[doc(hidden)]
    pub fn observe_with(
        mut self,
        tcp: Option<Tcp>,
        options: Options,
        watch: Watch,
    ) -> Result<Observed, Halt> {
        let guard = Guard::new(
            Footprint::new(&self.load, &options, self.max_rate),
            watch.room,
        );
        let weight = Weight::new(&self.load, &options, self.max_rate);
        let (warmup, duration) = (self.load.warmup, self.load.duration);
        let taped = watch.trace.clone().unwrap_or_default();
        let taped = warmup + taped.start..warmup + taped.end;
        if options.preload.is_some() {
            guard.ask_for_stores()?;
        }
        let mut world = self.world(weight, tcp, options, taped, guard.clone());
        let cpu_used = |world: &World| Vec::from_iter(world.replicas().iter().map(|r| r.cpu_used));
        let mut sampler = Sampler {
            guard,
            warmup,
            window: duration,
            index: (-(warmup.as_nanos() as i64)).div_euclid(BUCKET_NS),
            logs: vec![ReplicaLog::default(); self.topology.replicas],
        };

        sampler.run_until(&mut world, warmup)?;
        let cpu_before = cpu_used(&world);
        let faults = self.inject(&mut world, &mut sampler)?;
        sampler.run_until(&mut world, warmup + duration)?;
        let cpu_after = cpu_used(&world);
        sampler.drain(&mut world)?;
        world.begin_read_back();
        sampler.drain(&mut world)?;

        let trace = watch.trace.map(|_| world.take_tape(warmup));
        let mut observed = world.finish();
        (observed.trace, observed.replica_logs) = (trace, sampler.logs);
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

    fn world(
        &self,
        weight: Weight,
        tcp: Option<Tcp>,
        options: Options,
        taped: Range<Duration>,
        guard: Rc<Guard>,
    ) -> World {
        let stale_reads = self.stale_reads;
        let mut records = options.preload.map(|_| weight.load(&self.load).all_keys());
        (records.iter_mut()).for_each(|all| all.value_size = self.load.workload.value_size);
        let machine = move |_| {
            let mut store = stale::store(stale_reads);
            (records.iter())
                .for_each(|all| all.load_into(&mut store).expect("a map takes any put"));
            guard.store(weight.store(store))
        };
        World::new(Setup {
            spec: self.spec,
            topology: self.topology.clone(),
            tcp,
            tunings: vec![weight.tuning(&self.tuning); self.topology.replicas],
            load: weight.load(&self.load),
            options: weight.options(&self.load, options),
            machines: Box::new(machine),
            disk: self.sync_time.map(|sync_time| DiskModel {
                sync_time,
                limits: Limits::default(),
                sends_before_sync: false,
            }),
            cpu: self.cpu,
            weight,
            seed: self.load.seed,
            traced: false,
            taped,
        })
    }

    /// Runs the window as far as its last fault.
    fn inject(&mut self, world: &mut World, sampler: &mut Sampler) -> Result<Vec<FaultRow>, Halt> {
        let mut rows = Vec::new();
        while let Some(due) = self.injector.next_due() {
            sampler.run_until(world, self.load.warmup + due)?;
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
            for row in &step.rows {
                world.set_conditions(row.replica, self.injector.conditions(row.replica));
                // The world notes a crash or a pause itself.
                if !matches!(row.kind, "crash" | "pause") {
                    world.note(|| format!("{} {} on {}", row.action, row.kind, row.replica));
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
