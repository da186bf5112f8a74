//! One client's operations, in about a dozen bytes each.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Action, Operation, Outcome, Value};
use crate::varint::{self, put_number, take_number};

const ACTIONS: [Action; 3] = [Action::Get, Action::Put, Action::Cas];
const OUTCOMES: [Outcome; 5] = [
    Outcome::Ok,
    Outcome::FoundOther,
    Outcome::NotSwapped,
    Outcome::Refused,
    Outcome::Unknown,
];

/// One client's operations, in any order. It does not keep the client's number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    bytes: Vec<u8>,
    count: usize,
    /// The call and the return of the last operation. The next is stored by how it differs.
    last_times: [i64; 2],
}

impl History {
    #[inline]
    pub fn push(&mut self, operation: &Operation) {
        let bytes = &mut self.bytes;
        bytes.push((operation.outcome as u8) << 2 | operation.action as u8);
        put_number(bytes, operation.replica.map_or(0, |n| u64::from(n) + 1));
        put_number(bytes, operation.key);
        let times = [operation.call_ns, operation.return_ns];
        for (time, last) in times.into_iter().zip(&mut self.last_times) {
            let step = time.wrapping_sub(std::mem::replace(last, time));
            put_number(bytes, ((step << 1) ^ (step >> 63)) as u64);
        }
        let mut put_value =
            |value: Option<Value>| put_number(bytes, value.map_or(0, |v| v.0.get()));
        put_value(operation.value);
        if operation.action == Action::Cas {
            put_value(operation.from);
            put_value(operation.found);
        }
        self.count += 1;
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = Operation> {
        let (mut rest, mut times) = (&self.bytes[..], [0; 2]);
        std::iter::from_fn(move || take(&mut rest, &mut times))
    }

    fn unpack(bytes: Vec<u8>) -> Option<Self> {
        let (mut rest, mut last_times, mut count) = (&bytes[..], [0; 2], 0);
        while !rest.is_empty() {
            take(&mut rest, &mut last_times)?;
            count += 1;
        }
        Some(Self {
            bytes,
            count,
            last_times,
        })
    }
}

#[inline]
fn take(bytes: &mut &[u8], times: &mut [i64; 2]) -> Option<Operation> {
    let head = usize::from(*bytes.split_off_first()?);
    let (action, outcome) = (*ACTIONS.get(head & 3)?, *OUTCOMES.get(head >> 2)?);
    let replica = take_number(bytes)?.checked_sub(1).map(|n| n as u8);
    let key = take_number(bytes)?;
    for time in times.iter_mut() {
        let step = take_number(bytes)?;
        *time = time.wrapping_add((step >> 1) as i64 ^ -((step & 1) as i64));
    }
    let mut take_value = || Some(take_number(bytes)?.try_into().ok().map(Value));
    let mut operation = Operation::called(action, key, take_value()?, times[0]);
    if action == Action::Cas {
        (operation.from, operation.found) = (take_value()?, take_value()?);
    }
    operation.end(outcome, times[1]);
    operation.replica = replica;
    Some(operation)
}

impl FromIterator<Operation> for History {
    fn from_iter<T: IntoIterator<Item = Operation>>(operations: T) -> Self {
        let mut history = Self::default();
        operations.into_iter().for_each(|one| history.push(&one));
        history
    }
}

impl Serialize for History {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        varint::serialize(&self.bytes, serializer)
    }
}

impl<'de> Deserialize<'de> for History {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        varint::deserialize(deserializer, "a history", Self::unpack)
    }
}
