//! Turns committed batches into tasks, once each, and tracks those of this replica's clients.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::applied::Applied;
use crate::{Batch, BatchId, Output, Task};

#[derive(Default)]
pub(crate) struct Ledger {
    pub applied: Applied,
    /// The size and arrival of each batch that was submitted here and is not yet applied.
    open: BTreeMap<BatchId, (usize, Duration)>,
    open_bytes: usize,
    /// When `open` last ceased to be empty.
    opened_at: Duration,
    pub submitted_bytes: u64,
    pub applied_bytes: u64,
    /// How long such batches waited in all, and how many they were, since `take_latency`.
    waited: (Duration, u64),
}

impl Ledger {
    pub fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    pub fn waiting_since(&self) -> Option<Duration> {
        (!self.open.is_empty()).then_some(self.opened_at)
    }

    /// Notes that a client waits for this batch, and says whether it still needs ordering.
    pub fn open(&mut self, batch: &Batch, now: Duration, out: &mut Output) -> bool {
        if self.applied.contains(batch.id) {
            out.tasks.push(Task::Replay(batch.id));
            return false;
        }
        let new = !self.open.contains_key(&batch.id);
        if new {
            self.opened_at = self.waiting_since().unwrap_or(now);
            self.submitted_bytes += batch.size() as u64;
            self.open.insert(batch.id, (batch.size(), now));
            self.open_bytes += batch.size();
        }
        new
    }

    pub fn apply(&mut self, batch: &Batch, now: Duration, out: &mut Output) {
        if self.applied.insert(batch.id) {
            self.applied_bytes += batch.size() as u64;
            let open = self.open.remove(&batch.id);
            if let Some((size, arrival)) = open {
                self.open_bytes -= size;
                assert_eq!(
                    self.open.is_empty(),
                    self.open_bytes == 0,
                    "the backlog is miscounted"
                );
                self.waited.0 += now.saturating_sub(arrival);
                self.waited.1 += 1;
            }
            out.tasks.push(Task::Apply {
                batch: batch.clone(),
                answer: open.is_some(),
            });
        }
    }

    /// The mean wait of the open batches that were applied since the last call.
    pub fn take_latency(&mut self) -> Option<Duration> {
        let (total, batches) = std::mem::take(&mut self.waited);
        (batches > 0).then(|| total.div_f64(batches as f64))
    }

    /// Takes a snapshot's table, and answers the open batches that the snapshot covers.
    pub fn restore(&mut self, applied: Applied, out: &mut Output) {
        assert!(
            applied.count() > self.applied.count(),
            "the state must not go back"
        );
        for (id, (size, _)) in self.open.extract_if(.., |id, _| applied.contains(*id)) {
            self.open_bytes -= size;
            out.tasks.push(Task::Replay(id));
        }
        self.applied = applied;
    }
}
