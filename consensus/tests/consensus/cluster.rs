//! The shared test cluster, with a client at each replica and a transcript of all that happens.

use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use racs_consensus::codec::{decode, encode};
use racs_consensus::testing::{self, Link, Network, Observer};
use racs_consensus::{
    Access, Batch, BatchId, Config, Event, Order, Output, Packed, Packer, ReplicaId, Reply, Spec,
    StateMachine,
};

/// Asks how many writes there have been.
const READ: &[u8] = b"read";
/// Replica i's reads come from this client plus i.
const FIRST_READER: u64 = 100;
pub const STALE: &str = "STALE";

/// Remembers the writes in the order of their application.
#[derive(Default)]
pub struct Journal(pub Vec<String>);

impl StateMachine for Journal {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter() {
            if command == READ {
                results.push(&[self.0.len() as u8]);
                continue;
            }
            self.0.push(String::from_utf8_lossy(command).into_owned());
            results.push(b"");
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(encode(&self.0).to_vec())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.0 = decode(snapshot).map_err(io::Error::other)?;
        Ok(())
    }
}

/// Every command but [`READ`] is a write: `x=…` to the key `x`, and all without a `=` to one other key.
pub fn access(command: &[u8]) -> Access<'_> {
    let key_length = command.iter().position(|byte| *byte == b'=');
    Access {
        key: &command[..key_length.unwrap_or(0)],
        writes: command != READ,
        known_result: (command != READ).then_some(b""),
    }
}

pub struct Witness {
    spec: &'static Spec,
    /// The command of each batch that a client still waits for. Client i is at replica i.
    waiting: BTreeMap<BatchId, String>,
    answered_writes: u8,
    /// Each read that waits, with the writes that were answered before it began.
    reads: BTreeMap<BatchId, u8>,
    pub sent: usize,
    /// What happened, a line at a time.
    pub transcript: Vec<String>,
    /// What went wrong, such as input that a replica refused.
    pub complaints: Vec<String>,
    fork_reported: bool,
}

impl Observer for Witness {
    fn output(&mut self, at: ReplicaId, out: &mut Output, network: &Network) {
        for Event { name, detail, .. } in &out.events {
            self.fork_reported |= *name == Event::FORK;
            self.transcript.push(format!("{at} {name}: {detail}"));
        }
        self.sent += out.messages.len();
        for broadcast in out.messages.chunk_by(|a, b| a.1 == b.1) {
            let mut line = at.to_string();
            for (arrow, arrives) in [("->", true), ("-x", false)] {
                let receivers = broadcast.iter().map(|(to, _)| *to);
                let receivers = receivers.filter(|to| network.carries((at, *to)) == arrives);
                let names: Vec<String> = receivers.map(|to| to.to_string()).collect();
                if !names.is_empty() {
                    line += &format!(" {arrow} {}", names.join(","));
                }
            }
            let words = self.spec.describe(&broadcast[0].1);
            self.transcript.push(format!("{line}: {words}"));
        }
    }

    fn reply(&mut self, at: ReplicaId, _: Duration, reply: Reply) {
        if reply.id.client == at as u64 && self.waiting.remove(&reply.id).is_some() {
            self.answered_writes = self.answered_writes.saturating_add(1);
        }
        if let Some(least) = self.reads.remove(&reply.id)
            && reply.results.iter().any(|count| count < &[least][..])
        {
            (self.complaints).push(format!("{STALE}: {:?} missed a write", reply.id));
        }
        self.transcript.push(format!("{at} answers {:?}", reply.id));
    }

    fn error(&mut self, at: ReplicaId, error: &dyn Error) {
        let line = format!("{at} complains of {error}");
        self.transcript.push(line.clone());
        self.complaints.push(line);
    }
}

type Shared = testing::Cluster<Journal, Witness>;

pub struct Cluster {
    shared: Shared,
    /// For each client, its last `seq`.
    submitted: Vec<u64>,
}

impl Deref for Cluster {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Shared {
        &mut self.shared
    }
}

impl Cluster {
    /// Starts durable replicas that are configured like `template`.
    pub fn new(spec: &'static Spec, template: &Config) -> Self {
        let config = Config {
            durable: true,
            access,
            ..template.clone()
        };
        let witness = Witness {
            spec,
            waiting: BTreeMap::new(),
            answered_writes: 0,
            reads: BTreeMap::new(),
            sent: 0,
            transcript: Vec::new(),
            complaints: Vec::new(),
            fork_reported: false,
        };
        let mut shared = Shared::new(spec, &config, witness);
        // The links were not up for those.
        (shared.observer.transcript).retain(|line| !line.contains("-x"));
        let submitted = vec![0; config.replicas];
        Self { shared, submitted }
    }

    /// Gives a replica a new batch from its client. The one command writes the batch's name.
    pub fn submit(&mut self, at: ReplicaId, key: Option<&str>) {
        if self.replicas[at].protocol.is_some() {
            self.submitted[at] += 1;
            let (client, seq) = (at as u64, self.submitted[at]);
            let id = BatchId { client, seq };
            let command = key.map_or(format!("{id:?}"), |key| format!("{key}={id:?}"));
            self.observer.waiting.insert(id, command);
            self.send_batch(at, id);
        }
    }

    /// Gives a replica a read that may bypass the log.
    pub fn read(&mut self, at: ReplicaId) {
        let (client, seq) = (FIRST_READER + at as u64, self.observer.sent as u64);
        let (id, least) = (BatchId { client, seq }, self.observer.answered_writes);
        self.observer.reads.insert(id, least);
        let batch = Batch {
            id,
            oldest_open: seq + 1,
            commands: Packed::from_iter([READ]),
        };
        self.shared.submit(at, batch);
    }

    fn send_batch(&mut self, at: ReplicaId, id: BatchId) {
        let (Some(command), Some(oldest)) =
            (self.observer.waiting.get(&id), self.waiting(at).next())
        else {
            return;
        };
        let batch = Batch {
            id,
            oldest_open: oldest.seq,
            commands: Packed::from_iter([command]),
        };
        self.shared.submit(at, batch);
    }

    fn waiting(&self, at: ReplicaId) -> impl Iterator<Item = BatchId> {
        let all = self.observer.waiting.keys().copied();
        all.filter(move |id| id.client == at as u64)
    }

    /// Moves one clock on in a single step.
    pub fn wait(&mut self, at: ReplicaId, time: Duration) {
        self.replicas[at].skew += time;
        self.flush(at);
    }

    /// Moves all clocks on together, and delivers a link's messages in groups, as a busy replica
    /// gets them. False if messages never cease.
    pub fn run(&mut self, mut left: Duration, max_rounds: usize) -> bool {
        let links = self.links();
        while self.settle(&links, max_rounds) {
            if left.is_zero() {
                return true;
            }
            let sleeps = self.ids().filter_map(|id| self.until_deadline(id));
            let step = sleeps.fold(left, Duration::min);
            self.ids().for_each(|id| self.wait(id, step));
            left -= step;
        }
        false
    }

    pub fn isolate(&mut self, at: ReplicaId) {
        let own = |link: &Link| link.0 == at || link.1 == at;
        (self.links().into_iter().filter(own)).for_each(|link| self.network.cut(link));
    }

    pub fn heal_all(&mut self) {
        let links = self.links();
        self.heal(&links);
    }

    /// Starts a replica from what it stored. Its client sends its unanswered batches again.
    pub fn restart(&mut self, at: ReplicaId) {
        self.shared.restart(at);
        for id in Vec::from_iter(self.waiting(at)) {
            self.send_batch(at, id);
        }
    }

    fn running(&self) -> impl Iterator<Item = ReplicaId> {
        (self.ids()).filter(|at| self.replicas[*at].protocol.is_some())
    }

    /// Whether a replica reported a fork, or two applied different commands at the same place: in
    /// the log, or among the writes to a key if the protocol orders only those.
    pub fn has_forked(&self) -> bool {
        let mut streams: BTreeMap<&[u8], Vec<Vec<&str>>> = BTreeMap::new();
        for at in self.running() {
            for command in &self.replicas[at].executor.machine().0 {
                let key = match self.observer.spec.order {
                    Order::Total => &[],
                    Order::ByKey => access(command.as_bytes()).key,
                };
                let empty = || vec![Vec::new(); self.replicas.len()];
                streams.entry(key).or_insert_with(empty)[at].push(command);
            }
        }
        let agree = |mut journals: Vec<Vec<&str>>| {
            journals.sort_by_key(Vec::len);
            journals.is_sorted_by(|shorter, longer| longer.starts_with(shorter))
        };
        self.observer.fork_reported || !streams.into_values().all(agree)
    }

    /// The batches that clients of running replicas still wait for.
    pub fn unanswered(&self) -> Vec<BatchId> {
        let writes = self.running().flat_map(|at| self.waiting(at));
        writes.chain(self.observer.reads.keys().copied()).collect()
    }
}
