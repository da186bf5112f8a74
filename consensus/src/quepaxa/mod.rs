//! QuePaxa (Tennage and others, SOSP 2023): randomized consensus with a leader's fast path.
//!
//! Each slot is an instance of its own. A [`proposer`] sends requests to every [`recorder`], which
//! keeps a small [`register`]. The slot's leader has the top priority, and decides in one round
//! trip. Anybody else decides in three, with a chance of a half or more in each round.
//!
//! No timeout deposes anyone: the others only begin later, by [`hedging`] in an agreed [`order`],
//! which the [`tuner`] improves. A [`learner`] commits the slots in order.

mod hedging;
mod learner;
mod message;
mod order;
mod proposer;
mod recorder;
mod register;
mod slots;
mod tuner;

use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use self::hedging::Hedging;
use self::message::{Message, Position, Record, Run, Step, Value};
use self::order::Order;
use self::slots::Slots;
use self::tuner::Tuner;
use crate::backoff::earliest;
use crate::log::{History, Log, Node, Slot};
use crate::{
    Config, Malformed, PlantedBug, RELAY, ReplicaId, Role, Spec, Status, TuningKey, TuningValue,
};

pub(crate) const PROTOCOLS: &[Spec] = &[Node::<QuePaxa>::plain("quepaxa")];

const HEDGING_DELAY: TuningKey = TuningKey::duration(
    "hedging_delay",
    Duration::ZERO,
    Duration::ZERO..=Duration::from_secs(3600),
)
.or_auto()
.help(
    "How long each QuePaxa replica waits for each one before it. `auto` is `view_timeout`, or \
     longer where round trips are.",
)
.in_chaos(&[
    TuningValue::Word("auto"),
    TuningValue::Duration(Duration::ZERO),
    TuningValue::Duration(Duration::from_millis(10)),
]);

/// Chaos keeps it on, since it expects a cluster to be fast again after its leader has died.
const LEADER_TUNING: TuningKey = TuningKey::flag("leader_tuning", true)
    .help("Whether the QuePaxa replica with the shortest round trips becomes the leader.")
    .in_chaos(&[]);

const LEADER_PRIORITY: PlantedBug =
    PlantedBug::new("leader-priority", "gives the top priority to any proposer");
const PHASE_2_COMPARISON: PlantedBug = PlantedBug::new(
    "phase-2-comparison",
    "decides in phase 2 though a better proposal exists",
);
const FAST_PATH_MAJORITY: PlantedBug = PlantedBug::new(
    "fast-path-majority",
    "decides at once though the top priority came first at only some recorders",
);

/// A peer that lags ignores requests, and would otherwise get them all again and again.
const RESENT_AT_A_PING: usize = 32;

type Cx<'a> = crate::log::Cx<'a, QuePaxa>;

struct QuePaxa {
    id: ReplicaId,
    replicas: usize,
    history: History<Value>,
    slots: Slots,
    order: Order,
    hedging: Hedging,
    tuner: Tuner,
    /// Draws priorities.
    rng: ChaCha8Rng,
    /// For each proposer, the answers of the fast path that it is owed.
    opened: Vec<Vec<Run>>,
    /// For each peer, when requests were last sent again.
    resent_at: Vec<Duration>,
    /// Its own decisions that the others have not been told of.
    unannounced: Vec<Run>,
    /// Commits that are not on disk.
    unstored: Vec<Run>,
    must_requeue: bool,
    takes_over: bool,
}

impl QuePaxa {
    fn check_origins(&self, mut origins: impl Iterator<Item = ReplicaId>) -> Result<(), Malformed> {
        Malformed::unless(
            origins.all(|origin| origin < self.replicas),
            "a value of no replica",
        )
    }
}

impl Log for QuePaxa {
    type Message = Message;
    type Record = Record;
    type Position = Position;

    const TUNING_KEYS: &'static [TuningKey] = &[HEDGING_DELAY, LEADER_TUNING, RELAY];
    const PLANTED_BUGS: &'static [PlantedBug] =
        &[LEADER_PRIORITY, PHASE_2_COMPARISON, FAST_PATH_MAJORITY];
    const CAN_REJOIN: bool = true;

    fn new(config: &Config) -> Self {
        Self {
            id: config.id,
            replicas: config.replicas,
            history: History::new(config),
            slots: Slots::default(),
            order: Order::new(config.replicas),
            hedging: Hedging::default(),
            tuner: Tuner::new(config),
            rng: ChaCha8Rng::seed_from_u64(config.seed),
            opened: vec![Vec::new(); config.replicas],
            resent_at: vec![Duration::ZERO; config.replicas],
            unannounced: Vec::new(),
            unstored: Vec::new(),
            must_requeue: false,
            takes_over: false,
        }
    }

    fn replay(&mut self, record: Record, cx: &mut Cx) {
        let commit = self.history.commit();
        match record {
            Record::Register(slot, register, values) if slot > commit => {
                let known = self
                    .slots
                    .open
                    .get(&slot)
                    .map(|open| open.origins())
                    .unwrap_or_default();
                let given = || values.iter().map(|(origin, _)| *origin);
                let named = || register.proposals().map(|proposal| proposal.origin);
                let is_whole = self.check_origins(given().chain(named())).is_ok()
                    && named().all(|one| known.contains(one) || given().any(|other| other == one));
                if is_whole {
                    self.slots.set_register(slot, register);
                    values
                        .into_iter()
                        .for_each(|(origin, value)| _ = self.slots.keep(slot, origin, value));
                    (self.slots.open.entry(slot)).and_modify(|open| open.stored = open.origins());
                }
            }
            Record::Committed(runs) => self.on_decided(runs, cx),
            Record::Fetched(slot, value) if slot == commit + 1 => {
                self.commit(value, None, None, cx)
            }
            Record::Register(..) | Record::Fetched(..) => {}
        }
        self.unstored.clear();
    }

    fn start(&mut self, cx: &mut Cx) {
        self.follow_order(cx);
    }

    fn receive(&mut self, from: ReplicaId, message: Message, cx: &mut Cx) -> Result<(), Malformed> {
        let commit = self.history.commit();
        match message {
            Message::Record(request) => {
                self.check_origins([request.proposal.origin].into_iter())?;
                Malformed::unless(request.step >= Step::FIRST, "a step before the first")?;
                self.on_request(from, request, cx);
            }
            Message::Recorded {
                slot,
                asked,
                summary,
                values,
            } => {
                self.check_origins(values.iter().map(|(origin, _)| *origin))?;
                values
                    .into_iter()
                    .for_each(|(origin, value)| _ = self.slots.keep(slot, origin, value));
                self.on_summary(from, slot, asked, summary, cx);
            }
            Message::Opened(runs) => runs
                .into_iter()
                .for_each(|run| self.on_opened(from, run, cx)),
            Message::Lacks(slot) => self.send_request([from], slot, true, cx),
            Message::Decided(runs, commit) => {
                self.on_decided(runs, cx);
                self.history.catch_up_with(from, commit);
            }
            Message::Fetch(fetch) => {
                if let Some(values) = self.history.serve(from, fetch, cx) {
                    cx.send_history(
                        from,
                        &Message::Fetched {
                            after: fetch.after,
                            values,
                        },
                    );
                }
            }
            Message::Fetched { after, values } => {
                for value in self.history.take_answer(after, values) {
                    self.commit(value, None, None, cx);
                }
            }
            Message::Ping {
                sent,
                commit: theirs,
                cost,
            } => {
                self.acknowledge(from, cx);
                cx.send(from, &Message::Pong(sent));
                if (self.tuner).on_ping(from, cost, (theirs, commit)) {
                    self.history.catch_up_with(from, theirs);
                }
            }
            Message::Pong(sent) => {
                let sent = Duration::from_micros(sent);
                self.tuner.on_pong(from, sent, cx.now());
                self.resend_lost(from, sent, RESENT_AT_A_PING, cx);
            }
        }
        Ok(())
    }

    fn link_up(&mut self, peer: ReplicaId, cx: &mut Cx) {
        self.history.link_up(peer);
        self.resent_at[peer] = Duration::ZERO;
        self.resend_lost(peer, Duration::MAX, usize::MAX, cx);
    }

    fn flush(&mut self, cx: &mut Cx) {
        cx.config()
            .peers()
            .for_each(|peer| self.acknowledge(peer, cx));
        self.commit_decided(cx);
        loop {
            let commit = self.history.commit();
            self.announce(cx);
            self.requeue(cx);
            self.propose(cx);
            // A cluster of one decides as it proposes.
            self.commit_decided(cx);
            if self.history.commit() == commit {
                break;
            }
        }
        self.announce(cx);
        self.fetch_missing(cx);
        self.tuner.ping_if_due(self.history.commit(), cx);
    }

    fn deadline(&self) -> Option<Duration> {
        earliest([
            Some(self.tuner.ping_due),
            self.hedging.deadline(),
            self.history.deadline(),
        ])
    }

    fn status(&self) -> Status {
        let head = self.order.head(self.replicas);
        Status {
            role: if head == self.id {
                Role::Leader
            } else {
                Role::Follower
            },
            view: self.order.view,
            leader: Some(head),
            committed: self.history.commit().0,
        }
    }

    fn position(&self) -> Position {
        Position {
            commit: self.history.commit(),
            order: self.order.clone(),
        }
    }

    fn is_behind(&self, position: &Position) -> bool {
        position.commit > self.history.commit()
    }

    fn install(&mut self, Position { commit, order }: Position, cx: &mut Cx) {
        self.history.skip_to(commit);
        let past = Run {
            first: Slot(0),
            last: commit,
            origin: self.id,
        };
        (self.slots.within(past).into_iter()).for_each(|slot| drop(self.slots.remove(slot)));
        self.hedging.note_commit(commit, false, cx);
        self.must_requeue = true;
        if std::mem::replace(&mut self.order, order).view != self.order.view {
            self.follow_order(cx);
        }
    }

    fn records(&self) -> Vec<Record> {
        let open = self.slots.open.iter();
        Vec::from_iter(
            open.map(|(slot, open)| Record::Register(*slot, open.register, open.values.clone())),
        )
    }

    /// Slots stand for views here.
    fn horizon(&self) -> u64 {
        self.last_slot().0 + 1
    }

    fn settled_view(&self) -> u64 {
        self.history.commit().0
    }

    fn settle(&mut self, slot: u64, _: &mut Cx) {
        let until = Slot(slot.min(self.horizon()));
        self.hedging.hurry_until = self.hedging.hurry_until.max(until);
    }
}
