//! Writes commands as bytes, and reads what a sampled one found.

use racs_results::Op;
use racs_store::{Command, Outcome};

use crate::Workload;

/// Stands for a value that is not one of ours, so that the safety check reports it.
const FOREIGN: u64 = u64::MAX;

/// Keys and values are numbers: little-endian, and padded with zeros to their size.
#[derive(Debug)]
pub(crate) struct Encoder {
    /// Both have room for a whole number, even if less of it is sent.
    key: Vec<u8>,
    value: Vec<u8>,
    key_size: usize,
    value_size: usize,
    /// How much of a value the store keeps.
    pub(crate) stored_size: usize,
}

impl Encoder {
    pub(crate) fn new(workload: &Workload) -> Self {
        Self {
            key: vec![0; workload.key_size.max(8)],
            value: vec![0; workload.value_size.max(8)],
            key_size: workload.key_size,
            value_size: workload.value_size,
            stored_size: workload.value_size,
        }
    }

    /// The size of every command: a read carries a value too, as padding.
    pub(crate) fn stride(&self) -> usize {
        Command::size(self.key_size, self.value_size)
    }

    #[inline]
    pub(crate) fn encode(&mut self, op: Op, key: u64, value: u64, out: &mut Vec<u8>) {
        self.key[..8].copy_from_slice(&key.to_le_bytes());
        self.value[..8].copy_from_slice(&value.to_le_bytes());
        let (key, value) = (&self.key[..self.key_size], &self.value[..self.value_size]);
        match op {
            Op::Put => Command::Put(key, value).encode(out),
            Op::Get => Command::Get(key).encode_padded(value, out),
        }
    }

    /// The number that a get found, if the key had a value.
    pub(crate) fn read(&self, result: &[u8]) -> Option<u64> {
        match Outcome::decode(result) {
            Some(Outcome::Missing) => None,
            Some(Outcome::Value(value)) if value.len() == self.stored_size => {
                let (digits, padding) = value.split_at(value.len().min(8));
                let number = digits.iter().rfold(0, |n, &byte| n << 8 | u64::from(byte));
                let intact = padding.iter().all(|&byte| byte == 0);
                Some(if intact { number } else { FOREIGN })
            }
            _ => Some(FOREIGN),
        }
    }
}
