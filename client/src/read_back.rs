//! The reads that follow a run, to see that what was written is still there.

use std::time::Duration;

use racs_results::Observed;

use crate::Options;

/// The most keys for one replica, which must fit a line to its client.
const MOST_KEYS: usize = 2_000_000;
/// For so many checked operations, one more read may repeat a key at another replica.
const OPERATIONS_PER_REPEAT: usize = 5;
/// How much may be unanswered. An outside system takes each read alone, and must not be flooded.
const WINDOW_READS: usize = 8192;
const WINDOW_BYTES: usize = 1 << 20;
/// The rest follows the first answer by this much, so that it is clearly later.
const PAUSE: Duration = Duration::from_micros(10);

/// Gives each of the replicas that are up the keys to read there, and notes how many that makes.
///
/// Each starts at another place in the list. So all keys are read once, even if there is no room
/// or no time to read them all everywhere.
pub fn plan(observed: &mut Observed, up: &[usize], options: &Options) -> Vec<(usize, Vec<u64>)> {
    if options.read_back.is_zero() || up.is_empty() {
        return Vec::new();
    }
    let keys = observed.written_keys();
    let reads = keys.len() + options.max_checked as usize / OPERATIONS_PER_REPEAT;
    let each = reads.div_ceil(up.len()).min(keys.len()).min(MOST_KEYS);
    let share = |(turn, &replica): (usize, &usize)| {
        let (before, after) = keys.split_at(turn * keys.len() / up.len());
        let own = after.iter().chain(before).take(each).copied();
        // The first read comes alone, to test the replica, and is then made again.
        (replica, Vec::from_iter(own.clone().take(1).chain(own)))
    };
    let shares = Vec::from_iter(up.iter().enumerate().map(share).filter(|_| each > 0));
    observed.planned_reads = shares.iter().map(|(_, keys)| keys.len() as u64).sum();
    shares
}

/// One client's reads, which leave as the earlier ones are answered.
#[derive(Debug)]
pub(crate) struct ReadBack {
    keys: std::vec::IntoIter<u64>,
    /// How many more may leave now, and from when.
    room: usize,
    opens: Duration,
    /// What is added to `room` at the first answer.
    held_back: usize,
    /// Whether it gives the keys their first value, in place of reading them.
    pub preloads: bool,
}

impl ReadBack {
    pub fn new(keys: Vec<u64>, command_size: usize, now: Duration) -> Self {
        Self {
            keys: keys.into_iter(),
            room: 1,
            preloads: false,
            opens: now,
            held_back: WINDOW_READS.min(WINDOW_BYTES / command_size),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.keys.len() == 0
    }

    /// When more may leave.
    pub fn deadline(&self) -> Option<Duration> {
        (self.room > 0 && !self.is_empty()).then_some(self.opens)
    }

    pub fn take(&mut self, most: usize) -> Vec<u64> {
        let keys = Vec::from_iter(self.keys.by_ref().take(self.room.min(most)));
        self.room -= keys.len();
        keys
    }

    pub fn answered(&mut self, now: Duration) {
        if self.room == 0 {
            self.opens = now + PAUSE;
        }
        self.room += 1 + std::mem::take(&mut self.held_back);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use racs_results::ClientLog;
    use racs_results::history::{Action, Operation};

    use super::*;

    fn shares(max_checked: u64) -> Vec<(usize, Vec<u64>)> {
        let action = |key| if key < 10 { Action::Put } else { Action::Get };
        let mut log = ClientLog::default();
        log.history = (0..20)
            .map(|key| Operation::called(action(key), key, None, 0))
            .collect();
        let mut observed = Observed::default();
        observed.logs = vec![log.clone(), log];
        let options = Options {
            max_checked,
            read_back: Duration::from_secs(1),
            ..Options::default()
        };
        plan(&mut observed, &[0, 2, 3], &options)
    }

    #[test]
    fn each_written_key_is_read_everywhere_or_at_least_once() {
        let written = BTreeSet::from_iter(0..10);
        for (_, keys) in shares(1000) {
            assert_eq!(BTreeSet::from_iter(keys), written);
        }
        let few = shares(0);
        assert_eq!(few[1], (2, vec![3, 3, 4, 5, 6]));
        assert_eq!(
            BTreeSet::from_iter(few.into_iter().flat_map(|(_, keys)| keys)),
            written
        );
    }
}
