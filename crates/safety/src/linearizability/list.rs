//! A list from which numbers are taken, and put back in the opposite order.

/// The numbers below some count, in a given order. The count itself closes them to a ring.
pub(super) struct List {
    next: Vec<u32>,
    previous: Vec<u32>,
}

impl List {
    pub fn new(order: Vec<usize>) -> Self {
        let head = order.len();
        let (mut next, mut previous) = (vec![head as u32; head + 1], vec![head as u32; head + 1]);
        for item in order {
            (next[previous[head] as usize], previous[item]) = (item as u32, previous[head]);
            previous[head] = item as u32;
        }
        Self { next, previous }
    }

    pub fn first(&self) -> Option<usize> {
        self.after(self.next.len() - 1)
    }

    pub fn after(&self, item: usize) -> Option<usize> {
        Some(self.next[item] as usize).filter(|&next| next < self.next.len() - 1)
    }

    pub fn take(&mut self, item: usize) {
        let (previous, next) = (self.previous[item], self.next[item]);
        (self.next[previous as usize], self.previous[next as usize]) = (next, previous);
    }

    /// Undoes the latest [`take`](Self::take), whose item still names its neighbours.
    pub fn put_back(&mut self, item: usize) {
        self.next[self.previous[item] as usize] = item as u32;
        self.previous[self.next[item] as usize] = item as u32;
    }
}
