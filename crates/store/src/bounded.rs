//! Requests that read no more than their sender has room for.
//!
//! Its bytes are those of a [`Command`] with no key. The value is the room, in 4 bytes, and a list of
//! requests, each a list of commands. An item of a list follows its length, in 4 bytes.
//!
//! Its result is a `Value`: the list of its commands' results, and then in 8 bytes the size of the
//! request that did not fit, or 0.

use std::collections::HashMap;
use std::io;

use racs_consensus::{Access, Packed, Packer};

use crate::command::{BOUNDED, MAX_READ, VALUE, begin, split};
use crate::{Command, MapStore, Outcome};

/// The longest value that an increment leaves.
const LONGEST_NUMBER: usize = 20;

/// Does what [`Bounded::apply`] does. A number stays text, since Lua would round it.
const REDIS_SCRIPT: &str = "\
local room, at, out = tonumber(ARGV[1]), 2, {}
while ARGV[at] do
 local last, size, written = at + 3 * ARGV[at], 0, {}
 for i = at + 1, last, 3 do
  local verb, key = ARGV[i], ARGV[i + 1]
  if verb == 'GET' then size = size + (written[key] or redis.call('STRLEN', key))
  elseif verb == 'SET' then written[key] = #ARGV[i + 2]
  elseif verb == 'DEL' then written[key] = 0
  elseif verb == 'INCRBY' then written[key] = math.max(20, written[key] or redis.call('STRLEN', key))
  end
 end
 if size > room then out[#out + 1] = string.format('S%d', size) break end
 for i = at + 1, last, 3 do
  local verb, key, result = ARGV[i], ARGV[i + 1]
  if verb == 'GET' then result = redis.call(verb, key) result = result and 'V' .. result or 'M'
  elseif verb == 'SET' then redis.call(verb, key, ARGV[i + 2]) result = 'D'
  elseif verb == 'INCRBY' then
   result = redis.pcall(verb, key, ARGV[i + 2])
   if type(result) == 'number' then result = 'I' .. redis.call('GET', key)
   elseif result.err:find('not an integer') or result.err:find('would overflow') then
    result = 'E' .. result.err:gsub('^ERR ', '')
   else return result end
  else result = 'I' .. redis.call(verb, key) end
  out[#out + 1] = result
 end
 room, at = room - size, last + 1
end
return out";

/// Applies requests in order, each whole or not at all, and stops before the first whose values
/// would not fit the room that is left.
///
/// Where a protocol orders each key alone, all its commands must have one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounded<'a> {
    room: usize,
    requests: &'a [u8],
}

impl<'a> Bounded<'a> {
    /// More room than this counts as this.
    pub const MAX_ROOM: usize = MAX_READ;

    /// Each request holds encoded [`Command`]s.
    pub fn encode<'r>(
        room: usize,
        requests: impl Iterator<Item = &'r Packed> + Clone,
        out: &mut Vec<u8>,
    ) {
        let size = |request: &Packed| request.iter().map(|c| 4 + c.len()).sum::<usize>();
        let total = 4 + requests.clone().map(|r| 4 + size(r)).sum::<usize>();
        out.reserve(Command::size(0, total));
        begin(BOUNDED, &[], total, out);
        put_length(room.min(Self::MAX_ROOM), out);
        for request in requests {
            put_length(size(request), out);
            for command in request.iter() {
                put_length(command.len(), out);
                out.extend_from_slice(command);
            }
        }
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (BOUNDED, [], value) = split(bytes)? else {
            return None;
        };
        let (room, requests) = value.split_first_chunk()?;
        let room = (u32::from_le_bytes(*room) as usize).min(Self::MAX_ROOM);
        let is_request = |request| is_list(request, |item| Command::decode(item).is_some());
        is_list(requests, is_request).then_some(Self { room, requests })
    }

    /// The results of the commands that were applied, and the size of the values of the request that
    /// did not fit, if one did not.
    pub fn results(result: &[u8]) -> Option<(impl Iterator<Item = &[u8]>, Option<usize>)> {
        let (list, size) = result.strip_prefix(&[VALUE])?.split_last_chunk()?;
        let size = usize::try_from(u64::from_le_bytes(*size)).unwrap_or(usize::MAX);
        Some((items(list), (size > 0).then_some(size)))
    }

    fn requests(self) -> impl Iterator<Item = impl Iterator<Item = Command<'a>> + Clone> {
        items(self.requests).map(|request| items(request).filter_map(Command::decode))
    }

    /// Every key that it may change. Its [`access`](crate::access) names only its first key.
    pub fn written_keys(self) -> impl Iterator<Item = &'a [u8]> {
        let writes = |command: &Command| !matches!(command, Command::Get(_) | Command::Exists(_));
        self.requests().flatten().filter(writes).map(Command::key)
    }

    pub(crate) fn access(self) -> Access<'a> {
        Access {
            key: self.requests().flatten().next().map_or(&[], Command::key),
            writes: self.written_keys().next().is_some(),
            known_result: None,
        }
    }

    pub(crate) fn apply(self, store: &mut MapStore, results: &mut Packer) {
        (items(self.requests).flat_map(items)).for_each(|command| _ = store.prefetch(command));
        push_result(results, |list| {
            let mut room = self.room;
            for request in self.requests() {
                let size = size_of_values(request.clone(), store);
                let Some(left) = room.checked_sub(size) else {
                    return size;
                };
                room = left;
                list.reserve(size, request.clone().count());
                request.for_each(|command| list.push(store.execute(command)));
            }
            0
        });
    }

    /// Gives `word` each word of the Redis command that does the same.
    pub fn redis_words(self, mut word: impl FnMut(&[u8])) {
        for text in ["EVAL", REDIS_SCRIPT, "0", &self.room.to_string()] {
            word(text.as_bytes());
        }
        for request in self.requests() {
            word(request.clone().count().to_string().as_bytes());
            for command in request {
                let amount;
                let (verb, value): (&[u8], &[u8]) = match command {
                    Command::Get(_) => (b"GET", b""),
                    Command::Put(_, value) => (b"SET", value),
                    Command::Del(_) => (b"DEL", b""),
                    Command::Exists(_) => (b"EXISTS", b""),
                    Command::Incr(_, by) => {
                        amount = by.to_string();
                        (b"INCRBY", amount.as_bytes())
                    }
                };
                [verb, command.key(), value].into_iter().for_each(&mut word);
            }
        }
    }

    /// Pushes the result for the strings with which Redis answered [`redis_words`](Self::redis_words).
    pub fn push_redis_answer(answer: &[Vec<u8>], results: &mut Packer) -> io::Result<()> {
        fn outcome(item: &[u8]) -> Option<Outcome<'_>> {
            Some(match item.split_first()? {
                (b'D', _) => Outcome::Done,
                (b'M', _) => Outcome::Missing,
                (b'V', value) => Outcome::Value(value),
                (b'I' | b'S', text) => Outcome::Integer(str::from_utf8(text).ok()?.parse().ok()?),
                (b'E', reason) => Outcome::Error(str::from_utf8(reason).ok()?),
                _ => return None,
            })
        }
        let outcomes: Option<Vec<_>> = answer.iter().map(|item| outcome(item)).collect();
        let outcomes = outcomes.ok_or_else(|| io::Error::other("an answer of an unknown kind"))?;
        push_result(results, |list| {
            list.reserve(answer.iter().map(Vec::len).sum(), answer.len());
            for (item, outcome) in answer.iter().zip(outcomes) {
                match outcome {
                    Outcome::Integer(size) if item[0] == b'S' => return size as usize,
                    _ => list.push(outcome),
                }
            }
            0
        });
        Ok(())
    }
}

/// At least what a request would read, its own writes included.
fn size_of_values<'a>(
    request: impl Iterator<Item = Command<'a>> + Clone,
    store: &MapStore,
) -> usize {
    if !request.clone().any(|c| matches!(c, Command::Get(_))) {
        return 0;
    }
    let (mut written, mut total) = (HashMap::new(), 0_usize);
    for command in request {
        let key = command.key();
        let stored = || store.get(key).map_or(0, <[u8]>::len);
        let size = written.get(key).copied().unwrap_or_else(stored);
        match command {
            Command::Get(_) => total = total.saturating_add(size),
            Command::Put(_, value) => _ = written.insert(key, value.len()),
            Command::Del(_) => _ = written.insert(key, 0),
            Command::Incr(..) => _ = written.insert(key, size.max(LONGEST_NUMBER)),
            Command::Exists(_) => {}
        }
    }
    total
}

struct ResultList<'a> {
    bytes: &'a mut Vec<u8>,
    /// Whether earlier commands of the batch have read all that a batch may.
    batch_is_full: bool,
}

impl ResultList<'_> {
    /// Growing step by step would copy a large result, and hold it twice meanwhile.
    fn reserve(&mut self, values: usize, commands: usize) {
        if !self.batch_is_full {
            self.bytes.reserve(values + 16 * commands + 8);
        }
    }

    fn push(&mut self, outcome: Outcome) {
        let outcome = match outcome {
            Outcome::Value(_) if self.batch_is_full => Outcome::READ_TOO_MUCH,
            other => other,
        };
        outcome.with_parts(|tag, rest| {
            put_length(1 + rest.len(), self.bytes);
            self.bytes.push(tag);
            self.bytes.extend_from_slice(rest);
        });
    }
}

/// `fill` returns the size of the request that did not fit, or 0.
fn push_result(results: &mut Packer, fill: impl FnOnce(&mut ResultList) -> usize) {
    let batch_is_full = results.size() > MAX_READ;
    results.push_with(|bytes| {
        bytes.push(VALUE);
        let size = fill(&mut ResultList {
            bytes,
            batch_is_full,
        });
        bytes.extend_from_slice(&(size as u64).to_le_bytes());
    });
}

fn put_length(length: usize, out: &mut Vec<u8>) {
    out.extend_from_slice(&(length as u32).to_le_bytes());
}

fn items(mut list: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || {
        let (length, mut rest) = list.split_first_chunk()?;
        let item = rest.split_off(..u32::from_le_bytes(*length) as usize)?;
        list = rest;
        Some(item)
    })
}

fn is_list<'a>(list: &'a [u8], is_item: impl Fn(&'a [u8]) -> bool) -> bool {
    let sizes = items(list).map(|item| is_item(item).then_some(4 + item.len()));
    sizes.sum::<Option<usize>>() == Some(list.len())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use racs_consensus::StateMachine;

    use super::*;

    fn command() -> impl Strategy<Value = Vec<u8>> {
        (0..5, 0..3_u8, vec(b'1'..b'3', 0..30)).prop_map(|(kind, key, value)| {
            use Command::*;
            let (key, mut bytes) = (&[key], Vec::new());
            let all = [
                Get(key),
                Put(key, &value),
                Del(key),
                Exists(key),
                Incr(key, 9),
            ];
            all[kind as usize].encode(&mut bytes);
            bytes
        })
    }

    fn apply(store: &mut MapStore, commands: &Packed) -> Vec<Vec<u8>> {
        let mut results = Packer::default();
        store.apply(commands, &mut results).unwrap();
        results.finish().iter().map(Vec::from).collect()
    }

    proptest! {
        #[test]
        fn whole_requests_are_applied_until_the_room_is_used(
            requests in vec(vec(command(), 1..6), 0..12), room in 0..80_usize,
        ) {
            let requests: Vec<_> = requests.iter().map(Packed::from_iter).collect();
            let (mut bytes, mut store, mut model) = (Vec::new(), MapStore::default(), MapStore::default());
            Bounded::encode(room, requests.iter(), &mut bytes);
            let writes = requests.iter().flat_map(Packed::iter).any(|c| crate::access(c).writes);
            prop_assert_eq!(crate::access(&bytes).writes, writes);

            let result = apply(&mut store, &Packed::from_iter([bytes])).remove(0);
            let (results, unfit) = Bounded::results(&result).unwrap();
            let (results, mut expected, mut rest) = (Vec::from_iter(results), Vec::new(), requests.iter());
            while expected.len() < results.len() {
                expected.extend(apply(&mut model, rest.next().unwrap()));
            }
            prop_assert_eq!(&results, &expected);
            prop_assert!((0..3).all(|key| store.get(&[key]) == model.get(&[key])));

            let read = |results: &[Vec<u8>]| results.iter().filter(|r| r[0] == VALUE).map(|r| r.len() - 1).sum::<usize>();
            prop_assert!(read(&expected) <= room);
            prop_assert_eq!(unfit.is_some(), rest.len() > 0);
            if let (Some(size), Some(request)) = (unfit, rest.next()) {
                prop_assert!(read(&apply(&mut model, request)) <= size);
            }
        }

        #[test]
        fn one_that_is_cut_short_is_malformed(request in vec(command(), 1..4), cut in 1..5_usize) {
            let (mut whole, mut bytes) = (Vec::new(), Vec::new());
            Bounded::encode(9, [&Packed::from_iter(request)].into_iter(), &mut whole);
            let value = split(&whole).unwrap().2;
            begin(BOUNDED, &[], value.len() - cut, &mut bytes);
            bytes.extend_from_slice(&value[..value.len() - cut]);
            prop_assert!(!crate::access(&bytes).writes);
            let results = apply(&mut MapStore::default(), &Packed::from_iter([bytes]));
            prop_assert_eq!(Outcome::decode(&results[0]), Some(Outcome::MALFORMED));
        }
    }
}
