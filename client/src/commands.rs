//! Writes commands as bytes, and reads what a sampled one found.

use std::hint::select_unpredictable;

use racs_results::Op;
use racs_store::{Command, Outcome};

use crate::Workload;

/// Stands for a value that is not one of ours, so that the safety check reports it.
const FOREIGN: u64 = u64::MAX;

/// Keys and values are numbers: little-endian, and padded with zeros to their size.
#[derive(Debug)]
pub(crate) struct Encoder {
    /// A get of key 0.
    blank: Vec<u8>,
    /// The first byte of a put, in which alone it differs from a get.
    put_head: u8,
    key_size: usize,
    value_size: usize,
    /// How much of a value the store keeps.
    pub(crate) stored_size: usize,
}

impl Encoder {
    pub(crate) fn new(workload: &Workload) -> Self {
        let (key, value) = (vec![0; workload.key_size], vec![0; workload.value_size]);
        let (mut blank, mut put) = (Vec::new(), Vec::new());
        Command::Get(&key).encode_padded(&value, &mut blank);
        Command::Put(&key, &value).encode(&mut put);
        Self {
            blank,
            put_head: put[0],
            key_size: workload.key_size,
            value_size: workload.value_size,
            stored_size: workload.value_size,
        }
    }

    /// The size of every command: a read carries a value too, as padding.
    pub(crate) fn stride(&self) -> usize {
        self.blank.len()
    }

    /// Commands for [`fill`](Self::fill), back to back.
    pub(crate) fn blanks(&self, count: usize) -> Vec<u8> {
        self.blank.repeat(count)
    }

    #[inline]
    pub(crate) fn fill(&self, blank: &mut [u8], op: Op, key: u64, value: u64) {
        blank[0] = select_unpredictable(op == Op::Put, self.put_head, blank[0]);
        let (front, value_place) = blank.split_at_mut(blank.len() - self.value_size);
        let key_start = front.len() - self.key_size;
        write_number(key, &mut front[key_start..]);
        write_number(value, value_place);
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

#[inline]
fn write_number(number: u64, zeros: &mut [u8]) {
    let digits = number.to_le_bytes();
    match zeros.first_chunk_mut() {
        Some(place) => *place = digits,
        None => zeros.copy_from_slice(&digits[..zeros.len()]),
    }
}
