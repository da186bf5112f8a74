//! Flow control for a replica that broadcasts commands: a leader, a SADL origin or an EPaxos owner.
//!
//! Past a link's capacity, all that is sent only waits in front of heartbeats, votes and commit
//! notices. So it sends only while the queue on the way to a majority is short. The rest waits
//! unsent, and in the end with the clients.
//!
//! A delay on the path looks much like a queue, and backing off from it would make an attack cost
//! more than it has to. So the window is that *tight* only at the start and under a lasting
//! overload. Otherwise it is *loose*, and TCP alone sets the pace.

mod gauge;
#[cfg(test)]
mod tests;
mod tight;

use std::collections::VecDeque;
use std::time::Duration;

pub(crate) use self::gauge::Message;
use self::gauge::{Gauge, Stamp};
use self::tight::Tight;
use crate::batching::Budget;
use crate::peak::Peak;
use crate::{Config, ReplicaId};

/// The queue that a loose window allows. It is over the round trips of a network under attack.
const LOOSE_QUEUE: Duration = Duration::from_secs(2);
/// What each kind may always have in flight, to all peers together.
const TIGHT_BYTES: usize = 32 << 10;
const LOOSE_BYTES: usize = 512 << 10;
/// A window that has not been full for this long carries all that is offered.
const CALM: Duration = Duration::from_millis(500);
/// The longest that one message should hold the link.
const MESSAGE_TIME: Duration = Duration::from_millis(25);
/// The best rate counts for one to two such times.
const MEMORY: Duration = Duration::from_secs(5);
/// With fewer messages in flight, each already waits for the answers to those before.
const LEAST_PIPELINE: usize = 8;
/// Stamps are at least this far apart, in bytes and in time. A loose window only needs to know
/// the fastest journey.
const STAMP_BYTES: u64 = 2 << 10;
const STAMP_INTERVAL: Duration = Duration::from_millis(20);
const LOOSE_STAMP_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Throttle {
    enabled: bool,
    peers: usize,
    /// How many peers make a majority with this replica.
    quorum: usize,
    mode: Mode,
    /// The first and the last time that the window was full, with no calm between.
    full: Option<(Duration, Duration)>,
    in_flight: VecDeque<Sent>,
    flight_bytes: usize,
    last_answer: Duration,
    least_round_trip: Option<Duration>,
    /// In bytes a second.
    best_rate: Peak,
    /// When the last stamp came, if its sender was held back.
    overload_heard: Option<Duration>,
    sent_bytes: u64,
    last_stamp: Option<Stamp>,
    /// By replica.
    gauges: Vec<Gauge>,
}

enum Mode {
    Tight(Tight),
    /// With a round trip that no queue explains.
    Loose(Duration),
}

struct Sent {
    at: Duration,
    bytes: usize,
    /// What was in flight with it, and since when that had been flowing.
    flight_bytes: usize,
    flowing_since: Duration,
}

impl Throttle {
    /// A leader's window starts fast and overshoots. Reports come back over links that are idle, so
    /// they soon show that.
    pub fn for_leader(config: &Config) -> Self {
        Self {
            mode: Mode::Tight(Tight::with_slow_start()),
            ..Self::for_peer(config, config.tuning.pipeline)
        }
    }

    /// For one of many replicas that all broadcast, each with up to `pipeline` messages in flight.
    pub fn for_peer(config: &Config, pipeline: usize) -> Self {
        Self {
            enabled: pipeline >= LEAST_PIPELINE,
            peers: config.replicas.max(2) - 1,
            mode: Mode::Tight(Tight::default()),
            quorum: config.majority() - 1,
            full: None,
            in_flight: VecDeque::new(),
            flight_bytes: 0,
            last_answer: Duration::ZERO,
            least_round_trip: None,
            best_rate: Peak::default(),
            overload_heard: None,
            sent_bytes: 0,
            last_stamp: None,
            gauges: vec![Gauge::default(); config.replicas],
        }
    }

    /// Forgets what is in flight, for a leader that takes over after a fault.
    pub fn take_over(&mut self, now: Duration) {
        self.in_flight.clear();
        self.flight_bytes = 0;
        self.loosen(Duration::ZERO);
        // The overload that ended the last leader would end a loose window's too.
        if self.overload_heard.is_some_and(|at| now < at + MEMORY) {
            self.mode = Mode::Tight(Tight::with_slow_start());
        }
    }

    fn loosen(&mut self, round_trip: Duration) {
        (self.mode, self.full) = (Mode::Loose(round_trip), None);
    }

    /// Notes that a majority has answered all but the last `unanswered` messages.
    pub fn settle(&mut self, now: Duration, unanswered: usize) {
        while self.in_flight.len() > unanswered
            && let Some(sent) = self.in_flight.pop_front()
        {
            self.flight_bytes -= sent.bytes;
            self.last_answer = now;
            let round_trip = now.saturating_sub(sent.at);
            let least = round_trip.min(self.least_round_trip.unwrap_or(round_trip));
            self.least_round_trip = Some(least);
            let time = now.saturating_sub(sent.flowing_since);
            let rate = sent.flight_bytes as f64 / time.as_secs_f64().max(1e-6);
            self.best_rate.note(rate, now, MEMORY);
            if let Mode::Tight(tight) = &mut self.mode {
                tight.note_rate(now, sent.at, rate);
                if self.full.is_some_and(|(_, last)| sent.at >= last + CALM) {
                    self.loosen(Duration::ZERO);
                }
            }
        }
    }

    /// Takes a peer's message, and returns the answer to it.
    pub fn receive(&mut self, now: Duration, from: ReplicaId, message: Message) -> Option<Message> {
        let (stamp, arrival) = match message {
            Message::Stamp(stamp) => {
                self.overload_heard = stamp.is_held_back.then_some(now);
                return Some(Message::Arrived(stamp, now.as_micros() as u64));
            }
            Message::Arrived(stamp, arrival) => (stamp, Duration::from_micros(arrival)),
        };
        self.gauges[from].note_arrival(stamp, arrival, now);
        let sent = self.gauges[from].sent();
        let reached = self.gauges.iter().filter(|gauge| gauge.sent() >= sent);
        if let Mode::Tight(tight) = &mut self.mode
            && reached.count() == self.quorum
            && tight.note_majority(now, &self.gauges[from], TIGHT_BYTES / self.peers)
        {
            self.loosen(now.saturating_sub(sent));
        }
        None
    }

    /// The peer may have restarted, with a new clock.
    pub fn link_up(&mut self, peer: ReplicaId) {
        self.gauges[peer] = Gauge::default();
    }

    /// What the next message may carry of `most`, if it may leave now.
    pub fn allows(&mut self, now: Duration, most: Budget) -> Option<Budget> {
        if !self.enabled {
            return Some(most);
        }
        let least = self.least_round_trip.unwrap_or_default();
        let (least_bytes, rate, has_room) = match &self.mode {
            Mode::Tight(tight) => {
                let least_bytes = TIGHT_BYTES / self.peers;
                // A gauge needs two stamps for a rate, which can take a round trip longer.
                let known = self.gauges.iter().filter(|gauge| gauge.rate > 0.0);
                let (rate, is_open) = match known.count() < self.quorum {
                    true => (0.0, (self.flight_bytes as f64) < tight.first_window(least)),
                    false => self.read_gauges(tight, now),
                };
                (
                    least_bytes,
                    rate,
                    is_open || self.flight_bytes < least_bytes,
                )
            }
            Mode::Loose(round_trip) => {
                let (least_bytes, rate) = (LOOSE_BYTES / self.peers, self.best_rate.get());
                let time = least.max(*round_trip) + LOOSE_QUEUE;
                let window = least_bytes as f64 + rate * time.as_secs_f64();
                (least_bytes, rate, (self.flight_bytes as f64) < window)
            }
        };
        if has_room {
            let brief = ((least_bytes / 4) as f64 + rate * MESSAGE_TIME.as_secs_f64()) as usize;
            let bytes = most.bytes.min(brief);
            return Some(Budget { bytes, ..most });
        }
        let lasting = self.full.filter(|(_, last)| now < *last + CALM);
        let first = lasting.map_or(now, |(first, _)| first);
        self.full = Some((first, now));
        if matches!(self.mode, Mode::Loose(_)) && now >= first + LOOSE_QUEUE {
            self.mode = Mode::Tight(Tight::default());
        }
        None
    }

    /// The rate of the peers that have room, and whether they are enough.
    fn read_gauges(&self, tight: &Tight, now: Duration) -> (f64, bool) {
        let open = |gauge: &&Gauge| self.sent_bytes < tight.limit(gauge, now);
        let open = self.gauges.iter().filter(open);
        let rate = open.clone().map(|gauge| gauge.rate).reduce(f64::min);
        let lags = |gauge: &Gauge| gauge.needs_a_rest(now, self.sent_bytes);
        let is_open = open.count() >= self.quorum && !self.gauges.iter().any(lags);
        (rate.unwrap_or(0.0), is_open)
    }

    /// Whether more has lately been offered than the links carry.
    pub fn is_overloaded(&self, now: Duration) -> bool {
        (self.full).is_some_and(|(first, last)| last >= first + CALM && now < last + CALM)
    }

    /// Returns a stamp to broadcast before these bytes, if one is due.
    #[must_use]
    pub fn note_sent(&mut self, now: Duration, bytes: usize) -> Option<Message> {
        if matches!(self.mode, Mode::Tight(_)) && bytes > 0 {
            // Calm counts from the first command.
            self.full.get_or_insert((now, now));
        }
        let oldest = self.in_flight.front();
        let flowing_since = oldest.map_or(now, |oldest| oldest.at.max(self.last_answer));
        self.flight_bytes += bytes;
        self.in_flight.push_back(Sent {
            at: now,
            bytes,
            flight_bytes: self.flight_bytes,
            flowing_since,
        });
        self.stamp(now, bytes).map(Message::Stamp)
    }

    fn stamp(&mut self, now: Duration, bytes: usize) -> Option<Stamp> {
        let is_tight = matches!(self.mode, Mode::Tight(_));
        let stamp = Stamp {
            micros: now.as_micros() as u64,
            bytes: self.sent_bytes,
            is_held_back: is_tight
                && self
                    .full
                    .is_some_and(|(first, last)| first < last && now < last + CALM),
        };
        self.sent_bytes += bytes as u64;
        let interval = if is_tight {
            STAMP_INTERVAL
        } else {
            LOOSE_STAMP_INTERVAL
        };
        let last = self.last_stamp;
        let is_due = self.sent_bytes >= last.map_or(0, |last| last.bytes) + STAMP_BYTES
            && last.is_none_or(|last| now >= last.sent() + interval);
        (self.enabled && is_due).then(|| *self.last_stamp.insert(stamp))
    }
}
