//! Holds back what a protocol wants done until the records before it are synced.

use std::collections::BTreeMap;
use std::mem::{swap, take};
use std::sync::Arc;

use bytes::Bytes;
use racs_consensus::Output;

use crate::{Limits, Ready, States, task_size};

/// Work for [`Log::write`](crate::Log::write). With nothing in it, that only syncs the state files.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// A checkpoint that stands for all earlier logs, and the state files that only those name.
    pub checkpoint: Option<(Bytes, Vec<u64>)>,
    pub records: Vec<Bytes>,
    /// A new log begins after so many of them, since a checkpoint was asked for there.
    pub new_log_at: Option<usize>,
}

impl Write {
    /// Whether what the protocol does from now on must wait for it.
    fn holds_back(&self) -> bool {
        !self.records.is_empty() || self.new_log_at.is_some()
    }
}

/// A write-ahead log without its disk. One write runs at a time, and all that comes meanwhile
/// shares the next, so groups grow with the load.
///
/// After each of its other calls, the runtime starts the [`next_write`](Self::next_write).
pub struct GroupCommit {
    states: Arc<States>,
    limits: Limits,
    /// While a write runs, whether it holds anything back.
    writing: Option<bool>,
    next: Write,
    /// What waits for the running write.
    after_this: Held,
    /// What waits for the next.
    after_next: Held,
    /// While a checkpoint is being taken, the state files that it will supersede.
    superseded: Option<Vec<u64>>,
    /// With its state.
    checkpoint_bytes: usize,
    /// Of the records since the last checkpoint was asked for.
    grown_bytes: usize,
}

#[derive(Debug, Default)]
struct Held {
    work: Ready,
    /// Of the tasks, and of the records that they wait for.
    bytes: usize,
}

impl GroupCommit {
    /// Goes on from a checkpoint of this size, without its state file, and so many bytes of records.
    pub fn new(states: Arc<States>, limits: Limits, checkpoint: usize, grown: usize) -> Self {
        let kept: BTreeMap<_, _> = states.kept();
        Self {
            states,
            limits,
            writing: None,
            next: Write::default(),
            after_this: Held::default(),
            after_next: Held::default(),
            superseded: None,
            checkpoint_bytes: checkpoint + kept.into_values().max().unwrap_or(0),
            grown_bytes: grown,
        }
    }

    pub(crate) fn size_on_disk(record: &Bytes) -> usize {
        size_of::<u64>() + record.len()
    }

    /// Takes the records, messages and tasks of a protocol that was just flushed. The messages and
    /// tasks go straight to `ready` only if every record so far is synced.
    ///
    /// `ask_for_checkpoint` must call [`Protocol::checkpoint`](racs_consensus::Protocol::checkpoint).
    ///
    /// # Panics
    ///
    /// If a record is empty, since a restart could take it for the mark of a checkpoint.
    pub fn persist(
        &mut self,
        out: &mut Output,
        ready: &mut Ready,
        ask_for_checkpoint: impl FnOnce(&mut Output),
    ) {
        self.hold(out, ready);
        if self.superseded.is_some() || self.next.records.is_empty() {
            return;
        }
        // All but the checkpoint's own are snapshots from peers.
        let kept: BTreeMap<_, _> = self.states.kept();
        let received = kept
            .values()
            .sum::<usize>()
            .saturating_sub(self.checkpoint_bytes);
        if (self.limits).checkpoint_is_due(self.grown_bytes + received, self.checkpoint_bytes) {
            self.superseded = Some(kept.into_keys().collect());
            self.next.new_log_at = Some(self.next.records.len());
            self.grown_bytes = 0;
            ask_for_checkpoint(out);
            self.hold(out, ready);
        }
    }

    /// The write to start now. There is none until the last one is [`synced`](Self::synced).
    pub fn next_write(&mut self) -> Option<Write> {
        let is_idle = || self.next == Write::default() && self.states.unsynced_bytes() == 0;
        if self.writing.is_some() || is_idle() {
            return None;
        }
        self.writing = Some(self.next.holds_back());
        swap(&mut self.after_this, &mut self.after_next);
        Some(take(&mut self.next))
    }

    /// Says that the running write is on the disk, and adds to `ready` what waited for it.
    pub fn synced(&mut self, ready: &mut Ready) {
        self.writing = None;
        self.after_this.bytes = 0;
        ready.messages.append(&mut self.after_this.work.messages);
        ready.tasks.append(&mut self.after_this.work.tasks);
    }

    /// Takes an [`Effect::Checkpoint`](racs_consensus::Effect::Checkpoint). One that was not asked
    /// for is ignored, since nobody knows which records it stands for.
    pub fn finish_checkpoint(&mut self, checkpoint: Bytes) {
        let Some(superseded) = self.superseded.take() else {
            return;
        };
        let mut kept: BTreeMap<_, _> = self.states.kept();
        kept.retain(|file, _| !superseded.contains(file));
        self.checkpoint_bytes = checkpoint.len() + kept.into_values().max().unwrap_or(0);
        // The checkpoint's task waited for its new log, so this cannot overtake that.
        self.next.checkpoint = Some((checkpoint, superseded));
    }

    /// How many bytes wait for the disk.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.after_this.bytes + self.after_next.bytes
    }

    fn hold(&mut self, out: &mut Output, ready: &mut Ready) {
        assert!(
            !out.records.iter().any(Bytes::is_empty),
            "the protocol wrote an empty record: give each at least one byte"
        );
        let bytes: usize = out.records.iter().map(Self::size_on_disk).sum();
        self.grown_bytes += bytes;
        self.next.records.append(&mut out.records);
        let held = match (self.next.holds_back(), self.writing) {
            (true, _) => &mut self.after_next,
            (false, Some(true)) => &mut self.after_this,
            (false, _) => return ready.take_from(out),
        };
        held.bytes += bytes + out.tasks.iter().map(task_size).sum::<usize>();
        held.work.take_from(out);
    }
}
