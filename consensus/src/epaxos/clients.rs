//! Takes batches in, applies each command once, and answers those of this replica's clients.
//!
//! A batch that is submitted twice may be split in two ways. Two copies of a write conflict, so
//! every replica meets them in the same order and skips the second. Which copy of a read runs
//! makes no difference to the state.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::conflicts::Conflicts;
use super::instance::{Lane, Proposal};
use super::piece::{Piece, select};
use crate::applied::Applied;
use crate::batching::Budget;
use crate::{Access, Batch, BatchId, Output, Packer, Reply, Task, Tuning};

/// Open batches are gaps in `Applied`, and must stay well below its limit on those.
const MAX_OPEN: usize = 8192;
/// Only a client that goes away for good leaves a batch half applied for long.
const MAX_PARTIAL: usize = 1 << 20;

/// Which commands were applied.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    whole: Applied,
    /// For each command of a batch that is partly applied, whether it is.
    partial: BTreeMap<BatchId, Vec<bool>>,
}

#[derive(Default)]
pub struct Clients {
    pub ledger: Ledger,
    /// The batches that were submitted here and are not wholly applied.
    open: BTreeMap<BatchId, Open>,
    open_bytes: usize,
    /// What is still to be proposed, by lane.
    queues: [Queue; 2],
}

struct Open {
    size: usize,
    /// Whether the client may have missed an answer to a part of it.
    replay: bool,
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<Piece>,
    total: Budget,
}

impl Queue {
    fn push(&mut self, piece: Piece) {
        self.total.add(&piece.batch);
        self.pieces.push_back(piece);
    }
}

impl Clients {
    pub fn accepting(&self, tuning: &Tuning) -> bool {
        self.open_bytes < tuning.backlog_bytes && self.open.len() < MAX_OPEN
    }

    pub fn submit(&mut self, batch: Batch, conflicts: &Conflicts, out: &mut Output) {
        if self.ledger.whole.contains(batch.id) {
            return out.tasks.push(Task::Replay(batch.id));
        } else if let Some(open) = self.open.get_mut(&batch.id) {
            open.replay = true;
            return;
        }
        let (size, replay) = (batch.size(), self.ledger.partial.contains_key(&batch.id));
        self.open.insert(batch.id, Open { size, replay });
        self.open_bytes += size;
        let halves = Piece::split(batch, |command| conflicts.is_contended(command));
        let commands =
            |half: &Option<Piece>| half.iter().map(|p| p.batch.commands.len() as u64).sum();
        out.count(
            Output::OWN_COMMANDS,
            halves.iter().map(commands).sum::<u64>(),
        );
        out.count(Output::CONTENDED_COMMANDS, commands(&halves[1]));
        for (queue, half) in self.queues.iter_mut().zip(halves) {
            half.into_iter().for_each(|piece| queue.push(piece));
        }
    }

    /// Queues again what an instance of this replica's did not order.
    pub fn resubmit(&mut self, lane: Lane, proposal: &Proposal) {
        let pieces = proposal.pieces.iter();
        let open = pieces.filter(|piece| self.open.contains_key(&piece.batch.id));
        open.for_each(|piece| self.queues[lane as usize].push(piece.clone()));
    }

    pub fn unproposed(&self, lane: Lane) -> Option<Budget> {
        let queue = &self.queues[lane as usize];
        (!queue.pieces.is_empty()).then_some(queue.total)
    }

    pub fn take(&mut self, lane: Lane, limit: Budget) -> Vec<Piece> {
        let Queue { pieces, total } = &mut self.queues[lane as usize];
        let mut used = Budget::default();
        let fitting = pieces.iter().take_while(|p| used.try_add(&p.batch, limit));
        let count = fitting.count();
        let taken = pieces.drain(..count);
        taken.inspect(|piece| total.remove(&piece.batch)).collect()
    }

    /// Answers the commands of a committed proposal whose results do not depend on the state.
    pub fn answer_early(
        &self,
        proposal: &Proposal,
        access: fn(&[u8]) -> Access<'_>,
        out: &mut Output,
    ) {
        let mut results = Packer::default();
        for piece in &proposal.pieces {
            let (id, mut places) = (piece.batch.id, piece.places());
            let mut commands = piece.batch.commands.iter();
            places.retain(|_| {
                let known = commands.next().and_then(|c| access(c).known_result);
                known.inspect(|result| results.push(result)).is_some()
            });
            let results = results.finish();
            if !places.is_empty() && self.open.contains_key(&id) {
                let part = Some(places);
                out.tasks.push(Task::Answer(Reply { id, part, results }));
            }
        }
    }

    /// Applies those commands of a piece that are new.
    pub fn apply(&mut self, piece: &Piece, out: &mut Output) {
        let id = piece.batch.id;
        if self.ledger.whole.contains(id) {
            return;
        }
        let (batch, part, complete) = self.ledger.mark(piece);
        if !batch.commands.is_empty() {
            let answer = self.open.contains_key(&id);
            out.tasks.push(Task::ApplyByKey {
                batch,
                part,
                answer,
            });
        }
        if complete && let Some(open) = self.open.remove(&id) {
            self.open_bytes -= open.size;
            out.tasks.extend(open.replay.then_some(Task::Replay(id)));
        }
    }

    /// Takes a snapshot's ledger, and answers the open batches that the snapshot covers.
    pub fn restore(&mut self, ledger: Ledger, out: &mut Output) {
        self.open.retain(|id, open| {
            open.replay = true;
            let applied = ledger.whole.contains(*id);
            if applied {
                self.open_bytes -= open.size;
                out.tasks.push(Task::Replay(*id));
            }
            !applied
        });
        self.ledger = ledger;
    }
}

impl Ledger {
    /// Marks a piece as applied. Returns its new commands, their places unless they are the whole
    /// batch, and whether the batch is now complete.
    fn mark(&mut self, piece: &Piece) -> (Batch, Option<Vec<u32>>, bool) {
        let id = piece.batch.id;
        let earlier = self.partial.remove(&id);
        if earlier.is_none() && piece.is_whole() {
            self.whole.insert(id);
            return (piece.batch.clone(), None, true);
        }
        let mut done = earlier.unwrap_or_default();
        done.resize(piece.total(), false);
        let mut places = piece.places();
        let mut batch = piece.batch.clone();
        if places.iter().any(|place| done[*place as usize]) {
            let new = (0..).zip(&places).filter(|(_, at)| !done[**at as usize]);
            batch = select(&batch, new.map(|(at, _)| at..at + 1));
            places.retain(|place| !done[*place as usize]);
        }
        places.iter().for_each(|place| done[*place as usize] = true);
        let complete = !done.contains(&false);
        if complete {
            self.whole.insert(id);
        } else {
            if self.partial.len() >= MAX_PARTIAL {
                self.partial.pop_first();
            }
            self.partial.insert(id, done);
        }
        (batch, Some(places), complete)
    }
}
