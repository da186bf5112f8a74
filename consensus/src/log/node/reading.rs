//! A node's part in [ReadIndex](crate::log::reads).

use std::time::Duration;

use super::Node;
use crate::log::Log;
use crate::log::reads::Message;
use crate::{Malformed, Output, ReplicaId};

impl<L: Log> Node<L> {
    pub(super) fn receive_read(
        &mut self,
        from: ReplicaId,
        message: Message,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let problem = "a peer has `tuning.reads: index`, and this replica does not";
        let reads = (self.reads.as_mut()).ok_or_else(|| Malformed(problem.into()))?;
        reads.receive(from, message, self.log.status(), out);
        Ok(())
    }

    pub(super) fn flush_reads(&mut self, now: Duration, out: &mut Output) {
        let Some(reads) = &mut self.reads else {
            return;
        };
        let status = self.log.status();
        reads.ask(now, status, &self.shared.config, out);
        if status.leader != Some(self.shared.config.id) {
            reads.forget_questions();
        } else if reads.has_questions() {
            reads.lead(now, self.log.read_index(), &self.shared.config, out);
        }
        if self.shared.pool.is_drained() {
            self.applied_index = status.committed;
        }
        reads.serve(now, self.applied_index, out);
    }
}
