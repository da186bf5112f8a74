//! Numbers for the keys and values of another tool, and words for operations.

use std::collections::HashMap;

use serde_json::Value as Json;

use super::{Action, Operation, Outcome, Value};

/// Whole numbers below this stand for themselves. The rest name entries of the table.
const FIRST_NAMED: u64 = 1 << 63;
const FIRST_NAMED_CLIENT: u32 = 1 << 31;
const LONGEST_SHOWN: usize = 60;

/// The texts behind the numbers of a history. One that racs recorded has none.
#[derive(Debug, Default)]
pub struct Names {
    numbers: HashMap<Box<str>, u64>,
}

impl Names {
    /// Equal numbers, and equal texts, get the same number. `1` and `"1"` differ.
    pub(super) fn number(&mut self, name: &Json) -> u64 {
        let real = name.as_f64().filter(|_| name.is_f64());
        let whole = real.filter(|real| real.fract() == 0.0 && real.abs() < 1e15);
        if let Some(whole) = whole {
            return self.number(&Json::from(whole as i64));
        }
        let small = name.as_u64().filter(|&n| n < FIRST_NAMED);
        small.unwrap_or_else(|| self.entry(name))
    }

    /// A key or a value as its file has it. This is slow, and meant for the few that are shown.
    pub fn show(&self, number: u64) -> String {
        let mut entries = self.numbers.iter().take_while(|_| number >= FIRST_NAMED);
        match entries.find(|(_, known)| **known == number) {
            Some((text, _)) if text.chars().nth(LONGEST_SHOWN).is_some() => {
                text.chars().take(LONGEST_SHOWN).collect::<String>() + "..."
            }
            Some((text, _)) => text.to_string(),
            None => number.to_string(),
        }
    }

    /// Who did it, such as `client 2 at replica 0`.
    pub fn actor(&self, operation: &Operation) -> String {
        let client = match operation.client.checked_sub(FIRST_NAMED_CLIENT) {
            Some(entry) if !self.numbers.is_empty() => self.show(FIRST_NAMED + u64::from(entry)),
            _ => operation.client.to_string(),
        };
        match operation.replica {
            Some(replica) => format!("client {client} at replica {replica}"),
            None => format!("client {client}"),
        }
    }

    /// What was done, such as `wrote 7`.
    pub fn deed(&self, operation: &Operation) -> String {
        let [value, from, found] =
            [operation.value, operation.from, operation.found].map(|value| match value {
                None => "nothing".into(),
                Some(Value::GARBAGE) => "garbage".into(),
                Some(value) => self.show(value.number()),
            });
        let (done, tried) = match operation.action {
            Action::Get => (format!("read {value}"), "read".into()),
            Action::Put => (format!("wrote {value}"), format!("write {value}")),
            Action::Cas => (
                format!("swapped {from} for {value}"),
                format!("swap {from} for {value}"),
            ),
        };
        match operation.outcome {
            Outcome::Ok => done,
            Outcome::FoundOther => format!("tried to {tried}, and found {found}"),
            Outcome::NotSwapped => format!("tried to {tried}, and found another value"),
            Outcome::Refused => format!("tried to {tried}, and was refused"),
            Outcome::Unknown => format!("tried to {tried}, with no known outcome"),
        }
    }

    /// A client has fewer bits than a key.
    pub(super) fn client(&mut self, name: &Json) -> u32 {
        let small = name.as_u64().filter(|&n| n < FIRST_NAMED_CLIENT.into());
        small.map_or_else(
            || FIRST_NAMED_CLIENT | self.entry(name) as u32,
            |number| number as u32,
        )
    }

    fn entry(&mut self, name: &Json) -> u64 {
        let next = FIRST_NAMED + self.numbers.len() as u64;
        *self.numbers.entry(name.to_string().into()).or_insert(next)
    }
}
