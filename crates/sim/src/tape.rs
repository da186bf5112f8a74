//! Records the messages of a stretch of time.

use std::ops::Range;
use std::time::Duration;

use racs_consensus::MessageType;
use racs_network::{FRAME_HEADER, Node};
use racs_results::trace::{MAX_MESSAGES, Mark, Message, Trace};

/// A message's description is cut to this many bytes.
const LONGEST_TEXT: usize = 200;

/// What travels on a link, with its place on the tape if it has one.
pub(crate) type Taped<T> = (Option<u32>, T);

pub(crate) struct Tape {
    /// Empty unless a trace is wanted.
    stretch: Range<Duration>,
    replicas: usize,
    trace: Trace,
}

impl Tape {
    pub fn new(stretch: Range<Duration>, replicas: usize) -> Self {
        Self {
            stretch,
            replicas,
            trace: Trace::default(),
        }
    }

    #[inline]
    pub fn sent(
        &mut self,
        now: Duration,
        (from, to): (Node, Node),
        bytes: usize,
        describe: impl FnOnce() -> (MessageType, String),
    ) -> Option<u32> {
        if !self.stretch.contains(&now) {
            return None;
        }
        let (mut message, (kind, mut text)) = (Message::default(), describe());
        text.truncate(text.floor_char_boundary(LONGEST_TEXT));
        (message.from, message.to) = (self.place(from), self.place(to));
        (message.sent_ns, message.bytes) = (nanos(now), FRAME_HEADER + bytes);
        (message.kind, message.text) = (kind.to_string(), text);
        self.trace.messages.push(message);
        if self.trace.messages.len() == MAX_MESSAGES {
            self.stretch = self.stretch.start..self.stretch.start.max(now);
        }
        Some(self.trace.messages.len() as u32 - 1)
    }

    #[inline]
    pub fn received(&mut self, now: Duration, place: Option<u32>) {
        if let Some(place) = place {
            self.trace.messages[place as usize].received_ns = Some(nanos(now));
        }
    }

    pub fn mark(&mut self, now: Duration, replica: Option<usize>, text: impl FnOnce() -> String) {
        if self.stretch.contains(&now) && self.trace.marks.len() < MAX_MESSAGES {
            (self.trace.marks).push(Mark::new(nanos(now), replica, text()));
        }
    }

    /// Gives what was sent, with times that count from `zero`.
    pub fn take(&mut self, zero: Duration, name: impl Fn(Node) -> String) -> Trace {
        let (mut trace, zero) = (std::mem::take(&mut self.trace), nanos(zero));
        trace.from_ns = nanos(self.stretch.start) - zero;
        trace.until_ns = nanos(self.stretch.end) - zero;
        // A replica's turn takes time, so another's may have sent meanwhile.
        trace.messages.sort_by_key(|message| message.sent_ns);
        for message in &mut trace.messages {
            message.sent_ns -= zero;
            message.received_ns = message.received_ns.map(|time| time - zero);
        }
        (trace.marks.iter_mut()).for_each(|mark| mark.time_ns -= zero);
        let replicas = (0..self.replicas).map(Node::Replica);
        let clients = (0..self.replicas).map(Node::Client);
        trace.nodes = replicas.chain(clients).map(name).collect();
        trace
    }

    fn place(&self, node: Node) -> usize {
        match node {
            Node::Replica(number) => number,
            Node::Client(number) => self.replicas + number,
        }
    }
}

fn nanos(time: Duration) -> i64 {
    time.as_nanos().try_into().unwrap_or(i64::MAX)
}
