//! What the clients ask for, and when.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The shape of the commands. The default is the paper's: 17 bytes, half of them reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Workload {
    /// Bytes in a key.
    pub key_size: usize,
    /// Bytes in a value.
    pub value_size: usize,
    /// How many keys there are, over all clients.
    pub keys: u64,
    /// The share of commands that are reads, from 0 to 1.
    pub reads: f64,
    /// How a command picks its key.
    pub access: Access,
}

/// How a command picks its key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    /// Every key is equally likely.
    Uniform,
    /// A Zipf distribution with this exponent.
    Zipf(f64),
    /// This share goes to one hot key, and the rest to keys that no other client uses.
    Conflicts(f64),
}

/// A workload setting that cannot be run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{setting}` {problem}")]
pub struct InvalidWorkload {
    /// The setting's name in the `workload` block of an experiment file.
    pub setting: &'static str,
    /// What is wrong with it, and what would do.
    pub problem: String,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            key_size: 8,
            value_size: 8,
            keys: 100_000,
            reads: 0.5,
            access: Access::Uniform,
        }
    }
}

impl Workload {
    /// The largest `key_size`.
    pub const MAX_KEY_SIZE: usize = 1024;
    /// The smallest `value_size`: the safety check needs room to make written values unique.
    pub const MIN_VALUE_SIZE: usize = 4;
    /// The largest `value_size`.
    pub const MAX_VALUE_SIZE: usize = 64 * 1024;
    /// The largest `keys`.
    pub const MAX_KEYS: u64 = 1_000_000_000;
    /// Key numbers past `keys` that are set aside, as for the hot key.
    const RESERVED_KEYS: u64 = 4096;

    /// Checks every setting against its limits.
    pub fn validate(&self) -> Result<(), InvalidWorkload> {
        within("key_size", self.key_size, 2, Self::MAX_KEY_SIZE)?;
        within(
            "value_size",
            self.value_size,
            Self::MIN_VALUE_SIZE,
            Self::MAX_VALUE_SIZE,
        )?;
        within("keys", self.keys, 1, Self::MAX_KEYS)?;
        within("reads", self.reads, 0.0, 1.0)?;
        match self.access {
            Access::Uniform => {}
            Access::Zipf(exponent) => within("zipf", exponent, 0.0, 10.0)?,
            Access::Conflicts(share) => within("conflicts", share, 0.0, 1.0)?,
        }
        let room = (1 << (8 * self.key_size.min(4))) - Self::RESERVED_KEYS;
        if self.keys > room {
            return Err(InvalidWorkload {
                setting: "keys",
                problem: format!(
                    "is {}, but keys of {} bytes leave room for {room}: lower it or raise `key_size`",
                    self.keys, self.key_size
                ),
            });
        }
        Ok(())
    }
}

fn within<T: PartialOrd + std::fmt::Display>(
    setting: &'static str,
    value: T,
    least: T,
    most: T,
) -> Result<(), InvalidWorkload> {
    if value >= least && value <= most {
        return Ok(());
    }
    Err(InvalidWorkload {
        setting,
        problem: format!("is {value}, but must be from {least} to {most}"),
    })
}

/// One client's part in a run. Its time starts at zero, with the warm-up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Load {
    /// The shape of the commands, which must pass [`Workload::validate`].
    pub workload: Workload,
    /// This client's number, below `clients`.
    pub client: usize,
    /// How many clients share the load.
    pub clients: usize,
    /// Commands a second over all clients. Each offers an equal part.
    pub rate: f64,
    /// Load before the measured window.
    pub warmup: Duration,
    /// The measured window.
    pub duration: Duration,
    /// The longest wait for answers after the window.
    pub drain: Duration,
    /// The most commands in one batch.
    pub batch_size: usize,
    /// The shortest time between two batches that are not full.
    pub batch_time: Duration,
    /// Seeds the schedule and the commands. All clients of a run get the same one.
    pub seed: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refused(change: impl FnOnce(&mut Workload)) -> &'static str {
        let mut workload = Workload::default();
        change(&mut workload);
        workload.validate().unwrap_err().setting
    }

    #[test]
    fn a_setting_out_of_range_is_named() {
        assert_eq!(Workload::default().validate(), Ok(()));
        assert_eq!(refused(|w| w.key_size = 0), "key_size");
        assert_eq!(refused(|w| w.value_size = 3), "value_size");
        assert_eq!(refused(|w| w.keys = 0), "keys");
        assert_eq!(refused(|w| w.reads = f64::NAN), "reads");
        assert_eq!(refused(|w| w.access = Access::Zipf(-1.0)), "zipf");
        assert_eq!(refused(|w| w.access = Access::Conflicts(1.5)), "conflicts");
    }

    #[test]
    fn more_keys_than_their_size_can_name_are_refused() {
        assert_eq!(refused(|w| w.key_size = 2), "keys");
    }
}
