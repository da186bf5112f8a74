//! The Redis commands that go through the log.

use bytes::Bytes;
use racs_consensus::Packed;
use racs_store::{Command, Outcome};

use super::reply::Reply;

/// How the results of a request's commands make its reply.
#[derive(Clone, Copy, Debug)]
pub enum Join {
    Last,
    Sum,
    List,
}

/// The store's commands for a request, unless `name` is not one that needs the store.
pub fn translate<'a>(
    name: &str,
    args: &'a [Bytes],
) -> Option<Result<(Vec<Command<'a>>, Join), Reply>> {
    let each = |command: fn(&'a [u8]) -> Command<'a>| args.iter().map(|k| command(k)).collect();
    let one = |command| (vec![command], Join::Last);
    Some(Ok(match (name, args) {
        ("get", [key]) => one(Command::Get(key)),
        ("set", [key, value]) => one(Command::Put(key, value)),
        ("set", [_, _, _, ..]) => return Some(Err(Reply::error("SET takes no options here"))),
        ("incr", [key]) => one(Command::Incr(key, 1)),
        ("decr", [key]) => one(Command::Incr(key, -1)),
        ("incrby" | "decrby", [key, amount]) => {
            let sign = if name == "incrby" { 1 } else { -1 };
            match integer(amount).and_then(|amount| amount.checked_mul(sign)) {
                Some(amount) => one(Command::Incr(key, amount)),
                None => return Some(Err(Reply::error("value is not an integer or out of range"))),
            }
        }
        ("del", [_, ..]) => (each(Command::Del), Join::Sum),
        ("exists", [_, ..]) => (each(Command::Exists), Join::Sum),
        ("mget", [_, ..]) => (each(Command::Get), Join::List),
        ("mset", [_, ..]) if args.len().is_multiple_of(2) => {
            let puts = args.chunks(2).map(|pair| Command::Put(&pair[0], &pair[1]));
            (puts.collect(), Join::Last)
        }
        (
            "get" | "set" | "incr" | "decr" | "incrby" | "decrby" | "del" | "exists" | "mget"
            | "mset",
            _,
        ) => return Some(Err(Reply::wrong_arguments(name))),
        _ => return None,
    }))
}

/// Only as Redis writes it: no plus sign and no leading zero.
fn integer(word: &[u8]) -> Option<i64> {
    let number = str::from_utf8(word).ok()?.parse().ok();
    number.filter(|number: &i64| number.to_string().as_bytes() == word)
}

impl Join {
    /// The first error stands for the whole request.
    pub fn reply(self, mut parts: Vec<Reply>) -> Reply {
        if let Some(failed) = parts.iter().position(|p| matches!(p, Reply::Error(_))) {
            return parts.swap_remove(failed);
        }
        match self {
            Self::Last => parts.pop().unwrap_or(Reply::Nil),
            Self::Sum => {
                Reply::Integer(parts.iter().filter(|p| **p == Reply::Integer(1)).count() as i64)
            }
            Self::List => Reply::Array(parts),
        }
    }
}

/// `result` lies in `results`.
pub fn reply_for(results: &Packed, result: &[u8]) -> Reply {
    match Outcome::decode(result) {
        Some(Outcome::Done) => Reply::OK,
        Some(Outcome::Missing) => Reply::Nil,
        Some(Outcome::Value(value)) => Reply::Bulk(results.share(value)),
        Some(Outcome::Integer(number)) => Reply::Integer(number),
        Some(Outcome::Error(reason)) => Reply::error(reason),
        None => Reply::error("this replica does not run the key-value store"),
    }
}
