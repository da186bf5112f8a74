//! One replica that counts, on a disk that fails.

use std::sync::Arc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use racs_consensus::{Batch, BatchId, Config, Effect, Executor, Output, Packed, registry};
use racs_storage::log::SYNCED;
use racs_storage::{Disk, DiskError, Limits, MemoryDisk, Ready, StartError, Started, Storage};
use racs_store::{Command, MapStore, Outcome};

struct Replica {
    started: Started,
    executor: Executor<MapStore>,
    out: Output,
    ready: Ready,
    now: Duration,
}

fn new_disk() -> Arc<MemoryDisk> {
    let disk = Arc::new(MemoryDisk::default());
    racs_storage::create(&*disk, u64::MAX - 1, None).unwrap();
    disk
}

impl Replica {
    fn start(disk: &Arc<MemoryDisk>) -> Result<Self, StartError> {
        let mut limits = Limits::default();
        (limits.checkpoint_after, limits.piece_bytes, limits.headroom) = (100, 64, 50);
        let config = Config {
            durable: true,
            ..Config::new(0, 1)
        };
        let mut executor = Executor::new(MapStore::deterministic(), &config);
        let (raft, mut out, now) = (
            registry::find("raft").unwrap(),
            Output::default(),
            Duration::ZERO,
        );
        let storage = Storage::open(disk.clone(), limits, true)?;
        Ok(Self {
            started: storage.start(raft, config, &mut executor, now, &mut out)?,
            executor,
            out,
            ready: Ready::default(),
            now,
        })
    }

    /// Adds one, and gives the sum once it is acknowledged.
    fn count(&mut self, client: u64) -> Result<i64, DiskError> {
        let (protocol, mut command) = (&mut self.started.protocol, Vec::new());
        Command::Incr(b"sum", 1).encode(&mut command);
        let batch = Batch {
            id: BatchId { client, seq: 0 },
            oldest_open: 0,
            commands: Packed::from_iter([command]),
        };
        protocol.submit(self.now, batch, &mut self.out);
        let (core, log) = self.started.log.as_mut().unwrap();
        loop {
            self.now += Duration::from_millis(1);
            protocol.flush(self.now, &mut self.out);
            core.persist(&mut self.out, &mut self.ready, |out| {
                protocol.checkpoint(out)
            });
            if let Some(write) = core.next_write() {
                log.write(write)?;
                core.synced(&mut self.ready);
            }
            let (mut effects, mut sum) = (Vec::new(), None);
            (self.executor.run_all(&mut self.ready.tasks, &mut effects)).unwrap();
            self.executor.advance(&mut effects).unwrap();
            self.started.states.check()?;
            for effect in effects {
                match effect {
                    Effect::Checkpoint(checkpoint) => core.finish_checkpoint(checkpoint),
                    Effect::Reply(reply) => match reply.results.iter().find_map(Outcome::decode) {
                        Some(Outcome::Integer(number)) => sum = Some(number),
                        other => panic!("{other:?}"),
                    },
                    Effect::Snapshot(_) => unreachable!("there is no peer"),
                }
            }
            if let Some(sum) = sum {
                return Ok(sum);
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Each life ends when the disk fails, perhaps while it starts, and then the power may fail too.
    #[test]
    fn no_failure_loses_what_was_acknowledged_or_passes_for_damage(
        lives in vec((0..120usize, proptest::option::of(vec(any::<usize>(), 50))), 1..12),
    ) {
        let (disk, mut acknowledged, mut clients) = (new_disk(), 0, 0..);
        for (operations, power_failure) in lives {
            disk.fail_after(Some(operations));
            match Replica::start(&disk) {
                Ok(mut replica) => while let Ok(sum) = replica.count(clients.next().unwrap()) {
                    prop_assert!(sum > acknowledged);
                    acknowledged = sum;
                },
                Err(error) => prop_assert!(error.to_string().contains("the disk failed"), "{error}"),
            }
            if let Some(choices) = power_failure {
                let mut choices = choices.into_iter().cycle();
                disk.lose_power(|most| choices.next().unwrap() % (most + 1));
            }
        }
        disk.fail_after(None);
        let mut replica = Replica::start(&disk).unwrap();
        prop_assert!(replica.count(u64::MAX).unwrap() > acknowledged);
        let names = disk.list().unwrap();
        prop_assert!(names.iter().filter(|name| name.starts_with("state-")).count() <= 2, "{names:?}");
    }
}

#[test]
fn any_file_cut_zeroed_or_flipped_at_any_byte_is_refused_or_loses_nothing() {
    // These end before, during and after checkpoints.
    let (mut refused, mut kinds) = (0, std::collections::BTreeSet::new());
    for count in 1..=8 {
        let written = || {
            let disk = new_disk();
            let mut replica = Replica::start(&disk).unwrap();
            (0..count).for_each(|client| _ = replica.count(client).unwrap());
            disk.fail_after(Some(0));
            drop(replica);
            disk.fail_after(None);
            disk
        };
        for name in written().list().unwrap() {
            let size = written().open(&name).unwrap().size().unwrap() as usize;
            for (at, manner) in (0..size).flat_map(|at| (0..3).map(move |manner| (at, manner))) {
                let disk = written();
                let damage = |bytes: &mut Vec<u8>| match manner {
                    0 => bytes.truncate(at),
                    1 => bytes[at..].fill(0),
                    _ => bytes[at] ^= 1 << (at % 8),
                };
                disk.tamper(&name, damage).unwrap();
                match Replica::start(&disk) {
                    Ok(mut replica) => assert_eq!(replica.count(99).unwrap(), count as i64 + 1),
                    Err(StartError::Disk(DiskError::Damaged { .. })) => {
                        refused += 1;
                        kinds.insert(name.chars().take(4).collect::<String>());
                    }
                    Err(other) => panic!("{name} at {at}: {other}"),
                }
            }
        }
    }
    assert!(refused > 1000, "{refused}");
    assert_eq!(
        Vec::from_iter(kinds),
        ["chec", "log", "log-", "stat", "sync"]
    );
}

#[test]
fn a_log_that_lost_its_end_passes_only_if_synced_is_as_old() {
    let disk = new_disk();
    let mut replica = Replica::start(&disk).unwrap();
    let copy = |name| {
        let mut copy = Vec::new();
        disk.tamper(name, |bytes| copy.clone_from(bytes)).unwrap();
        copy
    };
    let (log, synced) = (copy("log"), copy(SYNCED));
    replica.count(0).unwrap();
    disk.tamper("log", |bytes| *bytes = log).unwrap();
    let refusal = Replica::start(&disk).err().unwrap().to_string();
    assert!(refusal.contains("it was synced up to byte"), "{refusal}");
    disk.tamper(SYNCED, |bytes| *bytes = synced).unwrap();
    assert_eq!(Replica::start(&disk).unwrap().count(1).unwrap(), 1);
}
