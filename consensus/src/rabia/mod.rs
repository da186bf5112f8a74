//! Rabia (Pan and others, SOSP 2021): randomized consensus with no leader, for one data centre.
//!
//! Each replica sends its clients' commands to all, and all keep them in one order in a [`queue`].
//! For the next slot each proposes its head, and [`weak_mvc`] decides whether a majority agreed. If
//! not, the slot stays empty, and by the next the queues have mostly caught up with each other.
//! Slots run one at a time, and take three one-way delays at best.

mod message;
mod queue;
mod weak_mvc;

use std::time::Duration;

use self::message::{Choice, Message, Record, RequestId, Stance, Value};
use self::queue::Queue;
use self::weak_mvc::Progress;
use crate::backoff::earliest;
use crate::log::{History, Log, Node, Slot};
use crate::{
    Config, Event, Malformed, PlantedBug, RELAY, ReplicaId, Role, Spec, Status, TuningKey,
};

pub(crate) const PROTOCOLS: &[Spec] = &[Node::<Rabia>::plain("rabia")];

const VOTE_MAJORITY: PlantedBug = PlantedBug::new(
    "vote-majority",
    "votes for the commoner bit, though no majority has it",
);
const DECIDE_THRESHOLD: PlantedBug =
    PlantedBug::new("decide-threshold", "decides on a single vote");
const ADOPT_VOTE: PlantedBug =
    PlantedBug::new("adopt-vote", "takes the coin though it has heard a vote");

/// Each phase ends the slot with a chance of a half, so no sound replica gets this far.
const MAX_STEPS: usize = 1024;

type Cx<'a> = crate::log::Cx<'a, Rabia>;

struct Rabia {
    history: History<Value>,
    queue: Queue,
    /// In the slot after the commit.
    own: Stance,
    /// The last that each peer sent.
    peers: Vec<Stance>,
    /// The last decision that is known here. Its slot commits once its request is here too.
    decision: Option<(Slot, Choice)>,
    /// Whether `own` or `decision` has changed since it was sent, and `own` since it was stored.
    is_unsent: bool,
    is_unstored: bool,
    /// The last request that each peer proposed and that was missing here, and how often since.
    missed: Vec<Option<(RequestId, u64)>>,
    /// When to repeat its stance, and to ask again for what it lacks.
    reminder_due: Duration,
    /// Slots up to here are to be decided even with no commands.
    hurry_until: Slot,
}

impl Rabia {
    /// The decision of the current slot.
    fn decided(&self) -> Option<Choice> {
        let (slot, choice) = self.decision?;
        (slot == self.own.slot).then_some(choice)
    }

    fn decide(&mut self, slot: Slot, choice: Choice, cx: &mut Cx) {
        match self.decision {
            Some((known, other)) if known == slot && other != choice => {
                cx.out()
                    .event(Event::FORK, format!("a second value for slot {slot}"));
            }
            _ if slot == self.own.slot && self.decided().is_none() => {
                (self.decision, self.is_unsent) = (Some((slot, choice)), true);
            }
            _ => {}
        }
        self.commit_decided(cx);
    }

    fn commit_decided(&mut self, cx: &mut Cx) {
        let is_here = |choice: &Choice| choice.is_none_or(|id| self.queue.get(id).is_some());
        let Some(choice) = self.decided().filter(is_here) else {
            return;
        };
        choice.into_iter().for_each(|id| self.queue.store(id, cx));
        cx.persist(|| Record::Committed(self.own.slot, choice));
        let payload = choice
            .and_then(|id| self.queue.remove(id))
            .unwrap_or_default();
        self.history.push(Value { choice, payload }, cx);
        self.enter_next_slot();
    }

    fn enter_next_slot(&mut self) {
        self.own = Stance {
            slot: self.history.commit() + 1,
            ..Stance::default()
        };
        (self.is_unsent, self.is_unstored) = (true, false);
    }

    /// With an empty queue it waits for the others' request, unless they have none either.
    fn propose(&mut self, cx: &mut Cx) {
        let is_idle = |peer: &Stance| peer.slot == self.own.slot && peer.proposal == Some(None);
        let head = self.queue.head(cx);
        if head.is_some() || self.own.slot <= self.hurry_until || self.peers.iter().any(is_idle) {
            head.into_iter().for_each(|id| self.queue.store(id, cx));
            (self.own.proposal, self.is_unsent, self.is_unstored) = (Some(head), true, true);
        }
    }

    fn run_slots(&mut self, cx: &mut Cx) {
        while self.decided().is_none() {
            if self.own.proposal.is_none() {
                // A request of its own that is applied already must not hold back the next.
                self.queue.head(cx);
                self.queue.issue(cx);
                self.propose(cx);
            }
            if self.own.proposal.is_none() || self.own.steps.len() >= MAX_STEPS {
                break;
            }
            match weak_mvc::advance(&mut self.own, &self.peers, cx) {
                Progress::Waiting => break,
                Progress::Stepped => (self.is_unsent, self.is_unstored) = (true, true),
                Progress::Decided(choice) => self.decide(self.own.slot, choice, cx),
            }
        }
        self.queue.issue(cx);
    }

    fn lacks_proposal(&self, stance: &Stance) -> Option<RequestId> {
        let is_missing =
            |id: &RequestId| stance.slot >= self.own.slot && self.queue.get(*id).is_none();
        stance.proposal.flatten().filter(is_missing)
    }

    /// A request comes before its origin's proposal. If another replica proposes it, it may still be
    /// on its way, so this asks only once it has cost 1, 4, 16 and so on slots.
    fn want_if_lost(&mut self, from: ReplicaId, stance: &Stance, cx: &mut Cx) {
        let before = &self.peers[from];
        let is_new = (before.slot, before.proposal) != (stance.slot, stance.proposal);
        let Some(id) = self.lacks_proposal(stance).filter(|_| is_new) else {
            return;
        };
        let slots = self.missed[from]
            .filter(|(other, _)| *other == id)
            .map_or(0, |(_, slots)| slots + 1);
        self.missed[from] = Some((id, slots));
        if (slots == 0 && id.origin == from)
            || (slots.is_power_of_two() && slots.ilog2().is_multiple_of(2))
        {
            want(from, id, cx);
        }
    }

    fn stance(&self) -> Message {
        Message::Stance(self.own.clone(), self.decision)
    }
}

fn want(peer: ReplicaId, id: RequestId, cx: &mut Cx) {
    cx.out().count("want", 1);
    cx.send(peer, &Message::Want(id));
}

impl Log for Rabia {
    type Message = Message;
    type Record = Record;
    type Position = Slot;

    const TUNING_KEYS: &'static [TuningKey] = &[RELAY];
    const PLANTED_BUGS: &'static [PlantedBug] = &[VOTE_MAJORITY, DECIDE_THRESHOLD, ADOPT_VOTE];
    const CAN_REJOIN: bool = true;

    fn new(config: &Config) -> Self {
        Self {
            history: History::new(config),
            queue: Queue::default(),
            own: Stance {
                slot: Slot(1),
                ..Stance::default()
            },
            peers: vec![Stance::default(); config.replicas],
            decision: None,
            is_unsent: false,
            is_unstored: false,
            missed: vec![None; config.replicas],
            reminder_due: Duration::ZERO,
            hurry_until: Slot(0),
        }
    }

    fn replay(&mut self, record: Record, cx: &mut Cx) {
        match record {
            Record::Request(id, payload) => self.queue.insert(id, payload, true),
            Record::Stance(stance) if stance.slot == self.own.slot => self.own = stance,
            Record::Stance(_) => {}
            Record::Committed(slot, choice) => self.decide(slot, choice, cx),
        }
    }

    fn start(&mut self, _: &mut Cx) {}

    fn receive(&mut self, from: ReplicaId, message: Message, cx: &mut Cx) -> Result<(), Malformed> {
        match message {
            Message::Request(id, payload) => {
                Malformed::unless(id.origin < self.peers.len(), "a request of no replica")?;
                let is_needed = self.decided() == Some(Some(id));
                if is_needed || (self.queue.has_room_for(id) && !cx.is_applied(&payload)) {
                    self.queue.insert(id, payload, false);
                    self.commit_decided(cx);
                }
            }
            Message::Stance(stance, decision) => {
                Malformed::unless(
                    stance.steps.len() <= MAX_STEPS,
                    "a slot has too many phases",
                )?;
                if let Some((slot, choice)) = decision {
                    self.decide(slot, choice, cx);
                }
                (self.history).catch_up_with(from, Slot(stance.slot.0.saturating_sub(1)));
                self.want_if_lost(from, &stance, cx);
                self.peers[from] = stance;
            }
            Message::Want(id) => {
                if let Some(payload) = self.queue.get(id) {
                    cx.send(from, &Message::Request(id, payload.clone()));
                }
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
                for Value { choice, payload } in self.history.take_answer(after, values) {
                    if let Some(id) = choice {
                        self.queue.insert(id, payload, false);
                    }
                    self.decide(self.own.slot, choice, cx);
                }
            }
        }
        Ok(())
    }

    fn link_up(&mut self, peer: ReplicaId, cx: &mut Cx) {
        self.history.link_up(peer);
        self.missed[peer] = None;
        cx.send(peer, &self.stance());
    }

    fn flush(&mut self, cx: &mut Cx) {
        self.run_slots(cx);
        let is_reminder = self.reminder_due <= cx.now();
        if is_reminder {
            let (least, most) = (Duration::from_millis(50), Duration::from_secs(1));
            self.reminder_due = cx.now() + cx.config().tuning.view_timeout.clamp(least, most);
        }
        if std::mem::take(&mut self.is_unstored) {
            cx.persist(|| Record::Stance(self.own.clone()));
        }
        if std::mem::take(&mut self.is_unsent) || is_reminder {
            cx.broadcast(&self.stance());
        }
        for (peer, stance) in self.peers.iter().enumerate().filter(|_| is_reminder) {
            (self.lacks_proposal(stance).into_iter()).for_each(|id| want(peer, id, cx));
        }
        if let Some((peer, fetch)) = self.history.fetch(cx) {
            cx.send(peer, &Message::Fetch(fetch));
        }
    }

    fn deadline(&self) -> Option<Duration> {
        earliest([Some(self.reminder_due), self.history.deadline()])
    }

    fn status(&self) -> Status {
        Status {
            role: Role::Peer,
            committed: self.history.commit().0,
            ..Status::default()
        }
    }

    fn position(&self) -> Slot {
        self.history.commit()
    }

    fn is_behind(&self, position: &Slot) -> bool {
        *position > self.history.commit()
    }

    fn install(&mut self, position: Slot, _: &mut Cx) {
        self.history.skip_to(position);
        self.enter_next_slot();
    }

    fn records(&self) -> Vec<Record> {
        Vec::from_iter(
            self.queue
                .records()
                .chain([Record::Stance(self.own.clone())]),
        )
    }

    /// Slots stand for views here.
    fn horizon(&self) -> u64 {
        let slots = self.peers.iter().map(|peer| peer.slot);
        slots.fold(self.own.slot, Slot::max).0
    }

    fn settled_view(&self) -> u64 {
        self.history.commit().0
    }

    fn settle(&mut self, slot: u64, _: &mut Cx) {
        self.hurry_until = Slot(slot).min(self.own.slot + 1);
    }
}
