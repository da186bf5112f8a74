//! Lets one simulated command stand for several.
//!
//! The heavy command is really as large as those that it stands for, so every message, queue and
//! bound in bytes stays true. Only what is counted in commands needs scaling.

use std::io;

use racs_client::{Client, Load, Options, Workload};
use racs_consensus::{Packed, Packer, StateMachine, Tuning};
use racs_store::{Cas, Command};

/// A batch keeps room for this many heavy commands, so that rounding hardly changes its size.
const MIN_COMMANDS_PER_BATCH: usize = 10;
/// A result's length and tag.
const RESULT_HEADER: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Weight {
    pub factor: usize,
    /// Of one real command.
    value_size: usize,
}

impl Weight {
    pub const ONE: Self = Self {
        factor: 1,
        value_size: 0,
    };

    /// The least that brings the rate down to `max_rate`, as far as commands and batches allow.
    pub fn new(load: &Load, options: &Options, max_rate: Option<f64>) -> Self {
        let Workload {
            key_size,
            value_size,
            ..
        } = load.workload;
        // Heavy commands would change how many a closed loop has under way.
        let max_rate = max_rate.filter(|_| options.concurrency.is_none());
        let wanted = max_rate.map_or(1, |most| (load.rate / most).ceil() as usize);
        let largest = Workload::MAX_VALUE_SIZE / Command::size(key_size, value_size);
        Self {
            factor: wanted
                .min(largest)
                .min(load.batch_size / MIN_COMMANDS_PER_BATCH)
                .max(1),
            value_size,
        }
    }

    pub fn load(self, real: &Load) -> Load {
        let mut load = real.clone();
        if self.factor > 1 {
            let workload = &mut load.workload;
            workload.value_size = self.heavy_value(workload.key_size, workload.value_size);
            workload.keys = workload.keys.div_ceil(self.factor as u64);
            load.rate /= self.factor as f64;
            load.batch_size /= self.factor;
        }
        load
    }

    pub fn options(self, real: &Load, mut options: Options) -> Options {
        let heavy = |padding| self.heavy_value(real.workload.key_size, padding);
        options.read_padding = options.read_padding.map(heavy);
        options
    }

    /// The value with which one command is as large as those that it stands for.
    fn heavy_value(self, key_size: usize, value_size: usize) -> usize {
        let size = self.factor * Command::size(key_size, value_size);
        let bare = size - Command::size(key_size, 0);
        bare - (Command::size(key_size, bare) - size)
    }

    pub fn tuning(self, real: &Tuning) -> Tuning {
        Tuning {
            batch_size: real.batch_size / self.factor,
            ..real.clone()
        }
    }

    /// The store, kept from the padding of heavy commands. Copying that was most of a run's time.
    pub fn store(self, store: Box<dyn StateMachine>) -> Box<dyn StateMachine> {
        match self.factor {
            1 => store,
            _ => Box::new(Unpadded {
                store,
                weight: self,
                command: Vec::new(),
                commands: Packer::default(),
            }),
        }
    }

    /// A client of that store.
    pub fn client(self, load: &Load, options: &Options, id: usize) -> Client {
        let mut client = Client::with_options(load, options, id as u64);
        if self.factor > 1 {
            client.expect_values_of(self.value_size);
        }
        client
    }

    /// The size that these results would have for real commands.
    pub fn result_bytes(self, results: &Packed) -> usize {
        if self.factor == 1 {
            return results.bytes().len();
        }
        let values = results.iter().filter(|result| result.len() > 1).count();
        self.factor * (results.len() * RESULT_HEADER + values * self.value_size)
    }
}

/// A store that gets each heavy command at its real size.
struct Unpadded {
    store: Box<dyn StateMachine>,
    weight: Weight,
    command: Vec<u8>,
    commands: Packer,
}

impl StateMachine for Unpadded {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for heavy in commands.iter() {
            self.command.clear();
            let real = |value| <[u8]>::split_at(value, self.weight.value_size).0;
            match Command::decode(heavy) {
                Some(Command::Put(key, value)) => {
                    Command::Put(key, real(value)).encode(&mut self.command)
                }
                Some(other) => other.encode(&mut self.command),
                None => match Cas::decode(heavy) {
                    Some(cas) => Cas::new(cas.key, cas.from.map(real), real(cas.to))
                        .encode(&mut self.command),
                    None => self.command.extend(heavy),
                },
            }
            self.commands.push(&self.command);
        }
        self.store.apply(&self.commands.finish(), results)
    }

    /// Each key stands for several, so the snapshot is padded to the size of them all.
    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        let mut snapshot = self.store.snapshot()?;
        snapshot.resize(snapshot.len() * self.weight.factor, 0);
        Ok(snapshot)
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        (self.store).restore(&snapshot[..snapshot.len() / self.weight.factor])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_store_holds_real_values_and_its_snapshot_is_as_large_as_the_real_state() {
        let (factor, value_size) = (50, 8);
        let store = || Weight { factor, value_size }.store(crate::stale::store(false));
        let apply = |store: &mut dyn StateMachine, command: Command| {
            let (mut bytes, mut results) = (Vec::new(), Packer::default());
            command.encode(&mut bytes);
            (store.apply(&Packed::from_iter([bytes]), &mut results)).unwrap();
            results.finish()
        };
        let (mut first, mut second) = (store(), store());
        apply(&mut first, Command::Put(b"12345678", &[7; 800]));
        let snapshot = first.snapshot().unwrap();
        assert!((800..1200).contains(&snapshot.len()), "{}", snapshot.len());
        second.restore(&snapshot).unwrap();
        let read = apply(&mut second, Command::Get(b"12345678"));
        let value = racs_store::Outcome::decode(read.iter().next().unwrap());
        assert_eq!(value, Some(racs_store::Outcome::Value(&[7; 8])));
    }
}
