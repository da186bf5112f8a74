//! Decides when executed instances may be forgotten, even if a replica is dead.
//!
//! A recovery asks whether an instance conflicts with any that it does not depend on, and for a
//! forgotten one nobody can look that up. So an instance x is forgotten only after some y, three
//! or more epochs later, is executed. Take any proposal p that is not committed here and does not
//! depend on x. If p is two or more epochs from x, they conflict. Otherwise p conflicts with y, and
//! cannot depend on y at first, or its epoch would be at least y's. Neither x nor y depends on p,
//! since they are executed. Either way p did not take the fast path, and recovery may say so.

use std::collections::VecDeque;

use super::instance::{Cut, Epoch, Instance};

#[derive(Default)]
pub struct Retention {
    /// The highest epoch seen, in which this replica proposes.
    pub epoch: Epoch,
    /// The highest epoch of an executed proposal.
    pub executed_epoch: Option<Epoch>,
    /// The size of all that was executed since the replica started.
    executed_bytes: u64,
    /// `executed_bytes` when this epoch began.
    epoch_began: u64,
    marks: VecDeque<Mark>,
}

/// What was executed when an epoch ended here.
struct Mark {
    epoch: Epoch,
    executed: Cut,
    executed_bytes: u64,
}

impl Retention {
    /// Moves on to `epoch`, if that is later.
    pub fn enter(&mut self, epoch: Epoch, executed: &Cut) {
        if epoch <= self.epoch {
            return;
        }
        if (self.marks.back()).is_none_or(|mark| mark.executed != *executed) {
            self.marks.push_back(Mark {
                epoch: self.epoch,
                executed: executed.clone(),
                executed_bytes: self.executed_bytes,
            });
        }
        (self.epoch, self.epoch_began) = (epoch, self.executed_bytes);
    }

    pub fn note_executed(&mut self, instance: &Instance) {
        self.executed_bytes += instance.size() as u64;
        let epoch = instance.decided().map(|(proposal, _)| proposal.epoch);
        self.executed_epoch = self.executed_epoch.max(epoch);
    }

    /// Whether to begin a new epoch. A peer that is two epochs behind loses the fast path, so an
    /// epoch lasts longer until all have joined it.
    pub fn epoch_is_over(&self, all_joined: bool, retained_bytes: usize) -> bool {
        let length = retained_bytes / if all_joined { 16 } else { 2 };
        self.executed_epoch == Some(self.epoch)
            && self.executed_bytes - self.epoch_began >= length as u64
    }

    /// The next instances to forget: old enough, and executed everywhere or past `retained_bytes`.
    pub fn expire(&mut self, everywhere: impl Fn(&Cut) -> bool, retained: usize) -> Option<Cut> {
        let expired = self.marks.pop_front_if(|mark| {
            let since = self.executed_bytes - mark.executed_bytes;
            self.executed_epoch >= Some(mark.epoch + 3)
                && (since >= retained as u64 || everywhere(&mark.executed))
        });
        expired.map(|mark| mark.executed)
    }
}
