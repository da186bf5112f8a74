//! What has been sent and is not yet acknowledged in order.

use std::collections::VecDeque;
use std::ops::Range;

use super::Nanos;
use crate::path::PACKET;

/// Packets that were sent at once, and share their fate. All but the last are full.
#[derive(Clone, Debug)]
pub struct Segment {
    pub bytes: Range<u64>,
    pub packets: u32,
    pub sent_at: Nanos,
    state: State,
    retransmitted: bool,
    /// Whether a copy reaches the receiver. The sender learns of that only later.
    arrives: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    InFlight,
    Lost,
    /// Acknowledged, behind a gap.
    Sacked,
}

#[derive(Clone, Debug, Default)]
pub struct Scoreboard {
    segments: VecDeque<Segment>,
    /// Packets by [`State`].
    packets: [u32; 3],
    /// Bytes: acknowledged in order, sure to reach the receiver in order, and sent.
    pub acknowledged: u64,
    pub received: u64,
    pub sent: u64,
    /// No lost segment starts before this byte.
    first_lost: u64,
}

/// What acknowledgements covered for the first time.
#[derive(Clone, Copy, Default)]
pub struct Delivered {
    pub packets: u32,
    /// Whether some of it was given up for lost, and never sent again.
    pub wrongly_lost: bool,
}

impl Scoreboard {
    pub fn in_flight(&self) -> u32 {
        self.packets[State::InFlight as usize]
    }

    pub fn lost(&self) -> u32 {
        self.packets[State::Lost as usize]
    }

    pub fn sacked(&self) -> u32 {
        self.packets[State::Sacked as usize]
    }

    pub fn outstanding(&self) -> u32 {
        self.packets.iter().sum()
    }

    pub fn segment(&self, index: usize) -> &Segment {
        &self.segments[index]
    }

    /// The first segment that ends after this byte.
    fn find(&self, byte: u64) -> usize {
        match byte <= self.acknowledged {
            true => 0,
            false => self.segments.partition_point(|s| s.bytes.end <= byte),
        }
    }

    fn covering(&self, bytes: &Range<u64>) -> Range<usize> {
        let first = self.find(bytes.start);
        let rest = self.segments.range(first..);
        first..first + rest.take_while(|s| s.bytes.start < bytes.end).count()
    }

    fn set(&mut self, index: usize, state: State) {
        let segment = &mut self.segments[index];
        self.packets[segment.state as usize] -= segment.packets;
        self.packets[state as usize] += segment.packets;
        segment.state = state;
        if state == State::Lost {
            self.first_lost = self.first_lost.min(segment.bytes.start);
        }
    }

    /// Adds new bytes, and returns their segment.
    pub fn push(&mut self, now: Nanos, bytes: u64) -> usize {
        let packets = bytes.div_ceil(PACKET as u64) as u32;
        self.segments.push_back(Segment {
            bytes: self.sent..self.sent + bytes,
            packets,
            sent_at: now,
            state: State::InFlight,
            retransmitted: false,
            arrives: false,
        });
        self.sent += bytes;
        self.packets[State::InFlight as usize] += packets;
        self.segments.len() - 1
    }

    /// Notes that a copy will arrive, and returns whether an earlier one does too.
    pub fn arrive(&mut self, index: usize) -> bool {
        let duplicate = std::mem::replace(&mut self.segments[index].arrives, true);
        if self.segments[index].bytes.start == self.received {
            let run = self.segments.range(index..).take_while(|s| s.arrives);
            self.received = run.last().map_or(self.received, |last| last.bytes.end);
        }
        duplicate
    }

    pub fn acknowledge(&mut self, bytes: &Range<u64>, delivered: &mut Delivered) {
        for index in self.covering(bytes) {
            let segment = &self.segments[index];
            if segment.state != State::Sacked {
                delivered.packets += segment.packets;
                delivered.wrongly_lost |= segment.state == State::Lost && !segment.retransmitted;
                self.set(index, State::Sacked);
            }
        }
        while let Some(first) = self.segments.pop_front_if(|s| s.state == State::Sacked) {
            self.packets[State::Sacked as usize] -= first.packets;
            self.acknowledged = first.bytes.end;
        }
    }

    /// Gives up on the copy that was sent at that time, unless there is a later one.
    pub fn mark_lost(&mut self, bytes: &Range<u64>, sent_at: Nanos) {
        for index in self.covering(bytes) {
            let segment = &self.segments[index];
            if segment.state == State::InFlight && segment.sent_at == sent_at && !segment.arrives {
                self.set(index, State::Lost);
            }
        }
    }

    /// Gives up on the first segment, and on all that was sent by then.
    pub fn mark_overdue(&mut self, sent_by: Nanos) {
        for index in 0..self.segments.len() {
            let segment = &self.segments[index];
            if segment.state == State::InFlight && (index == 0 || segment.sent_at <= sent_by) {
                self.set(index, State::Lost);
            }
        }
    }

    /// Takes back [`mark_overdue`](Self::mark_overdue). Returns what really was dropped, which
    /// later acknowledgements will show.
    pub fn unmark_lost(&mut self) -> Vec<Segment> {
        let mut dropped = Vec::new();
        for index in 0..self.segments.len() {
            if self.segments[index].state == State::Lost {
                self.set(index, State::InFlight);
                let segment = &self.segments[index];
                dropped.extend((!segment.arrives).then(|| segment.clone()));
            }
        }
        dropped
    }

    /// Puts up to `most` of the first lost packets in flight again, and returns their segment.
    pub fn retransmit(&mut self, now: Nanos, most: u32) -> Option<usize> {
        let is_lost = |&index: &usize| self.segments[index].state == State::Lost;
        let index = (self.find(self.first_lost)..self.segments.len()).find(is_lost)?;
        self.split(index, most);
        self.absorb_small_ones(index);
        self.first_lost = self.segments[index].bytes.end;
        Some(self.send_again(now, index))
    }

    /// The same for the very last packet, as a probe.
    pub fn retransmit_last(&mut self, now: Nanos) -> usize {
        let last = self.segments.len() - 1;
        self.split(last, self.segments[last].packets - 1);
        self.send_again(now, self.segments.len() - 1)
    }

    fn send_again(&mut self, now: Nanos, index: usize) -> usize {
        self.set(index, State::InFlight);
        let segment = &mut self.segments[index];
        (segment.sent_at, segment.retransmitted) = (now, true);
        index
    }

    fn split(&mut self, index: usize, packets: u32) {
        let first = &mut self.segments[index];
        if (1..first.packets).contains(&packets) {
            let mut rest = first.clone();
            first.bytes.end = first.bytes.start + u64::from(packets) * PACKET as u64;
            rest.bytes.start = first.bytes.end;
            (first.packets, rest.packets) = (packets, rest.packets - packets);
            self.segments.insert(index + 1, rest);
        }
    }

    /// Linux fills a retransmitted packet with the small ones that follow it.
    fn absorb_small_ones(&mut self, index: usize) {
        let start = self.segments[index].bytes.start;
        let fits = |segment: &&Segment| {
            let is_gone = segment.state == State::Lost && !segment.arrives;
            is_gone && segment.bytes.end - start <= PACKET as u64
        };
        let count = self.segments.range(index..).take_while(fits).count();
        if count > 1 {
            self.segments[index].bytes.end = self.segments[index + count - 1].bytes.end;
            self.segments.drain(index + 1..index + count);
            self.packets[State::Lost as usize] -= count as u32 - 1;
        }
    }
}
