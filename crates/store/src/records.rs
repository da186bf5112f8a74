//! The records with which a preloaded store starts.

use std::io;

use racs_consensus::{Packer, StateMachine};
use serde::{Deserialize, Serialize};

use crate::Command;

/// Keys from 0 up, as little-endian numbers, each with a value of zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Records {
    pub count: u64,
    pub key_size: usize,
    pub value_size: usize,
}

impl Records {
    const BYTES_AT_ONCE: usize = 1 << 20;

    pub fn new(count: u64, key_size: usize, value_size: usize) -> Self {
        Self {
            count,
            key_size,
            value_size,
        }
    }

    pub fn load_into(&self, store: &mut dyn StateMachine) -> io::Result<()> {
        let (mut key, value) = (vec![0; self.key_size], vec![0; self.value_size]);
        let (mut commands, mut command) = (Packer::default(), Vec::new());
        for number in 0..self.count {
            (key.iter_mut().zip(number.to_le_bytes())).for_each(|(byte, digit)| *byte = digit);
            command.clear();
            Command::Put(&key, &value).encode(&mut command);
            commands.push(&command);
            if commands.size() >= Self::BYTES_AT_ONCE || number + 1 == self.count {
                store.apply(&commands.finish(), &mut Packer::default())?;
            }
        }
        Ok(())
    }
}
