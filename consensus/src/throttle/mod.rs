//! Flow control for a replica that broadcasts commands: a leader, a SADL origin or an EPaxos owner.
//!
//! Past a link's capacity, all that is sent only waits in front of heartbeats, votes and commit
//! notices. So the bytes in flight are kept to what a majority takes in a round trip and a short
//! queue. The rest waits unsent, and in the end with the clients.
//!
//! A delay on the path looks much like a queue, and backing off from it would make an attack cost
//! more than it has to. So the window is that *tight* only at the start and under a lasting
//! overload. Otherwise it is *loose*, and TCP alone sets the pace.

#[cfg(test)]
mod tests;
mod tight;

use std::collections::VecDeque;
use std::time::Duration;

use self::tight::Tight;
use crate::Config;
use crate::batching::Budget;
use crate::peak::Peak;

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

pub(crate) struct Throttle {
    enabled: bool,
    peers: usize,
    mode: Mode,
    /// The first and the last time that the window was full, with no calm between.
    full: Option<(Duration, Duration)>,
    in_flight: VecDeque<Sent>,
    flight_bytes: usize,
    last_answer: Duration,
    least_round_trip: Option<Duration>,
    /// In bytes a second.
    best_rate: Peak,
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
    /// A leader's window starts fast and overshoots. Answers come back over links that are idle, so
    /// they soon show that.
    pub fn for_leader(config: &Config) -> Self {
        Self {
            mode: Mode::Tight(Tight::new(Duration::ZERO).with_slow_start()),
            ..Self::for_peer(config, config.tuning.pipeline)
        }
    }

    /// For one of many replicas that all broadcast, each with up to `pipeline` messages in flight.
    pub fn for_peer(config: &Config, pipeline: usize) -> Self {
        Self {
            enabled: pipeline >= LEAST_PIPELINE,
            peers: config.replicas.max(2) - 1,
            mode: Mode::Tight(Tight::new(Duration::ZERO)),
            full: None,
            in_flight: VecDeque::new(),
            flight_bytes: 0,
            last_answer: Duration::ZERO,
            least_round_trip: None,
            best_rate: Peak::default(),
        }
    }

    /// Forgets what is in flight, for a leader that takes over after a fault.
    pub fn take_over(&mut self) {
        self.in_flight.clear();
        self.flight_bytes = 0;
        self.loosen(Duration::ZERO);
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
                if tight.note_answer(now, &sent, rate, least) {
                    self.loosen(round_trip);
                } else if self.full.is_some_and(|(_, last)| sent.at >= last + CALM) {
                    self.loosen(Duration::ZERO);
                }
            }
        }
    }

    /// What the next message may carry of `most`, if it may leave now.
    pub fn allows(&mut self, now: Duration, most: Budget) -> Option<Budget> {
        if !self.enabled {
            return Some(most);
        }
        let least = self.least_round_trip.unwrap_or_default();
        let (least_bytes, rate, window) = match &self.mode {
            Mode::Tight(tight) => {
                let least_bytes = TIGHT_BYTES / self.peers;
                (least_bytes, tight.rate(), tight.window(least_bytes, least))
            }
            Mode::Loose(round_trip) => {
                let (least_bytes, rate) = (LOOSE_BYTES / self.peers, self.best_rate.get());
                let time = least.max(*round_trip) + LOOSE_QUEUE;
                (
                    least_bytes,
                    rate,
                    least_bytes as f64 + rate * time.as_secs_f64(),
                )
            }
        };
        if (self.flight_bytes as f64) < window {
            let brief = least_bytes / 4 + (rate * MESSAGE_TIME.as_secs_f64()) as usize;
            let bytes = most.bytes.min(brief);
            return Some(Budget { bytes, ..most });
        }
        let lasting = self.full.filter(|(_, last)| now < *last + CALM);
        let first = lasting.map_or(now, |(first, _)| first);
        self.full = Some((first, now));
        if matches!(self.mode, Mode::Loose(_)) && now >= first + LOOSE_QUEUE {
            self.mode = Mode::Tight(Tight::new(now));
        }
        None
    }

    /// Whether more has lately been offered than the links carry.
    pub fn is_overloaded(&self, now: Duration) -> bool {
        (self.full).is_some_and(|(first, last)| last >= first + CALM && now < last + CALM)
    }

    pub fn note_sent(&mut self, now: Duration, bytes: usize) {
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
    }
}
