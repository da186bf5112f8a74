//! The shared test cluster, with one client and a view inside its EPaxos replicas.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use crate::codec::{decode, encode};
use crate::epaxos::EPaxos;
use crate::epaxos::instance::{Id, Lane, Phase, Row};
use crate::testing::{self, Observer};
use crate::{
    Access, Batch, BatchId, Config, Packed, Packer, ReplicaId, Reply, StateMachine, Tuning,
};

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// An instance in a replica's calm row.
pub fn id(owner: ReplicaId, index: u64) -> Id {
    Row::of(owner, Lane::Calm).at(index)
}

/// `x=a` appends `a` to the key `x` and gives `ok`. `x` reads the key.
fn access(command: &[u8]) -> Access<'_> {
    let key = command.split(|byte| *byte == b'=').next().unwrap();
    let writes = key.len() < command.len();
    Access {
        key,
        writes,
        known_result: writes.then_some(b"ok"),
    }
}

#[derive(Default)]
pub struct Lists(pub BTreeMap<String, String>);

impl StateMachine for Lists {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter().map(|bytes| str::from_utf8(bytes).unwrap()) {
            match command.split_once('=') {
                Some((key, value)) => {
                    self.0.entry(key.into()).or_default().push_str(value);
                    results.push(b"ok");
                }
                None => results.push(self.0.get(command).map_or("", |list| list).as_bytes()),
            }
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(encode(&self.0).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.0 = decode(snapshot).unwrap();
        Ok(())
    }
}

pub struct Request {
    pub batch: Batch,
    pub sent: Duration,
    /// The first answer to each command, and when it came.
    pub answers: Vec<Option<(String, Duration)>>,
}

#[derive(Default)]
pub struct Client {
    /// By `seq`.
    pub requests: Vec<Request>,
}

impl Observer for Client {
    fn reply(&mut self, _: ReplicaId, now: Duration, reply: Reply) {
        let answers = &mut self.requests[reply.id.seq as usize].answers;
        let places = reply.part.unwrap_or((0..answers.len() as u32).collect());
        for (place, result) in places.into_iter().zip(reply.results.iter()) {
            let result = String::from_utf8(result.into()).unwrap();
            answers[place as usize].get_or_insert((result, now));
        }
    }
}

type Shared = testing::Cluster<Lists, Client, EPaxos>;

pub(super) struct Cluster(Shared);

impl Deref for Cluster {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Shared {
        &mut self.0
    }
}

impl Cluster {
    pub fn new(n: usize) -> Self {
        Self::tuned(n, Tuning::default())
    }

    /// No replica has heard of another yet.
    pub fn tuned(n: usize, tuning: Tuning) -> Self {
        let config = Config {
            tuning,
            durable: true,
            access,
            ..Config::new(0, n)
        };
        let mut shared =
            Shared::with_start(&config, Client::default(), |config, stored, now, out| {
                let mut replica = EPaxos::new(config, false, now);
                crate::Recovery::with_stored(stored, |stored| replica.replay(stored, out))?;
                Ok(Box::new(replica))
            });
        shared.network.in_flight.clear();
        shared.network.delay = |_, _| ms(10);
        Self(shared)
    }

    pub fn replica(&self, at: ReplicaId) -> &EPaxos {
        self.replicas[at].protocol.as_ref().expect("it is up")
    }

    pub fn requests(&self) -> &[Request] {
        &self.observer.requests
    }

    /// Submits commands that are parted by spaces, and returns the batch's `seq`.
    pub fn submit(&mut self, at: ReplicaId, commands: &str) -> usize {
        let seq = self.requests().len();
        let batch = Batch {
            id: BatchId {
                client: 1,
                seq: seq as u64,
            },
            oldest_open: 0,
            commands: commands.split(' ').collect(),
        };
        self.0.observer.requests.push(Request {
            answers: vec![None; batch.commands.len()],
            sent: self.0.now,
            batch,
        });
        self.resubmit(at, seq);
        seq
    }

    pub fn resubmit(&mut self, at: ReplicaId, seq: usize) {
        let batch = self.requests()[seq].batch.clone();
        self.0.submit(at, batch);
    }

    /// Delivers the first message on a link, and says whether there was one.
    pub fn deliver_one(&mut self, from: ReplicaId, to: ReplicaId) -> bool {
        self.0.deliver((from, to), 1)
    }

    pub fn deliver(&mut self, from: ReplicaId, to: &[ReplicaId]) {
        to.iter()
            .for_each(|to| while self.deliver_one(from, *to) {});
    }

    /// Delivers what `from` has sent to each of `to`, and then their answers.
    pub fn exchange(&mut self, from: ReplicaId, to: &[ReplicaId]) {
        self.deliver(from, to);
        to.iter().for_each(|to| self.deliver(*to, &[from]));
    }

    pub fn recover(&mut self, at: ReplicaId, id: Id) {
        self.step(at, |replica, _, out| replica.recover(id, out));
    }

    /// Whether no message is on its way, and no timer runs.
    pub fn is_silent(&self) -> bool {
        let sleeps = |at| self.until_deadline(at).is_none();
        self.network.in_flight.is_empty() && self.ids().all(sleeps)
    }

    /// A batch's results, with `?` for those that have not come.
    pub fn answers(&self, seq: usize) -> String {
        let answers = self.requests()[seq].answers.iter();
        let words: Vec<&str> = answers.map(|a| a.as_ref().map_or("?", |a| &a.0)).collect();
        words.join(" ")
    }

    pub fn latency(&self, seq: usize, place: usize) -> Duration {
        let request = &self.requests()[seq];
        request.answers[place].as_ref().expect("an answer").1 - request.sent
    }

    pub fn phase(&self, at: ReplicaId, id: Id) -> Phase {
        let instance = self.replica(at).table.get(id);
        instance.map(|held| held.phase.clone()).unwrap_or_default()
    }

    /// The state, which must be the same at all replicas that are up.
    pub fn agreed(&self) -> &BTreeMap<String, String> {
        let up = self.replicas.iter().filter(|one| one.protocol.is_some());
        let mut states = up.map(|one| &one.executor.machine().0);
        let first = states.next().unwrap();
        states.for_each(|other| assert_eq!(other, first));
        first
    }
}
