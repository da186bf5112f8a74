//! Turns committed batches into tasks, once each, and tracks those of this replica's clients.

use std::collections::BTreeMap;

use crate::applied::Applied;
use crate::{Batch, BatchId, Output, Task};

#[derive(Default)]
pub(crate) struct Ledger {
    pub applied: Applied,
    /// The size of each batch that was submitted here and is not yet applied.
    open: BTreeMap<BatchId, usize>,
    open_bytes: usize,
}

impl Ledger {
    pub fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    /// Notes that a client waits for this batch, and says whether it still needs ordering.
    pub fn open(&mut self, batch: &Batch, out: &mut Output) -> bool {
        if self.applied.contains(batch.id) {
            out.tasks.push(Task::Replay(batch.id));
            return false;
        }
        let new = !self.open.contains_key(&batch.id);
        if new {
            self.open.insert(batch.id, batch.size());
            self.open_bytes += batch.size();
        }
        new
    }

    pub fn apply(&mut self, batch: &Batch, out: &mut Output) {
        if self.applied.insert(batch.id) {
            let size = self.open.remove(&batch.id);
            self.open_bytes -= size.unwrap_or(0);
            out.tasks.push(Task::Apply {
                batch: batch.clone(),
                answer: size.is_some(),
            });
        }
    }

    /// Takes a snapshot's table, and answers the open batches that the snapshot covers.
    pub fn restore(&mut self, applied: Applied, out: &mut Output) {
        for (id, size) in self.open.extract_if(.., |id, _| applied.contains(*id)) {
            self.open_bytes -= size;
            out.tasks.push(Task::Replay(id));
        }
        self.applied = applied;
    }
}
