//! Draws the commands of a workload.

use racs_consensus::{Packed, Packer};
use rand::distr::{Bernoulli, Distribution};
use rand::rngs::Xoshiro256PlusPlus;

use crate::Load;
use crate::commands::Encoder;
use crate::keys::Keys;
use crate::logger::Logger;
use crate::outstanding::Due;

/// Commands, the size of each if it is the same, and when they were due.
pub(crate) type Made = (Packed, Option<usize>, Vec<Due>);

#[derive(Debug)]
pub(crate) struct Maker {
    pub encoder: Encoder,
    keys: Keys,
    reads: Bernoulli,
    /// Whether a command that is no read is a compare-and-set, if any is.
    swaps: Option<Bernoulli>,
    rng: Xoshiro256PlusPlus,
    /// The value of the last command. No two commands of a run have the same bytes.
    serial: u64,
    clients: u64,
}

impl Maker {
    /// No workload gets as far as this.
    const FIRST_READ_BACK: u64 = 1 << 62;

    pub fn new(load: &Load, cas: f64, rng: Xoshiro256PlusPlus) -> Self {
        let share = |share: f64| Bernoulli::new(share).expect("the workload is valid");
        let reads = load.workload.reads;
        Self {
            encoder: Encoder::new(&load.workload),
            keys: Keys::new(load),
            reads: share(reads),
            swaps: (cas > 0.0).then(|| share((cas / (1.0 - reads)).min(1.0))),
            rng,
            serial: load.client as u64,
            clients: load.clients as u64,
        }
    }

    /// A bound on the size of a command.
    pub fn largest(&self) -> usize {
        self.encoder.stride() * (1 + usize::from(self.swaps.is_some()))
    }

    /// Makes a command for each of these times.
    pub fn make(&mut self, dues: Vec<u64>, now: u64, logger: &Logger) -> Made {
        if let Some(swaps) = self.swaps {
            return self.make_with_swaps(dues, swaps, logger);
        }
        let stride = self.encoder.stride();
        let mut bytes = self.encoder.blanks(dues.len());
        let mut blanks = bytes.chunks_exact_mut(stride);
        let dues = Vec::from_iter(dues.into_iter().map(|due| {
            let (writes, key) = self.draw();
            if let Some(blank) = blanks.next() {
                self.encoder.fill(blank, writes, key, self.serial);
            }
            Due::new(due, writes, logger.sample.holds(key, now))
        }));
        (Packed::uniform(stride, bytes), Some(stride), dues)
    }

    /// Every result is noted, since it says what the next compare-and-set should expect.
    fn make_with_swaps(&mut self, dues: Vec<u64>, swaps: Bernoulli, logger: &Logger) -> Made {
        let mut commands = Packer::default();
        let dues = Vec::from_iter(dues.into_iter().map(|due| {
            let ((writes, key), mut command) = (self.draw(), self.encoder.blanks(1));
            if writes && swaps.sample(&mut self.rng) {
                command.clear();
                (self.encoder).cas(key, logger.expected(key), self.serial, &mut command);
            } else {
                self.encoder.fill(&mut command, writes, key, self.serial);
            }
            commands.push(&command);
            Due::new(due, writes, true)
        }));
        (commands.finish(), None, dues)
    }

    pub fn make_reads(&mut self, keys: &[u64], now: u64) -> Made {
        let (stride, mut bytes) = (self.encoder.stride(), self.encoder.blanks(keys.len()));
        for (blank, &key) in bytes.chunks_exact_mut(stride).zip(keys) {
            self.serial += self.clients;
            (self.encoder).fill(blank, false, key, Self::FIRST_READ_BACK + self.serial);
        }
        let dues = vec![Due::new(now, false, true); keys.len()];
        (Packed::uniform(stride, bytes), Some(stride), dues)
    }

    /// Whether the next command writes, and its key.
    #[inline]
    fn draw(&mut self) -> (bool, u64) {
        self.serial += self.clients;
        (
            !self.reads.sample(&mut self.rng),
            self.keys.pick(&mut self.rng),
        )
    }

    pub fn count(&self) -> u64 {
        self.serial / self.clients
    }
}
