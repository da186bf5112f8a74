//! The batches that are not yet fully answered.

use std::collections::BTreeMap;

use racs_consensus::Batch;

/// Past this many bytes of unanswered batches, new commands are shed.
pub const MAX_OPEN_BYTES: usize = 64 << 20;
/// Batches wait here while this much is sent and unanswered, so the link's queue never overflows.
const MAX_SENT_BYTES: usize = 24 << 20;
/// Takes the place of the due time of a command that has its answer.
const ANSWERED: u64 = u64::MAX;

#[derive(Debug)]
pub(crate) struct Open {
    batch: Batch,
    dues: Vec<u64>,
    unanswered: usize,
    /// The place in the batch and the ticket of each sampled command, in order.
    samples: Vec<(usize, usize)>,
}

impl Open {
    pub(crate) fn new(batch: Batch, dues: Vec<u64>, samples: Vec<(usize, usize)>) -> Self {
        Self {
            batch,
            unanswered: dues.len(),
            dues,
            samples,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.dues.len()
    }

    /// When the command at `place` was due, and its ticket. `None` if it was answered before.
    #[inline]
    pub(crate) fn answer(&mut self, place: usize) -> Option<(u64, Option<usize>)> {
        let due = std::mem::replace(&mut self.dues[place], ANSWERED);
        if due == ANSWERED {
            return None;
        }
        self.unanswered -= 1;
        let sample = self.samples.binary_search_by_key(&place, |sample| sample.0);
        Some((due, sample.ok().map(|index| self.samples[index].1)))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Outstanding {
    batches: BTreeMap<u64, Open>,
    bytes: usize,
    /// Batches below this number were given to the current connection.
    next_to_send: u64,
    sent_bytes: usize,
}

impl Outstanding {
    pub(crate) fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= MAX_OPEN_BYTES
    }

    pub(crate) fn push(&mut self, open: Open) {
        self.bytes += open.batch.size();
        self.batches.insert(open.batch.id.seq, open);
    }

    pub(crate) fn next_to_send(&mut self) -> Option<Batch> {
        if self.sent_bytes >= MAX_SENT_BYTES {
            return None;
        }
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
