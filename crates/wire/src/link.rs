//! A connection that carries frames both ways, with the link model on its sending side.

use std::io::ErrorKind::UnexpectedEof;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use racs_network::{Egress, Frame, LinkQueue, Node, Shape, TcpModel};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::frame::{self, FrameDecoder, HEADER};

const FRAMES_PER_WRITE: usize = 32;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}
pub(crate) type Stream = Box<dyn Duplex>;

/// The distances and bandwidth that a node imposes on what it sends. The default imposes none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Emulation {
    pub shape: Shape,
    /// Decides jitter and losses: give each node its own.
    pub seed: u64,
}

impl From<Emulation> for Egress {
    fn from(emulation: Emulation) -> Self {
        Egress::new(emulation.shape, emulation.seed)
    }
}

/// A controlled node's settings, and beside them the TCP that it models on its emulated links.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WithTcp<S> {
    #[serde(flatten)]
    pub settings: S,
    pub tcp: Option<TcpModel>,
}

impl<S> WithTcp<S> {
    pub fn new(settings: S, tcp: Option<TcpModel>) -> Self {
        Self { settings, tcp }
    }
}

/// A connection to one node, polled by its owner.
///
/// Queue any number of frames with [`send`](Self::send), then call [`transmit`](Self::transmit)
/// once, and again at [`next_due`](Self::next_due) or when woken. After an error, drop the link.
pub struct Link {
    node: Node,
    stream: Stream,
    decoder: FrameDecoder,
    queue: LinkQueue<Bytes>,
    /// How much of the first frame the socket has taken.
    written: usize,
    /// What the socket has taken since this was last asked for.
    sent_bytes: u64,
    blocked: bool,
    unflushed: bool,
}

impl Link {
    pub(crate) fn new(node: Node, stream: Stream) -> Self {
        Self {
            node,
            stream,
            decoder: FrameDecoder::default(),
            queue: LinkQueue::default(),
            written: 0,
            sent_bytes: 0,
            blocked: false,
            unflushed: false,
        }
    }

    /// The node at the other end.
    pub fn node(&self) -> Node {
        self.node
    }

    /// Has a modelled TCP pay for the handshake, which took no time over loopback.
    pub fn begin_with_handshake(&mut self) {
        self.queue.begin_with_handshake();
    }

    /// The next frame from the other end. The end of the stream is an error.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        loop {
            if let Some(frame) = self.decoder.next_frame()? {
                return Poll::Ready(Ok(frame));
            }
            let read = pin!(self.stream.read_buf(self.decoder.buffer()));
            match ready!(read.poll(cx)) {
                Ok(1..) => {}
                // Frames carry their length, so a TLS stream that just stops is an ordinary end.
                Err(error) if error.kind() != UnexpectedEof => return Poll::Ready(Err(error)),
                _ => {
                    let closed = io::Error::new(UnexpectedEof, "closed by the other end");
                    return Poll::Ready(Err(closed));
                }
            }
        }
    }

    /// Queues a frame without copying it. Fails only if it is larger than
    /// [`MAX_FRAME`](crate::MAX_FRAME).
    ///
    /// A full queue drops this frame and all later ones until it has drained. To the receiver that
    /// looks like a connection that lost its tail.
    pub fn send(&mut self, now: Duration, egress: &mut Egress, payload: Bytes) -> io::Result<()> {
        let (bytes, content) = (payload.len(), payload);
        frame::check_length(bytes)?;
        let frame = Frame { bytes, content };
        self.queue.send(now, egress, self.node, frame);
        Ok(())
    }

    /// Writes every frame that is due, as far as the socket takes them.
    ///
    /// Returns true once for each overflow or modelled timeout, when the queue has drained: the
    /// caller must then send again whatever the other end still needs.
    pub fn transmit(
        &mut self,
        cx: &mut Context<'_>,
        now: Duration,
        egress: &mut Egress,
    ) -> io::Result<bool> {
        self.queue.schedule(now, egress, self.node);
        self.blocked = self.poll_write_due(cx, now)?.is_pending();
        Ok(self.queue.take_drained())
    }

    /// When the next frame is due, unless the link waits for its socket or for a cut to heal.
    pub fn next_due(&self) -> Option<Duration> {
        let due = self.queue.next_arrival().min(self.queue.next_schedule());
        (!self.blocked && due < Duration::MAX).then_some(due)
    }

    /// The bytes that the socket has taken since the last call.
    pub fn take_sent_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.sent_bytes)
    }

    /// The bytes that it has yet to take.
    pub fn queued_bytes(&self) -> usize {
        self.queue.queued_bytes().saturating_sub(self.written)
    }

    /// Whether frames are being dropped.
    pub fn is_overflowing(&self) -> bool {
        self.queue.is_overflowing()
    }

    fn poll_write_due(&mut self, cx: &mut Context<'_>, now: Duration) -> Poll<io::Result<()>> {
        while self.queue.next_arrival() <= now {
            let mut headers = [[0; HEADER]; FRAMES_PER_WRITE];
            let mut slices = [IoSlice::new(&[]); 2 * FRAMES_PER_WRITE];
            let mut used = 0;
            for (header, frame) in headers.iter_mut().zip(self.queue.arrived(now)) {
                *header = frame::header(frame.bytes);
                slices[used] = IoSlice::new(header);
                slices[used + 1] = IoSlice::new(&frame.content);
                used += 2;
            }
            let mut slices = &mut slices[..used];
            IoSlice::advance_slices(&mut slices, self.written);
            match ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                taken => self.discard(now, taken),
            }
            self.unflushed = true;
        }
        // TLS keeps records back when the socket is full.
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Takes out the frames that the socket now has in full.
    fn discard(&mut self, now: Duration, taken: usize) {
        self.written += taken;
        self.sent_bytes += taken as u64;
        let first = |queue: &LinkQueue<_>| Some(HEADER + queue.arrived(now).next()?.bytes);
        while let Some(length) = first(&self.queue).filter(|&length| length <= self.written) {
            self.written -= length;
            self.queue.receive(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use racs_network::{Impairment, MAX_QUEUED, Rules};

    use super::*;

    const PEER: Node = Node::Replica(0);

    struct Pair {
        sender: Link,
        receiver: Link,
        egress: Egress,
        drains: usize,
    }

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    impl Pair {
        fn new(socket_buffer: usize, delay: Duration) -> Self {
            let (near, far) = tokio::io::duplex(socket_buffer);
            let (delays, bandwidth) = (vec![delay], None);
            Self {
                sender: Link::new(PEER, Box::new(near)),
                receiver: Link::new(PEER, Box::new(far)),
                egress: Egress::new(Shape { delays, bandwidth }, 0),
                drains: 0,
            }
        }

        fn send(&mut self, now: Duration, payload: impl Into<Bytes>) {
            let sent = self.sender.send(now, &mut self.egress, payload.into());
            sent.unwrap();
        }

        fn arrivals(&mut self, now: Duration) -> Vec<Bytes> {
            let (cx, mut frames) = (&mut Context::from_waker(Waker::noop()), Vec::new());
            loop {
                let drained = self.sender.transmit(cx, now, &mut self.egress).unwrap();
                self.drains += usize::from(drained);
                while let Poll::Ready(frame) = self.receiver.poll_frame(cx) {
                    frames.push(frame.unwrap());
                }
                if !self.sender.blocked {
                    return frames;
                }
            }
        }
    }

    #[test]
    fn frames_pass_whole_through_a_socket_that_takes_three_bytes_at_a_time() {
        let mut pair = Pair::new(3, ms(0));
        let frames: Vec<_> = (0..100).map(|n| vec![n; usize::from(n % 7)]).collect();
        for frame in &frames {
            pair.send(ms(0), frame.clone());
        }
        assert_eq!(pair.arrivals(ms(0)), frames);
        assert_eq!(pair.sender.queue.in_flight(), 0);
    }

    #[test]
    fn a_frame_waits_for_its_delay_and_for_a_cut_to_heal() {
        let mut pair = Pair::new(1024, ms(10));
        pair.send(ms(0), "before");
        let cut = Impairment {
            cut: true,
            ..Impairment::default()
        };
        pair.egress.set_rules(Rules::from_iter([(PEER, cut)]));
        pair.send(ms(1), "during");
        assert!(pair.arrivals(ms(9)).is_empty());
        assert_eq!(pair.arrivals(ms(500)), ["before"]);
        assert_eq!(pair.sender.next_due(), None);

        pair.egress.set_rules(Rules::default());
        assert!(pair.arrivals(ms(600)).is_empty());
        assert_eq!(pair.sender.next_due(), Some(ms(610)));
        assert_eq!(pair.arrivals(ms(610)), ["during"]);
    }

    #[test]
    fn a_full_queue_drops_a_whole_tail_and_says_when_it_has_drained() {
        let mut pair = Pair::new(1 << 20, ms(10));
        let half = Bytes::from(vec![7; MAX_QUEUED / 2]);
        for now in [0, 5, 5] {
            pair.send(ms(now), half.clone());
        }
        assert_eq!((pair.arrivals(ms(10)).len(), pair.drains), (1, 0));
        pair.send(ms(10), "would leave a hole");
        assert_eq!((pair.arrivals(ms(20)).len(), pair.drains), (1, 1));
        pair.send(ms(20), "resent");
        assert_eq!(pair.arrivals(ms(30)), ["resent"]);
        assert_eq!(pair.drains, 1);
    }
}
