//! How much goes into one message, and how soon it may leave.

use std::time::Duration;

use crate::{Batch, Tuning};

/// An amount of commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Budget {
    pub commands: usize,
    pub bytes: usize,
}

impl Budget {
    /// What one of `parts` messages in flight may carry, so that together they carry as much in a
    /// round trip as a leader's pipeline.
    pub fn share(tuning: &Tuning, parts: usize) -> Self {
        let blocks = tuning.pipeline.div_ceil(parts);
        Self {
            commands: blocks.saturating_mul(tuning.batch_size),
            bytes: (blocks.saturating_mul(tuning.block_bytes)).min(tuning.burst_bytes()),
        }
    }

    /// What one of a leader's blocks may carry.
    pub fn block(tuning: &Tuning) -> Self {
        Self::share(tuning, tuning.pipeline)
    }

    pub fn add(&mut self, batch: &Batch) {
        self.commands += batch.commands.len();
        self.bytes += batch.size();
    }

    pub fn remove(&mut self, batch: &Batch) {
        self.commands -= batch.commands.len();
        self.bytes -= batch.size();
    }

    /// Adds the batch if the sum stays within `limit`. The first batch always fits.
    pub fn try_add(&mut self, batch: &Batch, limit: Self) -> bool {
        let mut sum = *self;
        sum.add(batch);
        let fits = self.bytes == 0 || sum.commands <= limit.commands && sum.bytes <= limit.bytes;
        if fits {
            *self = sum;
        }
        fits
    }

    pub fn fills(self, limit: Self) -> bool {
        self.commands >= limit.commands || self.bytes >= limit.bytes
    }
}

/// The first of `items` until their sizes reach `bytes`, and the sum of those sizes.
pub(crate) fn first_bytes<T>(
    items: impl Iterator<Item = T>,
    bytes: usize,
    size: impl Fn(&T) -> usize,
) -> (Vec<T>, usize) {
    let (mut taken, mut total) = (Vec::new(), 0);
    for item in items {
        if total >= bytes {
            break;
        }
        total += size(&item);
        taken.push(item);
    }
    (taken, total)
}

/// Spaces out messages that are not full. The first after a lull leaves at once.
#[derive(Default)]
pub(crate) struct Pace {
    next: Duration,
    waiting: bool,
}

impl Pace {
    /// Whether a message may leave now. If not, the deadline says when.
    pub fn allows(&mut self, full: bool, now: Duration, tuning: &Tuning) -> bool {
        self.waiting = !full && now < self.next;
        if !self.waiting {
            self.next = now + tuning.batch_time;
        }
        !self.waiting
    }

    /// Sets the deadline, as soon after `now` as the pace allows.
    pub fn wait(&mut self, now: Duration) {
        self.waiting = true;
        self.next = self.next.max(now + Duration::from_micros(1));
    }

    /// Forgets the deadline, until `allows` refuses again.
    pub fn clear_deadline(&mut self) {
        self.waiting = false;
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.waiting.then_some(self.next)
    }
}
