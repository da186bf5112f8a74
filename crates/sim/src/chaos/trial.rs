//! One seed: a hostile phase, a healed one, a fresh load, a read-back, and the checks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use racs_consensus::{Event, Role, Spec, Status};
use racs_faults::Milestone;
use racs_network::{Node, Topology};
use racs_results::Observed;
use racs_results::history::{Names, Outcome as Ending};
use racs_results::trace::Trace;
use racs_safety::{Promise, Verdict};

use super::failure::{Check, FailedCheck, Failure};
use super::hunt::{FRESH_READS, Hunt, REJOIN, SYNC_BEFORE_SEND, SYNCED_LENGTH, Transport};
use super::nemesis::{Applied, Nemesis};
use super::scenario::{PATIENCE, Scenario};
use super::witness::{Ledger, Witness};
use crate::disk::RepairBug;
use crate::replica::{Cpu, Halt, Replica};
use crate::stale;
use crate::weight::Weight;
use crate::world::{Setup, World};

/// A sound run takes a small part of this. It ends a storm of messages.
const MOST_STEPS: u64 = 5_000_000;
/// A cluster that has applied a command within this time is still at work.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A cluster that has finished its work gets about so many more commands, over so many timeouts.
const FRESH_COMMANDS: f64 = 16.0;
const FRESH_LOAD_TIMEOUTS: u32 = 2;
/// It must answer them within this many more. The slowest tuning orders one at a time.
const FRESH_PATIENCE_TIMEOUTS: u32 = 10;
/// A timer that a fault left running, in TCP or in the protocol, may hold up the first such loads.
const FRESH_LOADS: usize = 8;

/// What became of one seed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub failure: Option<Failure>,
    /// How often each rare path was taken, over all replicas.
    pub counters: BTreeMap<String, u64>,
    /// What the seed picked, in words.
    pub scenario: String,
    /// Empty unless it was asked for.
    pub trace: Vec<String>,
    /// How many lines of the trace lead up to the failure. After a stall, many more follow.
    pub telling_lines: usize,
}

/// An outcome, with what it takes to explain and shrink it.
pub(super) struct Played {
    pub outcome: Outcome,
    pub failed_check: Option<Check>,
    /// The faults that began. The rest of the schedule had no effect.
    pub faults: Vec<Applied>,
    pub steps: u64,
    /// Empty unless it was traced.
    pub messages: Trace,
}

impl Played {
    fn unstarted(scenario: &Scenario, (check, failure): FailedCheck) -> Self {
        Self {
            outcome: Outcome {
                failure: Some(failure),
                scenario: scenario.to_string(),
                ..Outcome::default()
            },
            failed_check: Some(check),
            faults: Vec::new(),
            steps: 0,
            messages: Trace::default(),
        }
    }
}

impl Hunt {
    /// Runs one seed. Tracing changes nothing but the time that it takes.
    pub fn trial(self, seed: u64, traced: bool) -> Outcome {
        self.play(&self.scenario(seed), traced).outcome
    }

    pub(super) fn scenario(self, seed: u64) -> Scenario {
        let eager = self.plants(SYNC_BEFORE_SEND);
        let repair_bug = (self
            .plants(SYNCED_LENGTH)
            .then_some(RepairBug::StaleSyncedLength))
        .or(self.plants(REJOIN).then_some(RepairBug::NoRejoin));
        let damage = self.damage || repair_bug.is_some();
        let mut scenario = Scenario::draw(self.spec, seed, self.restarts || eager || damage);
        scenario.maybe_damage(seed, damage);
        scenario.damage.bug = repair_bug;
        scenario.tcp = match self.transport {
            None => scenario.tcp,
            Some(Transport::Model) => Some(scenario.tcp.unwrap_or_default()),
            Some(Transport::Ideal) => None,
        };
        scenario.maybe_overload(seed);
        if let Some(disk) = &mut scenario.disk {
            disk.sends_before_sync = eager;
        }
        scenario
    }

    pub(super) fn play(self, scenario: &Scenario, traced: bool) -> Played {
        let mut trial = match catch_panic(|| Trial::new(scenario, self.plants(FRESH_READS), traced))
        {
            Ok(trial) => trial,
            Err(failed) => return Played::unstarted(scenario, failed),
        };
        let ran = catch_panic(|| trial.run(scenario)).flatten();

        let (trace, applied) = (trial.world.trace().take(), trial.ledger.borrow().applied());
        // What follows a stall is the same again and again.
        let end = match ran {
            Err((_, Failure::Stalled(_))) => {
                trial.last_progress.1 + 4 * scenario.tunings[0].view_timeout
            }
            _ => trial.world.now(),
        };
        let mut messages = trial.world.take_tape(Duration::ZERO);
        messages.end_by(end.as_nanos() as i64);
        let seen = trial.world.finish();
        let mut counters = BTreeMap::new();
        for (name, count) in
            (seen.measurements.replicas.iter()).flat_map(|replica| &replica.counters)
        {
            *counters.entry(name.clone()).or_default() += count;
        }
        let failed = match (ran, check_safety(self.spec, &seen, &mut messages)) {
            (Err(failed @ (_, Failure::Unsafe(_))), _) | (_, Err(failed)) | (Err(failed), _) => {
                Some(failed)
            }
            (Ok(()), Ok(())) => check_answers(&seen, applied).err(),
        };
        let (failed_check, failure) = failed.unzip();
        let outcome = Outcome {
            telling_lines: match failure {
                Some(Failure::Stalled(_)) => trial.last_progress.0,
                _ => trace.len(),
            },
            failure,
            counters,
            scenario: scenario.to_string(),
            trace,
        };
        Played {
            outcome,
            failed_check,
            faults: trial.nemesis.applied,
            steps: trial.steps,
            messages,
        }
    }
}

fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, FailedCheck> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let text = (panic.downcast_ref::<String>().map(String::as_str))
            .or(panic.downcast_ref::<&str>().copied());
        Check::NoPanic.failed(format!("a panic: {}", text.unwrap_or("?")))
    })
}

/// Ends the `messages` where the first illegal operations do.
fn check_safety(spec: &Spec, seen: &Observed, messages: &mut Trace) -> Result<(), FailedCheck> {
    let promise = match spec.answers_early {
        true => Promise::WritesAtCommit,
        false => Promise::Linearizable,
    };
    let checked = racs_safety::check_operations(&mut seen.operations(), promise);
    let illegal = checked.findings.iter().take(1).flat_map(|one| one.shown());
    let ends = illegal
        .map(|one| one.return_ns)
        .filter(|&end| end < i64::MAX);
    messages.end_by(ends.max().unwrap_or(i64::MAX));
    let digests = (seen.measurements.replicas.iter()).map(|replica| &replica.digests[..]);
    let agreement = racs_safety::agreement(digests);
    let check = match agreement {
        Verdict::Violated(_) => Check::Agreement,
        _ => Check::Linearizability,
    };
    match agreement.and(Verdict::of_legality(&checked, &Names::default())) {
        Verdict::Ok => Ok(()),
        Verdict::Violated(part) => Err(check.failed(part)),
        Verdict::Unknown(why) => Err(Check::Contract.failed(format!("safety is unknown: {why}"))),
    }
}

fn check_answers(seen: &Observed, applied: u64) -> Result<(), FailedCheck> {
    let clients = seen.measurements.clients.iter();
    let offered = clients.map(|client| client.offered).sum::<u64>() + seen.planned_reads;
    let mut operations = seen.operations();
    operations.retain(|one| !matches!(one.outcome, Ending::Unknown | Ending::Refused));
    let answered = operations.len() as u64;
    let counts =
        format!("of {offered} commands, {answered} got a result and {applied} were applied");
    match (answered, applied) {
        _ if answered < offered => Err(Check::Progress.failed(counts)),
        _ if applied != offered => Err(Check::ExactlyOnce.failed(counts)),
        _ => Ok(()),
    }
}

/// What the last turn of a replica left, to tell when it reaches a milestone.
#[derive(Clone, Copy, Default)]
struct Watch {
    status: Status,
    events: usize,
    committed_in_view: bool,
}

struct Trial {
    world: World,
    nemesis: Nemesis,
    ledger: Rc<RefCell<Ledger>>,
    watches: Vec<Watch>,
    steps: u64,
    /// How many lines the trace had then, and the time.
    last_progress: (usize, Duration),
}

impl Trial {
    fn new(scenario: &Scenario, stale: bool, traced: bool) -> Self {
        let replicas = scenario.tunings.len();
        let ledger = Rc::new(RefCell::new(Ledger::new(
            scenario.spec.order,
            scenario.options.reads_apart,
            replicas,
        )));
        let (shared, topology) = (ledger.clone(), Topology::new(replicas, Vec::new(), None));
        let nemesis = Nemesis::new(scenario, &topology);
        let world = World::new(Setup {
            spec: scenario.spec,
            topology,
            tcp: scenario.tcp,
            tunings: scenario.tunings.clone(),
            load: scenario.load.clone(),
            options: scenario.options.clone(),
            machines: Box::new(move |replica| {
                Box::new(Witness::new(replica, stale::store(stale), shared.clone()))
            }),
            disk: scenario.disk,
            cpu: Cpu::default(),
            weight: Weight::ONE,
            seed: scenario.world_seed,
            traced,
            taped: Duration::ZERO..if traced {
                Duration::MAX
            } else {
                Duration::ZERO
            },
        });
        Self {
            world,
            nemesis,
            ledger,
            watches: vec![Watch::default(); replicas],
            steps: 0,
            last_progress: Default::default(),
        }
    }

    fn run(&mut self, scenario: &Scenario) -> Result<(), FailedCheck> {
        self.nemesis.begin(&mut self.world);
        while self.world.now() < scenario.hostile {
            if !self.step(self.nemesis.next_due())? {
                self.nemesis.apply_due(&mut self.world);
            }
        }
        self.nemesis.heal(&mut self.world);
        self.last_progress = (self.world.trace().len(), self.world.now());
        let timeout = scenario.tunings[0].view_timeout;
        self.settle(timeout, "the network healed")?;
        self.check_throughput(timeout)?;
        self.world.begin_read_back();
        self.settle(timeout, "the read-back began")
    }

    /// A cluster that limps from one retry to the next finishes its work too, in the end.
    fn check_throughput(&mut self, timeout: Duration) -> Result<(), FailedCheck> {
        let (time, patience) = (
            FRESH_LOAD_TIMEOUTS * timeout,
            FRESH_PATIENCE_TIMEOUTS * timeout,
        );
        for _ in 0..FRESH_LOADS {
            let end = self.world.now() + time;
            (self.world).note(|| "all is done, and a fresh load begins".into());
            (self.world).resume_clients(FRESH_COMMANDS / time.as_secs_f64(), end);
            self.settle(timeout, "a fresh load began")?;
            if self.world.now() <= end + patience {
                return Ok(());
            }
        }
        let text =
            format!("each of {FRESH_LOADS} fresh loads of {time:?} took over {patience:?} more");
        Err(Check::Throughput.failed(text))
    }

    /// Runs until all work is done. It looks once in every `interval`.
    fn settle(&mut self, interval: Duration, since: &str) -> Result<(), FailedCheck> {
        let start = self.world.now();
        while !self.has_settled() {
            // The slowest disks take seconds for a checkpoint, so steady work may take longer.
            let is_working = self.world.now() < self.last_progress.1 + LONGEST_PAUSE;
            let patience = if is_working { 2 * PATIENCE } else { PATIENCE };
            if self.world.now() > start + patience {
                return Err(self.stalled(&format!("{patience:?} after {since}")));
            }
            let limit = self.world.now() + interval;
            while self.step(limit)? {}
        }
        Ok(())
    }

    /// Whether anything was due by `limit`.
    fn step(&mut self, limit: Duration) -> Result<bool, FailedCheck> {
        let applied = self.ledger.borrow().applied();
        let stepped = self.world.step(limit);
        if self.ledger.borrow().applied() > applied {
            self.last_progress = (self.world.trace().len(), self.world.now());
        }
        if let Some(violation) = self.ledger.borrow_mut().violation.take() {
            return Err(violation);
        }
        self.steps += 1;
        if self.steps > MOST_STEPS {
            return Err(self.stalled(&format!("after {MOST_STEPS} steps")));
        }
        let node = stepped.map_err(|Halt(why)| Check::Contract.failed(why))?;
        if let Some(Node::Replica(replica)) = node
            && let Some(milestone) = self.watch(replica)?
        {
            self.nemesis.notice(milestone, replica, &mut self.world);
        }
        Ok(node.is_some())
    }

    /// The milestone that the replica reached in its last turn, if any.
    fn watch(&mut self, number: usize) -> Result<Option<Milestone>, FailedCheck> {
        let (replica, watch) = (&self.world.replicas()[number], &mut self.watches[number]);
        let events = &replica.seen.events[watch.events..];
        watch.events += events.len();
        if let Some(fork) = events.iter().find(|event| event.event == Event::FORK) {
            let text = format!("replica {number} met a fork: {}", fork.detail);
            return Err(Check::Agreement.failed(text));
        }
        let Some(status) = replica.status() else {
            return Ok(None);
        };
        let before = std::mem::replace(&mut watch.status, status);
        let moved = (status.role, status.view) != (before.role, before.view);
        watch.committed_in_view &= !moved;
        let first_commit = status.role == Role::Leader
            && status.committed > before.committed
            && !std::mem::replace(&mut watch.committed_in_view, true);
        Ok(match (moved, status.role) {
            (true, Role::Leader) => Some(Milestone::Elected),
            (true, _) => Some(Milestone::ViewChange),
            _ if first_commit => Some(Milestone::FirstCommit),
            _ => (!events.is_empty()).then_some(Milestone::Event),
        })
    }

    fn has_settled(&self) -> bool {
        let ledger = self.ledger.borrow();
        let caught_up = |replica| self.world.is_dead(replica) || ledger.lag(replica) == 0;
        self.world.clients_are_done()
            && !self.world.replicas().iter().any(Replica::is_rejoining)
            && (0..self.watches.len()).all(caught_up)
            && ledger.applied() >= self.world.commands_made()
    }

    fn stalled(&self, when: &str) -> FailedCheck {
        let mut text = match self.world.clients_are_done() {
            true => format!("all is answered, but not applied at every live replica {when}"),
            false => format!("commands are still unanswered {when}"),
        };
        for (number, replica) in self.world.replicas().iter().enumerate() {
            let lag = self.ledger.borrow().lag(number);
            text += &match replica.status() {
                Some(_) if replica.is_rejoining() => format!("\n  replica {number} still rejoins"),
                Some(status) => {
                    format!("\n  replica {number} is {lag} commands behind: {status:?}")
                }
                None => format!("\n  replica {number} is dead"),
            };
        }
        Check::Progress.failed(text)
    }
}
