//! `history.jsonl`: one operation on each line.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Number, Value as Json};

use super::{Action, Names, Operation, Outcome, Value};
use crate::Error;
use crate::file::{open_text, write_file_with};

/// The most operations in a file that is read.
pub const MAX_OPERATIONS: usize = 50_000_000;
const LONGEST_LINE: usize = 1 << 20;

/// A field that may be left out, be `null`, or have a value.
type Field<T> = Option<Option<T>>;

/// A line whose clients, keys and values are of the type `N`.
#[derive(Serialize, Deserialize)]
#[serde(bound(deserialize = "N: Deserialize<'de>"))]
pub(super) struct Line<N> {
    client: N,
    op: String,
    key: N,
    #[serde(default, deserialize_with = "given")]
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Field<N>,
    #[serde(default, deserialize_with = "given")]
    value: Field<N>,
    call_ns: Number,
    #[serde(default, deserialize_with = "given")]
    return_ns: Field<Number>,
    #[serde(skip_serializing_if = "Option::is_none")]
    swapped: Option<bool>,
    #[serde(default, deserialize_with = "given")]
    #[serde(skip_serializing_if = "Option::is_none")]
    found: Field<N>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failed: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replica: Option<Json>,
}

fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(field: D) -> Result<Field<T>, D::Error> {
    Option::deserialize(field).map(Some)
}

impl From<Operation> for Line<u64> {
    fn from(operation: Operation) -> Self {
        let Operation {
            action, outcome, ..
        } = operation;
        let number = |value: Option<Value>| value.map(Value::number);
        let is_answered = !matches!(outcome, Outcome::Refused | Outcome::Unknown);
        Self {
            client: operation.client.into(),
            op: format!("{action:?}").to_lowercase(),
            key: operation.key,
            from: (action == Action::Cas).then(|| number(operation.from)),
            value: Some(number(operation.value)),
            call_ns: operation.call_ns.into(),
            return_ns: Some((outcome != Outcome::Unknown).then(|| operation.return_ns.into())),
            swapped: (action == Action::Cas && is_answered).then_some(outcome == Outcome::Ok),
            found: (outcome == Outcome::FoundOther).then(|| number(operation.found)),
            failed: (outcome == Outcome::Refused).then_some(true),
            replica: operation.replica.map(Json::from),
        }
    }
}

impl TryFrom<Line<u64>> for Operation {
    type Error = String;

    fn try_from(line: Line<u64>) -> Result<Self, String> {
        line.operation(line.client as u32, |&number| number)
    }
}

impl<N> Line<N> {
    fn operation(
        &self,
        client: u32,
        mut number: impl FnMut(&N) -> u64,
    ) -> Result<Operation, String> {
        let action = match &self.op.to_lowercase()[..] {
            "get" | "read" => Action::Get,
            "put" | "write" => Action::Put,
            "cas" => Action::Cas,
            _ => return Err("`op` must be \"get\", \"put\" or \"cas\"".into()),
        };
        let mut operation = Operation::called(action, number(&self.key), None, time(&self.call_ns));
        operation.client = client;
        operation.replica = (self.replica.as_ref()).and_then(|n| n.as_u64()?.try_into().ok());
        let (outcome, return_ns) = self.ending(action, operation.call_ns)?;
        operation.end(outcome, return_ns);

        let mut value = |name: &str, field: &Field<N>| match field {
            Some(given) => Ok(given.as_ref().map(|given| Value::new(number(given)))),
            None => Err(format!("`{name}` is missing; write null for an absent key")),
        };
        if action != Action::Get || outcome == Outcome::Ok {
            operation.value = value("value", &self.value)?;
        }
        if action == Action::Cas {
            operation.from = value("from", &self.from)?;
        }
        if outcome == Outcome::FoundOther {
            operation.found = value("found", &self.found)?;
        }
        Ok(operation)
    }

    fn ending(&self, action: Action, call_ns: i64) -> Result<(Outcome, i64), &'static str> {
        let return_ns = match (&self.return_ns, self.failed) {
            (Some(Some(time_ns)), _) => time(time_ns),
            (_, Some(true)) => call_ns,
            (Some(None), _) => return Ok((Outcome::Unknown, i64::MAX)),
            (None, _) => return Err("`return_ns` is missing; write null if no answer came"),
        };
        if return_ns < call_ns {
            return Err("`return_ns` is before `call_ns`; take both from one clock");
        }
        let outcome = match (action, self.swapped) {
            _ if self.failed == Some(true) => Outcome::Refused,
            (Action::Cas, None) => return Err("an answered `cas` needs `swapped`: true or false"),
            (Action::Cas, Some(false)) if self.found.is_some() => Outcome::FoundOther,
            (Action::Cas, Some(false)) => Outcome::NotSwapped,
            _ => Outcome::Ok,
        };
        Ok((outcome, return_ns))
    }
}

fn time(number: &Number) -> i64 {
    (number.as_i64()).unwrap_or_else(|| number.as_f64().unwrap_or_default() as i64)
}

/// Writes a history as it is given.
pub fn write<'a>(
    path: &Path,
    operations: impl IntoIterator<Item = &'a Operation>,
) -> Result<(), Error> {
    write_file_with(path, |file| {
        operations.into_iter().try_for_each(|operation| {
            serde_json::to_writer(&mut *file, operation)?;
            file.write_all(b"\n")
        })
    })
}

/// Reads a history from any tool. Its clients, keys and values may be numbers or text.
pub fn read(path: &Path) -> Result<(Vec<Operation>, Names), Error> {
    let mut file = BufReader::new(open_text(path).map_err(|cause| Error::read(path, cause))?);
    let (mut operations, mut names, mut text) = (Vec::new(), Names::default(), String::new());
    for number in 1_u64.. {
        let refuse = |cause: String| Error::read(path, format!("line {number}: {cause}"));
        text.clear();
        let read = (&mut file)
            .take(LONGEST_LINE as u64 + 1)
            .read_line(&mut text);
        match read.map_err(|cause| refuse(cause.to_string()))? {
            0 => break,
            length if length > LONGEST_LINE => return Err(refuse("it is over 1 MiB".into())),
            _ if text.trim().is_empty() => {}
            _ if operations.len() == MAX_OPERATIONS => {
                let limit = format!("the limit is {MAX_OPERATIONS} operations; split them by key");
                return Err(refuse(limit));
            }
            _ => operations.push(parse(&text, &mut names).map_err(refuse)?),
        }
    }
    Ok((operations, names))
}

pub(super) fn parse(text: &str, names: &mut Names) -> Result<Operation, String> {
    let in_any_case = |_| {
        let fields: Map<String, Json> = serde_json::from_str(text)?;
        let lowered = fields.into_iter().map(|(name, v)| (name.to_lowercase(), v));
        serde_json::from_value(Json::Object(lowered.collect()))
    };
    let line: Line<Json> = (serde_json::from_str(text).or_else(in_any_case)).map_err(|error| {
        let cause = error.to_string().replace("at line 1 column", "at column");
        let cause = String::from_iter(cause.chars().take(200));
        format!(
            "{cause}; each line is one JSON object with `client`, `op`, `key`, `value`, `call_ns` \
             and `return_ns`"
        )
    })?;
    line.operation(names.client(&line.client), |name| names.number(name))
}
