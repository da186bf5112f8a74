//! Writes commands as bytes, and reads them and their results back as numbers.

use std::hint::select_unpredictable;

use racs_results::history::{Action, Operation, Value};
use racs_store::{Cas, Command, Outcome};

use crate::{Options, Workload};

/// Keys and values are numbers: little-endian, and padded with zeros to their size.
#[derive(Debug)]
pub(crate) struct Encoder {
    /// A get of key 0.
    blank: Vec<u8>,
    /// The same with the padding that was asked for, and where its key ends.
    own_read: Option<(Vec<u8>, usize)>,
    is_preloaded: bool,
    /// The first byte of a put, in which alone it differs from a get.
    put_head: u8,
    key_size: usize,
    value_size: usize,
    /// How much of a value the store keeps.
    pub(crate) stored_size: usize,
}

impl Encoder {
    pub(crate) fn new(workload: &Workload, options: &Options) -> Self {
        let (key, value) = (vec![0; workload.key_size], vec![0; workload.value_size]);
        let (mut blank, mut put) = (Vec::new(), Vec::new());
        Command::Get(&key).encode_padded(&value, &mut blank);
        Command::Put(&key, &value).encode(&mut put);
        let own_read = options.read_padding.map(|padding| {
            let mut read = Vec::new();
            Command::Get(&key).encode_padded(&vec![0; padding], &mut read);
            let key_end = read.len() - padding;
            (read, key_end)
        });
        Self {
            blank,
            own_read,
            is_preloaded: options.preload.is_some(),
            put_head: put[0],
            key_size: workload.key_size,
            value_size: workload.value_size,
            stored_size: workload.value_size,
        }
    }

    /// The size of a put, and of a read that is padded as one.
    pub(crate) fn stride(&self) -> usize {
        self.blank.len()
    }

    /// Commands for [`fill`](Self::fill), back to back.
    pub(crate) fn blanks(&self, count: usize) -> Vec<u8> {
        self.blank.repeat(count)
    }

    #[inline]
    pub(crate) fn fill(&self, blank: &mut [u8], writes: bool, key: u64, value: u64) {
        blank[0] = select_unpredictable(writes, self.put_head, blank[0]);
        let (front, value_place) = blank.split_at_mut(blank.len() - self.value_size);
        let key_start = front.len() - self.key_size;
        write_number(key, &mut front[key_start..]);
        write_number(value, value_place);
    }

    pub(crate) fn pads_reads_as_writes(&self) -> bool {
        self.own_read.is_none()
    }

    /// Appends a get or a put.
    pub(crate) fn append(&self, writes: bool, key: u64, value: u64, out: &mut Vec<u8>) {
        let start = out.len();
        match self.own_read.as_ref().filter(|_| !writes) {
            Some((read, key_end)) => {
                out.extend(read);
                write_number(key, &mut out[start..][key_end - self.key_size..*key_end]);
            }
            None => {
                out.extend(&self.blank);
                self.fill(&mut out[start..], writes, key, value);
            }
        }
    }

    /// Appends a compare-and-set.
    pub(crate) fn cas(&self, key: u64, from: Option<Value>, to: u64, out: &mut Vec<u8>) {
        let bytes = |number, size| {
            let mut bytes = vec![0; size];
            write_number(number, &mut bytes);
            bytes
        };
        let from = from.map(Value::number).or(self.is_preloaded.then_some(0));
        let from = from.map(|from| bytes(from, self.value_size));
        let (key, to) = (bytes(key, self.key_size), bytes(to, self.value_size));
        Cas::new(&key, from.as_deref(), &to).encode(out);
    }

    /// What one of its commands asks for.
    #[inline]
    pub(crate) fn operation(&self, command: &[u8], call_ns: i64) -> Option<Operation> {
        let stored = |value: &[u8]| Value::new(read_number(&value[..self.stored_size]));
        let (action, key, from, value) = match Command::decode(command) {
            Some(Command::Put(key, value)) => (Action::Put, key, None, Some(value)),
            Some(get) => (Action::Get, get.key(), None, None),
            None => {
                Cas::decode(command).map(|cas| (Action::Cas, cas.key, cas.from, Some(cas.to)))?
            }
        };
        let mut operation = Operation::called(action, read_number(key), value.map(stored), call_ns);
        operation.from = from.map(stored).and_then(|from| self.unless_initial(from));
        Some(operation)
    }

    /// What a read found, if the key had a value.
    #[inline]
    pub(crate) fn found(&self, outcome: Outcome) -> Option<Value> {
        let is_ours = |value: &[u8]| {
            value.len() == self.stored_size
                && value.iter().skip(8).fold(0, |all, byte| all | byte) == 0
        };
        match outcome {
            Outcome::Missing if !self.is_preloaded => None,
            Outcome::Value(value) if is_ours(value) => {
                self.unless_initial(Value::new(read_number(value)))
            }
            _ => Some(Value::GARBAGE),
        }
    }

    #[inline]
    fn unless_initial(&self, value: Value) -> Option<Value> {
        Some(value).filter(|value| !self.is_preloaded || value.number() != 0)
    }
}

#[inline]
fn read_number(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(digits) => u64::from_le_bytes(*digits),
        None => bytes.iter().rfold(0, |n, &byte| n << 8 | u64::from(byte)),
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
