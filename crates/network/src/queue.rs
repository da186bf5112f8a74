//! The bounded queue of one direction of one connection.

use std::collections::VecDeque;
use std::time::Duration;

use crate::path::Paths;
use crate::tcp::{ConnectionId, Connections};
use crate::{Egress, Node};

/// Once a link holds this many bytes of unsent frames, it drops further ones.
pub const MAX_QUEUED: usize = 32 << 20;
/// The size of the length that precedes each frame on the wire.
pub const FRAME_HEADER: usize = 4;
/// What a queued frame takes in memory besides its bytes, so that tiny frames are bounded too.
const FRAME_FOOTPRINT: usize = 56;

/// Frames on their way to one node, first in, first out.
///
/// A frame counts against the bound until it is taken out: by the socket in the real transport, and
/// by its receiver in the simulator. In both, a receiver that is paused or too slow makes the
/// sender's queue overflow. The bound is [`MAX_QUEUED`], plus the send buffer of a modelled TCP.
#[derive(Debug)]
pub struct LinkQueue<T> {
    /// Frames with the time at which the link model lets each arrive.
    scheduled: VecDeque<(Duration, Frame<T>)>,
    /// Later frames, which wait for TCP or for a cut to heal.
    held: VecDeque<Frame<T>>,
    queued_bytes: usize,
    overflowed: bool,
    socket: Socket,
}

/// The queue's end of a modelled TCP connection. Its counts are of the bytes of held frames.
#[derive(Debug, Default)]
struct Socket {
    /// `None` until it is first used.
    connection: Option<ConnectionId>,
    needs_handshake: bool,
    unwritten: usize,
    /// What has been written, and has no time of arrival yet.
    under_way: usize,
    /// The part of the first frame that has one.
    delivered: usize,
    send_buffer: usize,
    due: Option<Duration>,
}

#[derive(Debug)]
pub struct Frame<T> {
    /// The size of `content` on the wire, without the header.
    pub bytes: usize,
    pub content: T,
}

impl<T> Default for LinkQueue<T> {
    fn default() -> Self {
        Self {
            scheduled: VecDeque::new(),
            held: VecDeque::new(),
            queued_bytes: 0,
            overflowed: false,
            socket: Socket::default(),
        }
    }
}

impl<T> LinkQueue<T> {
    /// Has a modelled TCP connect before it sends. Otherwise it is connected from the start.
    pub fn begin_with_handshake(&mut self) {
        self.socket.needs_handshake = true;
    }

    /// Queues a frame. Call [`schedule`](Self::schedule) after the last of a turn: TCP packs the
    /// frames of one write together.
    ///
    /// A full queue drops this frame, and all later ones until it has drained. To the receiver that
    /// looks like a connection that lost its tail.
    pub fn send(&mut self, now: Duration, egress: &mut Egress, to: Node, frame: Frame<T>) {
        self.overflowed |= self.queued_bytes >= MAX_QUEUED + self.socket.send_buffer;
        if !self.overflowed {
            self.queued_bytes += FRAME_FOOTPRINT + frame.bytes;
            self.socket.unwritten += FRAME_HEADER + frame.bytes;
            self.held.push_back(frame);
            if !egress.models_tcp() {
                self.schedule_whole(now, egress, to);
            }
        }
    }

    /// Gives held frames their times of arrival, as far as those are known. Call it again after a
    /// change of rules, and at [`next_schedule`](Self::next_schedule).
    #[inline]
    pub fn schedule(&mut self, now: Duration, egress: &mut Egress, to: Node) {
        match egress.tcp() {
            Some((tcp, paths)) => {
                if !self.schedule_over_tcp(now, tcp, paths, to) {
                    self.schedule_whole(now, egress, to);
                }
            }
            None => self.schedule_whole(now, egress, to),
        }
    }

    /// When TCP may next let a held frame arrive.
    #[inline]
    pub fn next_schedule(&self) -> Duration {
        self.socket.due.unwrap_or(Duration::MAX)
    }

    fn schedule_whole(&mut self, now: Duration, egress: &mut Egress, to: Node) {
        if self.held.is_empty() || egress.is_cut(to) {
            return;
        }
        while let Some(frame) = self.held.pop_front() {
            let arrival = egress.send(now, to, FRAME_HEADER + frame.bytes);
            self.scheduled.push_back((arrival, frame));
        }
        self.socket.unwritten = 0;
    }

    /// Returns false if TCP would change nothing, since the link is plain and idle.
    fn schedule_over_tcp(
        &mut self,
        now: Duration,
        tcp: &mut Connections,
        paths: &mut Paths,
        to: Node,
    ) -> bool {
        let now = tcp.advance(now, to, paths);
        let socket = &mut self.socket;
        let known =
            (socket.connection).unwrap_or_else(|| tcp.open(now, to, socket.needs_handshake, paths));
        let Some((connection, returns)) = tcp.get(to, known) else {
            self.lose_tail();
            return true;
        };
        if connection.id != known && socket.under_way > 0 {
            // It timed out, and took what it held with it.
            self.lose_tail();
        }
        let socket = &mut self.socket;
        socket.connection = Some(connection.id);
        socket.due = None;
        if socket.under_way == 0 && paths.is_plain(to) && returns.is_plain(to) {
            return false;
        }
        let unwritten = std::mem::take(&mut socket.unwritten);
        socket.under_way += unwritten;
        connection.write(now, unwritten, paths, returns);
        while let Some((arrival, bytes)) = connection.take_delivery() {
            socket.under_way -= bytes;
            socket.delivered += bytes;
            while let Some(frame) =
                (self.held).pop_front_if(|frame| FRAME_HEADER + frame.bytes <= socket.delivered)
            {
                socket.delivered -= FRAME_HEADER + frame.bytes;
                self.scheduled.push_back((arrival, frame));
            }
        }
        socket.send_buffer = connection.send_buffer();
        if socket.under_way > 0 {
            socket.due = Some(
                connection
                    .next_event()
                    .saturating_add(paths.least_delay(to)),
            );
        }
        true
    }

    fn lose_tail(&mut self) {
        let sizes = self
            .held
            .drain(..)
            .map(|frame| FRAME_FOOTPRINT + frame.bytes);
        self.queued_bytes -= sizes.sum::<usize>();
        (self.socket, self.overflowed) = (Socket::default(), true);
    }

    /// `Duration::MAX` if nothing is on its way.
    #[inline]
    pub fn next_arrival(&self) -> Duration {
        self.scheduled.front().map_or(Duration::MAX, |next| next.0)
    }

    /// The frames that have arrived by `now`, which stay in the queue.
    pub fn arrived(&self, now: Duration) -> impl Iterator<Item = &Frame<T>> {
        let scheduled = self.scheduled.iter();
        scheduled.map_while(move |(arrival, frame)| (*arrival <= now).then_some(frame))
    }

    /// Takes out the first frame, if it has arrived by `now`.
    #[inline]
    pub fn receive(&mut self, now: Duration) -> Option<Frame<T>> {
        let (_, frame) = self.scheduled.pop_front_if(|next| next.0 <= now)?;
        self.queued_bytes -= FRAME_FOOTPRINT + frame.bytes;
        Some(frame)
    }

    /// The bytes on the wire of all frames that are not yet taken out.
    pub fn queued_bytes(&self) -> usize {
        let frames = self.held.len() + self.scheduled.len();
        self.queued_bytes - frames * (FRAME_FOOTPRINT - FRAME_HEADER)
    }

    /// Whether frames are being dropped.
    pub fn is_overflowing(&self) -> bool {
        self.overflowed
    }

    /// True once for each overflow or timeout, when the queue has drained: the sender must then
    /// resend.
    pub fn take_drained(&mut self) -> bool {
        let drained = self.overflowed && self.queued_bytes <= self.socket.send_buffer;
        self.overflowed &= !drained;
        drained
    }

    /// How many frames have a time of arrival and are not yet taken out.
    pub fn in_flight(&self) -> usize {
        self.scheduled.len()
    }

    /// Closes the connection. Only the first `delivered` frames in flight still arrive.
    pub fn close(&mut self, delivered: usize) {
        self.scheduled.truncate(delivered);
        self.lose_tail();
        self.overflowed = false;
        let sizes = self.scheduled.iter().map(|(_, frame)| frame.bytes);
        self.queued_bytes = sizes.map(|bytes| FRAME_FOOTPRINT + bytes).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Impairment, Rules, Shape};

    const TO: Node = Node::Replica(1);
    const NOW: Duration = Duration::ZERO;

    fn send(queue: &mut LinkQueue<u32>, egress: &mut Egress, bytes: usize, content: u32) {
        queue.send(NOW, egress, TO, Frame { bytes, content });
    }

    fn read_all(queue: &mut LinkQueue<u32>) -> Vec<u32> {
        std::iter::from_fn(|| Some(queue.receive(NOW)?.content)).collect()
    }

    #[test]
    fn a_cut_holds_frames_and_a_close_loses_the_tail() {
        let (mut queue, mut egress) = (LinkQueue::default(), Egress::new(Shape::default(), 0));
        let cut = Impairment {
            cut: true,
            ..Impairment::default()
        };
        egress.set_rules(Rules::from_iter([(TO, cut)]));
        (1..=3).for_each(|n| send(&mut queue, &mut egress, 10, n));
        assert_eq!(queue.next_arrival(), Duration::MAX);

        egress.set_rules(Rules::default());
        queue.schedule(NOW, &mut egress, TO);
        queue.close(2);
        assert_eq!(read_all(&mut queue), [1, 2]);
    }

    #[test]
    fn an_unread_queue_overflows_and_says_once_that_it_has_drained() {
        let (mut queue, mut egress) = (LinkQueue::default(), Egress::new(Shape::default(), 0));
        (1..=4).for_each(|n| send(&mut queue, &mut egress, MAX_QUEUED / 2, n));
        assert!(!queue.take_drained());
        assert_eq!(read_all(&mut queue), [1, 2]);
        assert!(queue.take_drained());
        assert!(!queue.take_drained());
    }

    #[test]
    fn empty_frames_are_bounded_too() {
        let (mut queue, mut egress) = (LinkQueue::default(), Egress::new(Shape::default(), 0));
        let room = MAX_QUEUED.div_ceil(FRAME_FOOTPRINT);
        (0..=room).for_each(|_| send(&mut queue, &mut egress, 0, 0));
        assert!(queue.is_overflowing());
        assert_eq!(queue.arrived(NOW).count(), room);
    }
}
