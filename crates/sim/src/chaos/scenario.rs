//! All that a seed picks before its run begins.

use std::fmt;
use std::time::Duration;

use racs_client::{Access, Load, Options, Workload};
use racs_consensus::{Spec, Tuning};
use racs_faults::{FaultKind, ScheduledFault, Victim};
use racs_network::{Algorithm, Tcp};
use racs_storage::Limits;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::random::{Rng, log_uniform, pick};
use super::schedule;
use crate::disk::{DiskModel, RepairBug};

/// How long a healed cluster may take. Resending backs off to 16 s, so this is several tries.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// Small clusters are cheap and reach their corner cases soonest.
const SIZES: &[usize] = &[
    3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 5, 5, 5, 5, 5, 6, 7, 7, 8, 9, 10, 11,
];

#[derive(Clone, Debug)]
pub(super) struct Scenario {
    /// The protocol, with values for its own tuning keys.
    pub spec: &'static Spec,
    /// One for each replica. They differ at most in the length of a fallback.
    pub tunings: Vec<Tuning>,
    pub load: Load,
    pub options: Options,
    pub disk: Option<DiskModel>,
    pub damage: Damage,
    /// `None` for ideal links.
    pub tcp: Option<Tcp>,
    pub faults: Vec<ScheduledFault>,
    /// When the network heals.
    pub hostile: Duration,
    /// Seeds the replicas' own choices and the links' jitter.
    pub world_seed: u64,
}

/// What crashes do to the files that were synced.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Damage {
    /// That a crash damages one.
    pub chance: f64,
    pub bug: Option<RepairBug>,
}

impl Scenario {
    pub fn draw(spec: &'static Spec, seed: u64, always_restarts: bool) -> Self {
        let rng = &mut Rng::seed_from_u64(seed);
        let replicas = pick(rng, SIZES);
        let tuning = draw_tuning(rng);
        let timeout = tuning.view_timeout;
        let restarts = rng.random_bool(0.5) || always_restarts;
        let hostile = timeout * rng.random_range(10..=30);
        let mixed_fallbacks = rng.random_bool(0.2);
        let own_tuning = |_| match mixed_fallbacks {
            true => Tuning {
                fallback_blocks: Some(rng.random_range(2..=4)),
                ..tuning.clone()
            },
            false => tuning.clone(),
        };
        let mut scenario = Self {
            tunings: (0..replicas).map(own_tuning).collect(),
            load: draw_load(rng, replicas, &tuning, hostile),
            options: draw_options(&mut Rng::seed_from_u64(seed.rotate_left(16) ^ 2)),
            disk: restarts.then(|| DiskModel {
                sync_time: log_uniform(rng, timeout / 200..=timeout / 10),
                limits: draw_limits(rng),
                sends_before_sync: false,
            }),
            damage: Damage::default(),
            faults: schedule::draw(rng, replicas, timeout, hostile, restarts),
            hostile,
            world_seed: rng.random(),
            tcp: draw_tcp(&mut Rng::seed_from_u64(!seed)),
            // Drawn last, so that all protocols meet the same cluster and faults.
            spec: (spec.with_values(|key| key.chaos_values.choose(rng).copied()))
                .expect("the registry has checked that the values for chaos are in range"),
        };
        scenario.options.reads_apart = scenario.spec.options().reads_by_index();
        scenario
    }

    /// Has the crashes of some seeds, or `always`, damage their disks.
    pub fn maybe_damage(&mut self, seed: u64, always: bool) {
        let rng = &mut Rng::seed_from_u64(seed.rotate_left(48) ^ 3);
        if let Some(disk) = &mut self.disk {
            disk.limits.piece_bytes = pick(rng, &[16, 300, 256 << 10]);
            disk.limits.headroom = pick(rng, &[0, 200]);
            if rng.random_bool(0.3) || always {
                self.damage.chance = pick(rng, &[0.3, 1.0]);
            }
        }
    }

    /// Gives some seeds large values, and links that carry less than the load for a while.
    pub fn maybe_overload(&mut self, seed: u64) {
        let rng = &mut Rng::seed_from_u64(seed.rotate_left(32) ^ 1);
        // On an ideal link, the queue of a cap would outlast its heal.
        if self.tcp.is_none() || !rng.random_bool(0.25) {
            return;
        }
        let workload = &mut self.load.workload;
        workload.value_size = pick(rng, &[300, 3000, 10_000]);
        workload.keys = pick(rng, &[5, 50, 500]);
        let offered = 8.0 * self.load.rate * workload.value_size as f64;
        let bandwidth = (offered * pick(rng, &[0.1, 0.5, 2.0])) as u64;
        let victim = pick(rng, &[Victim::All, Victim::Leader, Victim::Random]);
        let mut cap = ScheduledFault::new(FaultKind::Bandwidth { bandwidth }, vec![victim]);
        cap.start = self.hostile.mul_f64(rng.random_range(0.0..0.5));
        cap.duration = Some((self.hostile - cap.start).mul_f64(rng.random_range(0.3..1.0)));
        cap.seed = rng.random();
        let place = self.faults.partition_point(|f| f.start <= cap.start);
        self.faults.insert(place, cap);
    }
}

/// Ideal links come back at once after a fault, so their runs get through more changes of leader.
fn draw_tcp(rng: &mut Rng) -> Option<Tcp> {
    let mut tcp = Tcp::default();
    tcp.algorithm = pick(rng, &[Algorithm::Cubic, Algorithm::Reno]);
    tcp.slow_start_after_idle = rng.random();
    rng.random_bool(0.5).then_some(tcp)
}

fn draw_options(rng: &mut Rng) -> Options {
    let mut options = Options::default();
    options.cas = pick(rng, &[0.0, 0.1, 0.2]);
    // Every seed has fewer commands. This bounds the reads after those with many keys.
    options.max_checked = 500;
    options.read_back = 2 * PATIENCE;
    options
}

fn draw_limits(rng: &mut Rng) -> Limits {
    let mut limits = Limits::default();
    limits.checkpoint_after = pick(rng, &[0, 3000, usize::MAX]);
    if rng.random_bool(0.5) {
        limits.clients_wait_above = pick(rng, &[0, 300, 2000]);
        // As in the real replica, clients wait before peers do.
        limits.peers_wait_above = limits.clients_wait_above * pick(rng, &[1, 8]);
    }
    limits
}

fn draw_tuning(rng: &mut Rng) -> Tuning {
    let view_timeout = Duration::from_millis(pick(rng, &[20, 50, 100, 200, 450]));
    Tuning {
        view_timeout,
        batch_size: pick(rng, &[1, 2, 5, 5000]),
        batch_time: view_timeout * pick(rng, &[0, 0, 1, 10]) / 100,
        pipeline: pick(rng, &[1, 2, 6, 256, 256]),
        fallback_blocks: pick(rng, &[None, Some(2), Some(2), Some(3)]),
        sadl_window: pick(rng, &[1, 3, 256]),
        early_tips: rng.random(),
        block_bytes: pick(rng, &[1, 1, 300, 128 << 10]),
        backlog_bytes: pick(rng, &[200, 2000, 8 << 20, 8 << 20]),
        retained_bytes: pick(rng, &[0, 500, 5000, 16 << 20, 16 << 20]),
    }
}

fn draw_load(rng: &mut Rng, clients: usize, tuning: &Tuning, hostile: Duration) -> Load {
    // Some loads end before the network heals, so that no later command hides a lost one.
    let duration = hostile.mul_f64(rng.random_range(0.6..1.1));
    let access = [Access::Uniform, Access::Zipf(1.0), Access::Conflicts(0.2)];
    Load {
        workload: Workload {
            // A stale read shows only where commands meet.
            keys: pick(rng, &[1, 2, 5]),
            reads: pick(rng, &[0.2, 0.5, 0.8]),
            access: pick(rng, &access),
            ..Workload::default()
        },
        client: 0,
        clients,
        rate: pick(rng, &[20.0, 80.0, 150.0, 300.0]) / duration.as_secs_f64(),
        warmup: Duration::ZERO,
        duration,
        drain: hostile + 2 * PATIENCE,
        batch_size: tuning.batch_size,
        batch_time: tuning.view_timeout * pick(rng, &[0, 0, 1, 10]) / 10,
        seed: rng.random(),
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { spec, load, .. } = self;
        let (replicas, hostile) = (self.tunings.len(), self.hostile);
        writeln!(f, "{replicas} replicas, hostile for {hostile:?}")?;
        writeln!(f, "{:?}", self.tunings[0])?;
        for key in spec.tuning_keys() {
            writeln!(f, "{}: {:?}", key.name, spec.options().value(key))?;
        }
        let fallbacks = Vec::from_iter(self.tunings.iter().map(|tuning| tuning.fallback_blocks));
        if fallbacks.iter().any(|&blocks| blocks != fallbacks[0]) {
            writeln!(f, "fallback_blocks by replica: {fallbacks:?}")?;
        }
        match self.tcp {
            Some(tcp) => writeln!(f, "{tcp:?}")?,
            None => writeln!(f, "ideal links")?,
        }
        let (rate, duration) = (load.rate, load.duration);
        write!(f, "{rate:.0} cmd/s for {duration:.3?}, {:?}", load.workload)?;
        write!(f, ", cas: {}", self.options.cas)?;
        (self.disk).map_or(Ok(()), |disk| write!(f, "\n{disk:?}\n{:?}", self.damage))
    }
}
