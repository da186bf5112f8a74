//! The requests of one connection that are not answered yet, and the batches that carry them.
//!
//! How much a read gives is known only once it is applied. So reads travel in a [`Bounded`] command,
//! with the room that the connection has. One that does not fit comes back with its size, and goes
//! again, with all that must follow it, when there is room.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::mem::take;

use racs_consensus::{MAX_BATCH_BYTES, Order, Packed, Packer};
use racs_store::{Bounded, Command, Outcome, access};

use super::command::reply_for;
use super::owed::Owed;
use super::reply::{Reply, Sink, Version};
use crate::Health;

pub struct Run {
    order: Order,
    version: Version,
    requests: VecDeque<Request>,
    /// How many requests [`take_batches`](Self::take_batches) has given out.
    taken: usize,
    held: usize,
    /// The mean size of the values that were read last.
    value_size: usize,
}

struct Request {
    owed: Owed,
    /// Empty once it can be answered.
    commands: Packed,
    reads: usize,
    /// The most that its values came to when they did not fit.
    needs: Option<usize>,
    held: usize,
}

/// Requests on their way through the log.
pub struct Attempt {
    pub commands: Packed,
    /// The places of the requests that keep their order among themselves.
    groups: Vec<Vec<usize>>,
}

impl Attempt {
    pub fn writes(&self) -> bool {
        self.commands.iter().any(|command| access(command).writes)
    }
}

impl Request {
    fn is_open(&self) -> bool {
        !self.commands.is_empty()
    }

    /// What its commands must stay in order with.
    fn group(&self, order: Order) -> &[u8] {
        let first = self.commands.iter().next();
        first
            .filter(|_| order == Order::ByKey)
            .map_or(&[], |c| access(c).key)
    }

    /// At least what it takes in a batch.
    fn batch_bytes(&self) -> usize {
        self.commands.bytes().len() + 4 * self.commands.len() + 16
    }
}

impl Run {
    pub fn new(order: Order) -> Self {
        Self {
            order,
            version: Version::default(),
            requests: VecDeque::new(),
            taken: 0,
            held: 0,
            value_size: 0,
        }
    }

    pub fn push(&mut self, owed: Owed, commands: Packed) {
        let is_read = |command: &&[u8]| matches!(Command::decode(command), Some(Command::Get(_)));
        // Its place in the queue is also about what an error in reply would take.
        let held = size_of::<Request>() + owed.size() + commands.bytes().len();
        self.held += held;
        self.requests.push_back(Request {
            owed,
            reads: commands.iter().filter(is_read).count(),
            commands,
            needs: None,
            held,
        });
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The memory that it takes, and that its replies will take beside their values.
    pub fn held(&self) -> usize {
        self.held
    }

    fn open(&self) -> impl Iterator<Item = (usize, &Request)> {
        let all = self.requests.iter().enumerate();
        all.filter(|(_, request)| request.is_open())
    }

    fn expected(&self, request: &Request) -> usize {
        let guess = || request.reads.saturating_mul(self.value_size);
        request.needs.unwrap_or_else(guess).min(Bounded::MAX_ROOM)
    }

    /// The room without which the first request cannot be applied.
    pub fn room_needed(&self) -> usize {
        let first = self.open().next();
        first.and_then(|(_, request)| request.needs).unwrap_or(0)
    }

    /// The room that each request is likely to need.
    pub fn room_expected(&self) -> impl Iterator<Item = usize> {
        self.open().map(|(_, request)| self.expected(request))
    }

    /// The first requests, as many as are likely to fit `room` and one batch.
    pub fn attempt(&self, room: usize) -> Option<Attempt> {
        let (mut groups, mut by_key) = (Vec::<Vec<usize>>::new(), HashMap::new());
        let (mut bytes, mut expected, mut reads) = (0, 0, 0);
        for (place, request) in self.open() {
            let more = (
                bytes + request.batch_bytes(),
                expected + self.expected(request),
            );
            if bytes > 0 && (more.0 > MAX_BATCH_BYTES || more.1 > room) {
                break;
            }
            ((bytes, expected), reads) = (more, reads + request.reads);
            let group = match self.order {
                Order::ByKey => *by_key
                    .entry(request.group(self.order))
                    .or_insert(groups.len()),
                _ => 0,
            };
            groups.resize_with(groups.len().max(group + 1), Vec::new);
            groups[group].push(place);
        }
        if let [group] = &groups[..]
            && let ([only], 0) = (&group[..], reads)
        {
            let commands = self.requests[*only].commands.clone();
            return Some(Attempt { commands, groups });
        }
        let (mut batch, slack) = (Packer::default(), room.saturating_sub(expected));
        for group in &groups {
            let requests = group.iter().map(|place| &self.requests[*place]);
            let commands = requests.clone().map(|request| &request.commands);
            match requests.clone().map(|request| request.reads).sum::<usize>() {
                0 => commands.flat_map(Packed::iter).for_each(|c| batch.push(c)),
                own_reads => {
                    let expected: usize = requests.map(|request| self.expected(request)).sum();
                    let share = (slack as u64 * own_reads as u64 / reads as u64) as usize;
                    let room = room.min(expected + share);
                    batch.push_with(|out| Bounded::encode(room, commands, out));
                }
            }
        }
        let commands = batch.finish();
        (!groups.is_empty()).then_some(Attempt { commands, groups })
    }

    /// Takes the results of an attempt. Returns whether all its requests fitted.
    pub fn applied(&mut self, attempt: &Attempt, results: &Packed) -> bool {
        let (mut items, mut all_fitted) = (results.iter(), true);
        let (mut reads, mut bytes) = (0, results.bytes().len());
        for group in &attempt.groups {
            let (own, unfit): (Vec<_>, _) = if group.iter().any(|at| self.requests[*at].reads > 0) {
                let bounded = items.next().and_then(Bounded::results);
                bounded.map_or((Vec::new(), None), |(own, unfit)| (own.collect(), unfit))
            } else {
                let count = group.iter().map(|at| self.requests[*at].commands.len());
                (items.by_ref().take(count.sum()).collect(), None)
            };
            let mut own = own.into_iter();
            for &place in group {
                reads += self.requests[place].reads;
                if let (0, Some(size)) = (own.len(), unfit) {
                    (bytes, all_fitted) = (bytes.saturating_add(size), false);
                    self.did_not_fit(place, size);
                    break;
                }
                // Where results are missing, the state machine is another one.
                let mut next = || reply_for(results, own.next().unwrap_or_default());
                self.close(place, |owed| owed.fill(&mut next));
            }
        }
        self.value_size = bytes.checked_div(reads).unwrap_or(self.value_size);
        all_fitted
    }

    fn did_not_fit(&mut self, place: usize, size: usize) {
        if let (true, Outcome::Error(reason)) = (size > Bounded::MAX_ROOM, Outcome::READ_TOO_MUCH) {
            return self.fail_at(place, reason);
        }
        let needs = &mut self.requests[place].needs;
        *needs = Some(match *needs {
            // Its values have grown, and may go on growing.
            Some(earlier) => earlier.max(size + size / 4).min(Bounded::MAX_ROOM),
            None => size,
        });
    }

    fn close(&mut self, place: usize, settle: impl FnOnce(&mut Owed)) {
        let request = &mut self.requests[place];
        request.commands = Packed::default();
        settle(&mut request.owed);
        self.held -= take(&mut request.held);
        request.held = size_of::<Request>() + request.owed.size();
        self.held += request.held;
    }

    fn fail_at(&mut self, place: usize, cause: impl Display) {
        if self.requests[place].is_open() {
            self.close(place, |owed| owed.fail(&cause));
        }
    }

    pub fn fail(&mut self, attempt: &Attempt, cause: impl Display) {
        let places = attempt.groups.iter().flatten();
        places.for_each(|place| self.fail_at(*place, &cause));
    }

    /// Fails the requests from this place on, where they are still to be applied.
    pub fn fail_from(&mut self, first: usize, cause: impl Display) {
        (first..self.len()).for_each(|place| self.fail_at(place, &cause));
        // An attempt that is given up may still be applied, so the next ones ask for little room.
        self.value_size = 0;
    }

    /// Writes the replies that are ready, up to the first that is not. Returns how many.
    pub fn write(&mut self, health: Health, out: &mut impl Sink) -> usize {
        let ready = self.open().next().map_or(self.len(), |(place, _)| place);
        for request in self.requests.drain(..ready) {
            self.held -= request.held;
            let reply = request.owed.into_reply(&mut self.version, health);
            reply.write(self.version, out);
        }
        self.requests.shrink_to(2 * self.len() + 4);
        ready
    }

    /// The commands as they are, with no bound on what they read, in batches of one group each.
    pub fn take_batches(&mut self) -> Vec<Packed> {
        let (mut batches, mut batch, mut group) = (Vec::new(), Packer::default(), &[][..]);
        for request in self.requests.range(self.taken..).filter(|r| r.is_open()) {
            let full = batch.size() + request.commands.bytes().len() > MAX_BATCH_BYTES;
            if !batch.is_empty() && (full || request.group(self.order) != group) {
                batches.push(batch.finish());
            }
            group = request.group(self.order);
            request.commands.iter().for_each(|c| batch.push(c));
        }
        batches.extend((!batch.is_empty()).then(|| batch.finish()));
        self.taken = self.requests.len();
        batches
    }

    /// Takes the results of [`take_batches`](Self::take_batches). `failure` stands for the missing.
    pub fn fill_all(&mut self, results: &[Packed], failure: &str) {
        let all = results.iter();
        let mut replies = all.flat_map(|list| list.iter().map(|result| reply_for(list, result)));
        let mut next = || replies.next().unwrap_or_else(|| Reply::error(failure));
        (0..self.len()).for_each(|place| self.close(place, |owed| owed.fill(&mut next)));
        self.taken = 0;
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use racs_consensus::{StateMachine, Status, registry};
    use racs_store::MapStore;

    use super::*;
    use crate::resp::Session;

    fn session(protocol: &str, script: &str) -> (Session, Health) {
        let health = Health {
            protocol: registry::find(protocol).unwrap(),
            id: 0,
            replicas: 1,
            durable: false,
            connected_peers: 0,
            status: Status::default(),
        };
        let mut session = Session::new(1, health.protocol.order);
        for line in script.lines() {
            let words = line.split(' ').map(|word| Bytes::from(word.to_owned()));
            session.request(&words.collect::<Vec<_>>());
        }
        (session, health)
    }

    fn apply(store: &mut MapStore, batch: &Packed) -> Packed {
        let mut results = Packer::default();
        store.apply(batch, &mut results).unwrap();
        results.finish()
    }

    #[test]
    fn requests_for_different_keys_share_a_batch_where_each_key_is_ordered_alone() {
        let (session, _) = session("epaxos-exec", "GET a\nSET b 1\nGET c\nDEL a\nINCR b");
        let attempt = session.run.attempt(0).unwrap();
        assert_eq!(attempt.groups, [vec![0, 3], vec![1, 4], vec![2]]);
        let keys = attempt.commands.iter().map(|command| access(command).key);
        assert!(keys.eq([b"a", b"b", b"b", b"c"]));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn replies_do_not_depend_on_the_room(
            protocol in "racs|epaxos-exec",
            script in "((SET [abc] [12]{1,40}|(GET|GET|INCR|DEL|MGET [abc]) [abc]|MULTI|EXEC|PING)\n){0,40}",
            room in 0..100_usize,
        ) {
            let (mut store, mut expected) = (MapStore::default(), Vec::new());
            let (mut plain, health) = session(&protocol, &script);
            let results = Vec::from_iter(plain.take_batches().iter().map(|b| apply(&mut store, b)));
            plain.answer(&results, "", health, &mut expected);

            let (mut store, mut replies) = (MapStore::default(), Vec::new());
            let mut run = session(&protocol, &script).0.run;
            while let Some(attempt) = run.attempt(room.max(run.room_needed())) {
                run.applied(&attempt, &apply(&mut store, &attempt.commands));
                run.write(health, &mut replies);
            }
            run.write(health, &mut replies);
            prop_assert_eq!(String::from_utf8(replies), String::from_utf8(expected));
            prop_assert_eq!(run.held(), 0);
        }
    }
}
