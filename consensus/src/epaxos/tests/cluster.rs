//! A cluster in virtual time, whose messages a test may also deliver one link at a time.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::time::Duration;

use bytes::Bytes;

use crate::codec::{decode, encode};
use crate::epaxos::EPaxos;
use crate::epaxos::instance::{Id, Lane, Phase, Row};
use crate::{
    Access, Batch, BatchId, Config, Effect, Event, Executor, Output, Packed, Packer, Protocol,
    ReplicaId, StateMachine, Stored, Tuning,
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

pub struct Node {
    pub replica: EPaxos,
    pub executor: Executor<Lists>,
    out: Output,
    stored: Stored,
    pub up: bool,
}

pub struct Request {
    pub batch: Batch,
    pub sent: Duration,
    /// The first answer to each command, and when it came.
    pub answers: Vec<Option<(String, Duration)>>,
}

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub now: Duration,
    pub delay: fn(ReplicaId, ReplicaId) -> Duration,
    pub links: BTreeMap<(ReplicaId, ReplicaId), VecDeque<(Duration, Bytes)>>,
    /// By `seq`. All are one client's.
    pub requests: Vec<Request>,
}

impl Cluster {
    pub fn new(n: usize) -> Self {
        Self::tuned(n, Tuning::default())
    }

    pub fn tuned(n: usize, tuning: Tuning) -> Self {
        let node = |id| {
            let config = Config {
                tuning: tuning.clone(),
                durable: true,
                access,
                ..Config::new(id, n)
            };
            Node {
                executor: Executor::new(Lists::default(), &config),
                replica: EPaxos::new(config, false, Duration::ZERO),
                out: Output::default(),
                stored: Stored::default(),
                up: true,
            }
        };
        Self {
            nodes: (0..n).map(node).collect(),
            now: Duration::ZERO,
            delay: |_, _| ms(10),
            links: BTreeMap::new(),
            requests: Vec::new(),
        }
    }

    /// Gives a replica an input, flushes it, and acts on its output.
    pub fn step(&mut self, at: ReplicaId, input: impl FnOnce(&mut EPaxos, &mut Output)) {
        let (node, now) = (&mut self.nodes[at], self.now);
        if !node.up {
            return;
        }
        node.replica.now = now;
        input(&mut node.replica, &mut node.out);
        node.replica.flush(now, &mut node.out);
        assert!(node.replica.deadline().is_none_or(|due| due > now));
        let fork = node.out.events.drain(..).find(|e| e.name == Event::FORK);
        assert_eq!(fork, None);
        node.stored.records.append(&mut node.out.records);
        for (to, message) in node.out.messages.drain(..) {
            let link = self.links.entry((at, to)).or_default();
            link.push_back((now + (self.delay)(at, to), message));
        }
        let mut effects = Vec::new();
        for task in node.out.tasks.drain(..) {
            node.executor.run(task, &mut effects).unwrap();
        }
        effects
            .into_iter()
            .for_each(|one| self.take_effect(at, one));
    }

    fn take_effect(&mut self, at: ReplicaId, effect: Effect) {
        let now = self.now;
        match effect {
            Effect::Reply(reply) => {
                let answers = &mut self.requests[reply.id.seq as usize].answers;
                let places = reply.part.unwrap_or((0..answers.len() as u32).collect());
                for (place, result) in places.into_iter().zip(reply.results.iter()) {
                    let result = String::from_utf8(result.into()).unwrap();
                    answers[place as usize].get_or_insert((result, now));
                }
            }
            Effect::Snapshot(state) => self.step(at, |r, out| r.snapshot_taken(now, state, out)),
            Effect::Checkpoint(checkpoint) => {
                self.nodes[at].stored = Stored {
                    checkpoint: Some(checkpoint),
                    records: Vec::new(),
                };
            }
        }
    }

    /// Submits commands that are parted by spaces, and returns the batch's `seq`.
    pub fn submit(&mut self, at: ReplicaId, commands: &str) -> usize {
        let seq = self.requests.len();
        let batch = Batch {
            id: BatchId {
                client: 1,
                seq: seq as u64,
            },
            oldest_open: 0,
            commands: commands.split(' ').collect(),
        };
        self.requests.push(Request {
            answers: vec![None; batch.commands.len()],
            sent: self.now,
            batch,
        });
        self.resubmit(at, seq);
        seq
    }

    pub fn resubmit(&mut self, at: ReplicaId, seq: usize) {
        let (batch, now) = (self.requests[seq].batch.clone(), self.now);
        self.step(at, |replica, out| replica.submit(now, batch, out));
    }

    /// Delivers the first message on a link, and says whether there was one.
    pub fn deliver_one(&mut self, from: ReplicaId, to: ReplicaId) -> bool {
        let link = self.links.entry((from, to)).or_default();
        let Some((_, message)) = link.pop_front() else {
            return false;
        };
        let now = self.now;
        self.step(to, |r, out| r.receive(now, from, &message, out).unwrap());
        true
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

    pub fn lose_all_messages(&mut self) {
        self.links.clear();
    }

    pub fn recover(&mut self, at: ReplicaId, id: Id) {
        self.step(at, |replica, out| replica.recover(id, out));
    }

    pub fn checkpoint(&mut self, at: ReplicaId) {
        self.step(at, |_, _| {});
        self.step(at, |replica, out| replica.checkpoint(out));
    }

    pub fn crash(&mut self, at: ReplicaId) {
        self.nodes[at].up = false;
        self.links.retain(|(from, to), _| *from != at && *to != at);
    }

    pub fn restart(&mut self, at: ReplicaId) {
        self.crash(at);
        let node = &mut self.nodes[at];
        let (config, stored) = (node.replica.config.clone(), node.stored.clone());
        node.executor = Executor::new(Lists::default(), &config);
        node.replica = EPaxos::new(config.clone(), node.replica.answers_early, self.now);
        node.up = true;
        self.step(at, |replica, out| replica.replay(stored, out).unwrap());
        for peer in config.peers() {
            self.link_up(at, peer);
            self.link_up(peer, at);
        }
    }

    pub fn link_up(&mut self, from: ReplicaId, to: ReplicaId) {
        let now = self.now;
        self.step(from, |replica, out| replica.link_up(now, to, out));
    }

    /// The next arrival or timer. A timer's sender and receiver are the same.
    pub fn next_event(&self) -> Option<(Duration, ReplicaId, ReplicaId)> {
        let links = self.links.iter();
        let arrivals = links.filter_map(|((from, to), link)| Some((link.front()?.0, *from, *to)));
        let up = self.nodes.iter().enumerate().filter(|(_, node)| node.up);
        let timers = up.filter_map(|(at, node)| Some((node.replica.deadline()?, at, at)));
        arrivals.chain(timers).min()
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some((due, from, to)) = self.next_event().filter(|event| event.0 <= end) {
            self.now = self.now.max(due);
            if !self.deliver_one(from, to) {
                self.step(to, |_, _| {});
            }
        }
        self.now = end;
    }

    /// A batch's results, with `?` for those that have not come.
    pub fn answers(&self, seq: usize) -> String {
        let answers = self.requests[seq].answers.iter();
        let words: Vec<&str> = answers.map(|a| a.as_ref().map_or("?", |a| &a.0)).collect();
        words.join(" ")
    }

    pub fn latency(&self, seq: usize, place: usize) -> Duration {
        let request = &self.requests[seq];
        request.answers[place].as_ref().expect("an answer").1 - request.sent
    }

    pub fn counter(&self, name: &str) -> u64 {
        let counts = self.nodes.iter().filter_map(|n| n.out.counters.get(name));
        counts.sum()
    }

    pub fn phase(&self, at: ReplicaId, id: Id) -> Phase {
        let instance = self.nodes[at].replica.table.get(id);
        instance.map(|held| held.phase.clone()).unwrap_or_default()
    }

    /// The state, which must be the same at all replicas that are up.
    pub fn agreed(&self) -> &BTreeMap<String, String> {
        let up = self.nodes.iter().filter(|node| node.up);
        let mut states = up.map(|node| &node.executor.machine().0);
        let first = states.next().unwrap();
        states.for_each(|other| assert_eq!(other, first));
        first
    }
}
