//! How much memory a run takes, worked out before it starts.

use std::time::Duration;

use racs_client::{Access, Load, MAX_OPEN_BYTES, Options, Workload};
use racs_consensus::Tuning;

use crate::weight::Weight;

/// An entry of the store's table, which holds a key or value of up to `INLINE` bytes itself.
const ENTRY: f64 = 33.0;
const INLINE: usize = 14;
/// A snapshot is built in buffers that double, and is then copied.
const SNAPSHOT_COPIES: f64 = 4.0;
/// An operation in its client's history, and unpacked for the check.
const KEPT_OPERATION: f64 = 16.0;
const CHECKED_OPERATION: f64 = 72.0;
/// One client's histograms of one second, and its replica's samples.
const CLIENT_SECOND: f64 = 5000.0;
/// A command that waits, beside its own bytes.
const WAITING_COMMAND: f64 = 24.0;

/// A model of a run's memory. Its figures are bytes.
#[derive(Clone, Debug)]
pub struct Footprint {
    /// As it is simulated, with heavy commands.
    load: Load,
    /// The store keeps values at their real size.
    value_size: usize,
    weight: f64,
    checked_share: f64,
    is_preloaded: bool,
}

impl Footprint {
    pub fn new(real: &Load, options: &Options, max_rate: Option<f64>) -> Self {
        let weight = Weight::new(real, options, max_rate);
        let load = weight.load(real);
        Self {
            checked_share: racs_client::checked_share(&load, options),
            load,
            is_preloaded: options.preload.is_some(),
            value_size: real.workload.value_size,
            weight: weight.factor as f64,
        }
    }

    /// The replicas' stores, once every command is applied.
    pub fn stores(&self) -> f64 {
        let keys = self.keys_written(self.commands());
        self.replicas() * (table(keys) + keys * self.outside_the_table())
    }

    /// The commands that the replicas keep for their peers. They share most of the bytes.
    pub fn logs(&self, tuning: &Tuning) -> f64 {
        let bytes = self.commands() * (self.command_size() + WAITING_COMMAND);
        self.replicas() * bytes.min(tuning.retained_bytes as f64)
    }

    /// The history and its check.
    pub fn history(&self) -> f64 {
        self.commands() * self.checked_share * (KEPT_OPERATION + CHECKED_OPERATION)
    }

    pub fn timelines(&self) -> f64 {
        self.replicas() * self.seconds() * CLIENT_SECOND
    }

    /// The commands that wait during an outage of this length, until the clients shed the rest.
    pub fn backlog(&self, outage: Duration) -> f64 {
        let most = self.replicas() * MAX_OPEN_BYTES as f64 / self.command_size();
        let waiting = most.min(self.load.rate * outage.as_secs_f64());
        waiting * (2.0 * self.command_size() + WAITING_COMMAND)
    }

    /// What checking will take, for so many commands.
    pub(crate) fn check(&self, commands: u64) -> f64 {
        commands as f64 * self.checked_share * CHECKED_OPERATION
    }

    /// What a store takes at once to make a snapshot that is not streamed.
    pub(crate) fn whole_snapshot(&self, applied: u64) -> f64 {
        let keys = self.keys_written(applied as f64);
        let state = keys * (self.load.workload.key_size + self.value_size + 2) as f64;
        state * (SNAPSHOT_COPIES + self.weight - 1.0)
    }

    fn replicas(&self) -> f64 {
        self.load.clients as f64
    }

    fn seconds(&self) -> f64 {
        (self.load.warmup + self.load.duration).as_secs_f64()
    }

    fn commands(&self) -> f64 {
        self.load.rate * self.seconds()
    }

    fn command_size(&self) -> f64 {
        (1 + self.load.workload.key_size + self.load.workload.value_size) as f64
    }

    fn outside_the_table(&self) -> f64 {
        let sizes = [self.load.workload.key_size, self.value_size].into_iter();
        let large = sizes.filter(|&size| size > INLINE);
        large.map(|size| size as f64 * 1.05 + 16.0).sum()
    }

    /// How many different keys are expected to have a value after so many commands.
    fn keys_written(&self, commands: f64) -> f64 {
        let Workload { keys, reads, .. } = self.load.workload;
        if self.is_preloaded {
            return keys as f64;
        }
        let (exponent, share) = match self.load.workload.access {
            Access::Uniform => (0.0, 1.0),
            Access::Zipf(exponent) => (exponent, 1.0),
            Access::Conflicts(hot) => (0.0, 1.0 - hot),
        };
        // Keys of about the same rank are about equally likely.
        let firsts = std::iter::successors(Some(1), |first| Some(first + 1 + first / 4));
        let bands = firsts.take_while(|&first| first <= keys).map(|first: u64| {
            let count = (1 + first / 4).min(keys + 1 - first) as f64;
            (count, (first as f64 + (count - 1.0) / 2.0).powf(-exponent))
        });
        let total: f64 = bands.clone().map(|(count, odds)| count * odds).sum();
        let writes = commands * (1.0 - reads) * share;
        let written = |(count, odds): (f64, f64)| -count * (-writes * odds / total).exp_m1();
        bands.map(written).sum()
    }
}

/// A table doubles when seven eighths of it are full.
fn table(keys: f64) -> f64 {
    ((keys * 8.0 / 7.0) as u64).next_power_of_two() as f64 * ENTRY
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use racs_client::Client;
    use racs_store::Command;

    use super::*;

    #[test]
    fn it_foresees_how_many_keys_a_client_writes() {
        for access in [Access::Uniform, Access::Zipf(1.1), Access::Conflicts(0.5)] {
            let load = Load {
                workload: Workload {
                    access,
                    keys: 20_000,
                    ..Workload::default()
                },
                client: 0,
                clients: 1,
                rate: 50_000.0,
                warmup: Duration::ZERO,
                duration: Duration::from_secs(1),
                drain: Duration::ZERO,
                batch_size: 5000,
                batch_time: Duration::from_millis(1),
                seed: 1,
            };
            let (mut client, mut keys) = (Client::new(&load, 0), HashSet::new());
            client.advance(load.duration);
            while let Some(batch) = client.next_batch() {
                for command in batch.commands.iter().filter_map(Command::decode) {
                    if let Command::Put(key, _) = command {
                        keys.insert(key.to_vec());
                    }
                }
            }
            let footprint = Footprint::new(&load, &Options::default(), None);
            let ratio = footprint.keys_written(footprint.commands()) / keys.len() as f64;
            assert!((0.95..1.05).contains(&ratio), "{access:?}: {ratio}");
        }
    }
}
