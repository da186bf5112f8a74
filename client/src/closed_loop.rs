//! The schedule of a closed loop: a command is due when an earlier one has its answer.

use std::collections::VecDeque;

/// A failed command's place rests this long, so that a server which refuses at once causes no spin.
const REST_AFTER_FAILURE_NS: u64 = 1_000_000;

#[derive(Debug)]
pub(crate) struct ClosedLoop {
    /// Since when each idle place has been free, in order.
    free: VecDeque<u64>,
    end: u64,
}

impl ClosedLoop {
    /// This client's share of `concurrency` places, which start commands until `end`.
    pub fn new(concurrency: usize, client: usize, clients: usize, end: u64) -> Self {
        let places = concurrency / clients + usize::from(client < concurrency % clients);
        let free = vec![0; places].into();
        Self { free, end }
    }

    pub fn peek(&self) -> Option<u64> {
        self.free.front().copied().filter(|&due| due < self.end)
    }

    pub fn take_due(&mut self, now: u64, most: usize) -> Vec<u64> {
        let due = (self.free).partition_point(|&due| due <= now && due < self.end);
        self.free.drain(..due.min(most)).collect()
    }

    pub fn release(&mut self, now: u64, succeeded: bool) {
        let due = now + u64::from(!succeeded) * REST_AFTER_FAILURE_NS;
        let place = self.free.partition_point(|&other| other <= due);
        self.free.insert(place, due);
    }
}
