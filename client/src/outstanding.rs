//! The batches that are not yet fully answered.

use std::collections::BTreeMap;
use std::ops::Range;

use racs_consensus::Batch;

/// Past this many bytes of unanswered batches, new commands are shed.
pub const MAX_OPEN_BYTES: usize = 64 << 20;
/// Batches wait here while this much is sent and unanswered, so the link's queue never overflows.
pub(crate) const MAX_SENT_BYTES: usize = 24 << 20;

/// When a command was due, with marks in the top bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Due(u64);

impl Due {
    const WRITES: u64 = 1 << 63;
    const NOTED: u64 = 1 << 62;
    const READS_FIRST: u64 = 1 << 61;
    const ANSWERED: Self = Self(u64::MAX);

    #[inline]
    pub(crate) fn new(time: u64, writes: bool, is_noted: bool) -> Self {
        Self(time | (u64::from(writes) * Self::WRITES) | (u64::from(is_noted) * Self::NOTED))
    }

    #[inline]
    pub(crate) fn time(self) -> u64 {
        self.0 & (Self::READS_FIRST - 1)
    }

    #[inline]
    pub(crate) fn writes(self) -> bool {
        self.0 & Self::WRITES != 0
    }

    /// Marks it as a write that begins with a read of its key.
    pub(crate) fn reading_first(self) -> Self {
        Self(self.0 | Self::READS_FIRST)
    }

    #[inline]
    pub(crate) fn reads_first(self) -> bool {
        self.0 & Self::READS_FIRST != 0
    }

    /// Whether its result must be looked at.
    #[inline]
    pub(crate) fn is_noted(self) -> bool {
        self.0 & Self::NOTED != 0
    }
}

#[derive(Debug)]
pub(crate) struct Open {
    batch: Batch,
    /// When the batch was made.
    pub(crate) call: u64,
    dues: Vec<Due>,
    unanswered: usize,
    /// The size of every command, or else where each lies in the batch.
    stride: usize,
    spans: Vec<Range<u32>>,
}

impl Open {
    /// `stride` is the size of every command, if they were packed with one.
    pub(crate) fn new(batch: Batch, stride: Option<usize>, call: u64, dues: Vec<Due>) -> Self {
        let first = batch.commands.bytes().as_ptr().addr();
        let span = |command: &[u8]| {
            let start = (command.as_ptr().addr() - first) as u32;
            start..start + command.len() as u32
        };
        let uneven = batch.commands.iter().take_while(|_| stride.is_none());
        Self {
            spans: uneven.map(span).collect(),
            stride: stride.unwrap_or(0),
            batch,
            call,
            unanswered: dues.len(),
            dues,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.dues.len()
    }

    #[inline]
    pub(crate) fn command(&self, place: usize) -> &[u8] {
        let bytes = self.batch.commands.bytes();
        match self.spans.get(place) {
            Some(span) => &bytes[span.start as usize..span.end as usize],
            None => &bytes[place * self.stride..][..self.stride],
        }
    }

    /// When the command at `place` was due. `None` if it was answered before.
    #[inline]
    pub(crate) fn answer(&mut self, place: usize) -> Option<Due> {
        let due = std::mem::replace(&mut self.dues[place], Due::ANSWERED);
        self.unanswered -= usize::from(due != Due::ANSWERED);
        (due != Due::ANSWERED).then_some(due)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Outstanding {
    batches: BTreeMap<u64, Open>,
    /// The number of the next batch.
    made: u64,
    bytes: usize,
    /// Batches below this number were given to the current connection.
    next_to_send: u64,
    sent_bytes: usize,
}

impl Outstanding {
    pub(crate) fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// Why no batch may be added to these, if so.
    pub(crate) fn refusal([a, b]: &[Self; 2], max_batches: usize) -> Option<&'static str> {
        if a.bytes + b.bytes >= MAX_OPEN_BYTES {
            return Some("the client shed it, as 64 MiB of commands were unanswered");
        }
        (a.batches.len() + b.batches.len() >= max_batches)
            .then_some("the client shed it, as `max_open_batches` were unanswered")
    }

    pub(crate) fn made(&self) -> u64 {
        self.made
    }

    pub(crate) fn push(&mut self, open: Open) {
        self.bytes += open.batch.size();
        self.made += 1;
        self.batches.insert(open.batch.id.seq, open);
    }

    pub(crate) fn sent_bytes(&self) -> usize {
        self.sent_bytes
    }

    pub(crate) fn next_to_send(&mut self) -> Option<Batch> {
        let (seq, open) = self.batches.range(self.next_to_send..).next()?;
        self.next_to_send = seq + 1;
        self.sent_bytes += open.batch.size();
        Some(Batch {
            oldest_open: *self.batches.keys().next()?,
            ..open.batch.clone()
        })
    }

    pub(crate) fn rewind(&mut self) {
        (self.next_to_send, self.sent_bytes) = (0, 0);
    }

    pub(crate) fn take_all(&mut self) -> impl Iterator<Item = Open> + use<> {
        std::mem::take(self).batches.into_values()
    }

    pub(crate) fn get_mut(&mut self, seq: u64) -> Option<&mut Open> {
        self.batches.get_mut(&seq)
    }

    pub(crate) fn close_if_answered(&mut self, seq: u64) {
        let answered = |_: &u64, open: &mut Open| open.unanswered == 0;
        if let Some((_, open)) = self.batches.extract_if(seq..=seq, answered).next() {
            self.bytes -= open.batch.size();
            if seq < self.next_to_send {
                self.sent_bytes -= open.batch.size();
            }
        }
    }
}
