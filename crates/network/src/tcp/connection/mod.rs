//! One direction of one connection, and what it sends when.

mod recovery;
mod timers;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::receiver::Receiver;
use super::round_trip::RoundTrip;
use super::scoreboard::Scoreboard;
use super::window::{Undo, Use, Window};
use super::{
    BUFFER_PER_PACKET, ConnectionId, MAX_BUFFER, MILLISECOND, NEVER, Nanos, SECOND, Tcp, nanos,
};
use crate::Node;
use crate::path::{PACKET, Paths};

/// Those of IP and TCP, with timestamps.
const HEADERS: usize = 52;
/// TCP's own handshake, and then racs's preambles and hellos.
const HANDSHAKE_ROUND_TRIPS: u32 = 3;
/// The `TCP_USER_TIMEOUT` that racs sets on its sockets.
const DEAD_AFTER: Nanos = 10 * SECOND;

#[derive(Clone, Debug)]
pub struct Connection {
    pub id: ConnectionId,
    pub to: Node,
    tcp: Tcp,
    phase: Phase,
    /// All bytes that it has been given.
    written: u64,
    board: Scoreboard,
    window: Window,
    largest_window: u32,
    round_trip: RoundTrip,
    receiver: Receiver,
    /// The end of the receive window, as the sender knows it.
    window_end: u64,
    /// The copies of which the sender has heard nothing, in the order sent.
    copies: VecDeque<Copy>,
    next_ack: Nanos,
    /// The dropped copies that a later one has overtaken.
    overtaken: VecDeque<(Range<u64>, Nanos)>,
    overtaken_due: Nanos,
    timer: (Timer, Nanos),
    /// Another tail loss probe must wait until this byte is acknowledged.
    probed_to: u64,
    last_sent_at: Nanos,
    /// When it first timed out, if nothing was acknowledged since.
    stalled_since: Nanos,
    /// When more bytes reach the receiver in order, and how many.
    deliveries: VecDeque<(Nanos, usize)>,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Handshake {
        round_trips_left: u32,
    },
    Open,
    /// Brings the window down in proportion to what arrives, until that byte is acknowledged.
    Recovery {
        until: u64,
        prior_window: u32,
        delivered: u32,
        sent: u32,
    },
    /// Slow start after a timeout.
    Loss {
        until: u64,
        undo: Option<Undo>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Timer {
    Probe,
    Retransmit,
}

/// One transmission of a segment.
#[derive(Clone, Debug)]
struct Copy {
    bytes: Range<u64>,
    sent_at: Nanos,
    /// When it reaches the receiver, and when its acknowledgement is back. Each may be `NEVER`.
    arrival: Nanos,
    ack: Nanos,
    /// The end of the receive window, as its acknowledgement tells it.
    window_end: u64,
    duplicate: bool,
    is_probe: bool,
}

fn carry(paths: &mut Paths, now: Nanos, to: Node, bytes: usize) -> Nanos {
    let sent = (now != NEVER).then(|| paths.send_packet(Duration::from_nanos(now), to, bytes));
    sent.flatten().map_or(NEVER, nanos)
}

impl Connection {
    pub fn new(id: ConnectionId, to: Node, tcp: Tcp, now: Nanos) -> Self {
        let receiver = Receiver::new(now);
        Self {
            id,
            to,
            tcp,
            phase: Phase::Handshake {
                round_trips_left: HANDSHAKE_ROUND_TRIPS,
            },
            written: 0,
            board: Scoreboard::default(),
            window: Window::new(tcp),
            largest_window: 0,
            round_trip: RoundTrip::unknown(),
            window_end: receiver.window,
            receiver,
            copies: VecDeque::new(),
            next_ack: NEVER,
            overtaken: VecDeque::new(),
            overtaken_due: NEVER,
            timer: (Timer::Retransmit, now),
            probed_to: 0,
            last_sent_at: now,
            stalled_since: now,
            deliveries: VecDeque::new(),
        }
    }

    pub fn skip_handshake(&mut self, now: Nanos, round_trip: Nanos) {
        (0..HANDSHAKE_ROUND_TRIPS).for_each(|_| self.sample(now, round_trip, 1));
        (self.phase, self.timer.1, self.stalled_since) = (Phase::Open, NEVER, NEVER);
        self.last_sent_at = now;
    }

    pub fn write(&mut self, now: Nanos, bytes: usize, paths: &mut Paths, returns: &mut Paths) {
        if bytes > 0 {
            self.written += bytes as u64;
            self.transmit(now, paths, returns);
            // With no distance, its acknowledgement is back already.
            self.run_until(now, paths, returns);
        }
    }

    pub fn take_delivery(&mut self) -> Option<(Duration, usize)> {
        let (time, bytes) = self.deliveries.pop_front()?;
        Some((Duration::from_nanos(time), bytes))
    }

    /// Linux makes room for two windows.
    pub fn send_buffer(&self) -> usize {
        (2 * self.largest_window as usize * BUFFER_PER_PACKET).min(MAX_BUFFER)
    }

    pub fn next_due(&self) -> Nanos {
        self.next_ack.min(self.overtaken_due).min(self.timer.1)
    }

    pub fn next_event(&self) -> Duration {
        Duration::from_nanos(self.next_due())
    }

    pub fn run_until(&mut self, limit: Nanos, paths: &mut Paths, returns: &mut Paths) {
        while let now = self.next_due()
            && now <= limit
        {
            match (self.phase, self.timer.0) {
                _ if now == self.next_ack => self.on_ack(now),
                _ if now == self.overtaken_due => {
                    self.detect_losses(now);
                    self.reduce_window(1, false);
                }
                (Phase::Handshake { round_trips_left }, _) => {
                    self.shake_hands(now, round_trips_left, paths, returns)
                }
                (_, Timer::Probe) => self.probe(now, paths, returns),
                (_, Timer::Retransmit) => self.time_out(now),
            }
            self.transmit(now, paths, returns);
        }
    }

    /// The way back has changed, for every copy that has yet to arrive.
    pub fn redo_acks(&mut self, now: Nanos, returns: &mut Paths) {
        let on_their_way = self
            .copies
            .iter()
            .filter(|c| c.arrival <= now && c.ack != NEVER);
        let last_ack = on_their_way.map(|copy| copy.ack).max().unwrap_or(0);
        returns.rewind(self.to, Duration::from_nanos(last_ack));
        for copy in self.copies.iter_mut().filter(|copy| copy.arrival > now) {
            copy.ack = carry(returns, copy.arrival, self.to, HEADERS);
        }
        self.find_next_ack();
    }

    fn find_next_ack(&mut self) {
        let mut acks = self.copies.iter().map(|copy| copy.ack);
        self.next_ack = acks.find(|&ack| ack != NEVER).unwrap_or(NEVER);
    }

    /// Makes the next round trip of the handshake. A lost one is tried again in a second.
    fn shake_hands(&mut self, now: Nanos, left: u32, paths: &mut Paths, returns: &mut Paths) {
        let Some(round_trips_left) = left.checked_sub(1) else {
            (self.phase, self.timer.1, self.stalled_since) = (Phase::Open, NEVER, NEVER);
            return;
        };
        let arrival = carry(paths, now, self.to, HEADERS);
        match carry(returns, arrival, self.to, HEADERS) {
            NEVER if now - self.stalled_since >= DEAD_AFTER => self.reconnect(now + SECOND),
            NEVER => self.timer.1 = now + SECOND,
            back => {
                self.sample(back, back - now, 1);
                (self.phase, self.timer.1) = (Phase::Handshake { round_trips_left }, back);
            }
        }
    }

    fn reconnect(&mut self, at: Nanos) {
        self.id.timeouts += 1;
        *self = Self::new(self.id, self.to, self.tcp, at);
    }

    /// The new bytes that the receiver has room for. It is not sent part of a packet to fill up.
    fn sendable(&self) -> u64 {
        match self.written <= self.window_end {
            true => self.written - self.board.sent,
            false => (self.window_end - self.board.sent) / PACKET as u64 * PACKET as u64,
        }
    }

    /// Sends what the window allows, lost packets first.
    fn transmit(&mut self, now: Nanos, paths: &mut Paths, returns: &mut Paths) {
        let has_work = |this: &Self| this.board.lost() > 0 || this.sendable() > 0;
        if !has_work(self) || matches!(self.phase, Phase::Handshake { .. }) {
            return;
        }
        if self.board.outstanding() == 0 {
            let idle = now.saturating_sub(self.last_sent_at);
            self.window.after_idle(now, idle, self.round_trip.timeout);
        }
        let (burst, sent_before) = (paths.burst(self.to), self.board.sent);
        let was_idle = self.board.outstanding() == 0;
        while has_work(self) && self.board.in_flight() < self.window.size {
            let room = burst.min(self.window.size - self.board.in_flight());
            let (unsent, fitting) = (self.sendable(), room as u64 * PACKET as u64);
            let index = match self.board.lost() {
                0 if room < burst && fitting < unsent && self.waits_for_more(now, room) => break,
                0 => self.board.push(now, unsent.min(fitting)),
                _ => {
                    (self.board.retransmit(now, room)).expect("the count of lost packets is right")
                }
            };
            if index == 0 && !was_idle {
                self.arm_timeout(now);
            }
            self.send(now, index, false, paths, returns);
        }
        if was_idle || (self.board.sent > sent_before && self.may_probe()) {
            self.set_timer(now, self.first_overdue_at());
        }
        let used = Use {
            full: has_work(self) || self.board.in_flight() >= self.window.size,
            outstanding: self.board.outstanding(),
            acknowledged: self.board.acknowledged,
            sent: self.board.sent,
        };
        let timeout = matches!(self.phase, Phase::Open).then_some(self.round_trip.timeout);
        self.window.note_use(now, used, timeout);
        self.largest_window = self.largest_window.max(self.window.size);
    }

    /// Like Linux, it would rather wait a moment than send less than a millisecond's worth.
    fn waits_for_more(&self, now: Nanos, room: u32) -> bool {
        let worth = u64::from(self.window.size) * MILLISECOND / self.round_trip.smoothed.max(1);
        u64::from(room) < worth && self.board.in_flight() > 0 && self.next_ack <= now + MILLISECOND
    }

    fn send(
        &mut self,
        now: Nanos,
        index: usize,
        is_probe: bool,
        paths: &mut Paths,
        returns: &mut Paths,
    ) {
        let segment = self.board.segment(index);
        let (bytes, packets) = (segment.bytes.clone(), segment.packets);
        let length = bytes.end - bytes.start;
        let size = length as usize + packets as usize * HEADERS;
        let arrival = carry(paths, now, self.to, size);
        let received = self.board.received;
        let duplicate = arrival != NEVER && self.board.arrive(index);
        if arrival != NEVER && !duplicate {
            self.receiver
                .receive(arrival, length, self.round_trip.smoothed);
        }
        let copy = Copy {
            window_end: bytes.end + self.receiver.window,
            bytes,
            sent_at: now,
            arrival,
            ack: carry(
                returns,
                arrival,
                self.to,
                packets.div_ceil(2) as usize * HEADERS,
            ),
            duplicate,
            is_probe,
        };
        if self.board.received > received {
            let more = (self.board.received - received) as usize;
            self.deliveries.push_back((arrival, more));
        }
        if let Phase::Recovery { sent, .. } = &mut self.phase {
            *sent += packets;
        }
        (self.next_ack, self.last_sent_at) = (self.next_ack.min(copy.ack), now);
        self.copies.push_back(copy);
    }
}
