//! A cluster in which nothing happens unless the test says so. Each replica has its own clock.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::time::Duration;

use bytes::Bytes;
use racs_consensus::codec::{decode, encode};
use racs_consensus::{
    Batch, BatchId, Config, Effect, Event, Executor, Output, Packed, Packer, Protocol, ReplicaId,
    Spec, StateMachine, Stored,
};

/// A sender and a receiver.
pub type Link = (ReplicaId, ReplicaId);

/// Remembers the commands in the order of their application.
#[derive(Default)]
pub struct Journal(pub Vec<String>);

impl StateMachine for Journal {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter() {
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

pub struct Process {
    pub protocol: Box<dyn Protocol>,
    pub executor: Executor<Journal>,
}

pub struct Replica {
    config: Config,
    pub now: Duration,
    pub stored: Stored,
    /// `None` while it is down.
    pub process: Option<Process>,
    submitted: u64,
    /// What its client still waits for.
    pub unanswered: BTreeSet<BatchId>,
}

pub struct Cluster {
    spec: &'static Spec,
    pub replicas: Vec<Replica>,
    pub queues: BTreeMap<Link, VecDeque<Bytes>>,
    cut: BTreeSet<Link>,
    pub sent: usize,
    /// What happened, a line at a time.
    pub transcript: Vec<String>,
    /// What went wrong, such as input that a replica refused.
    pub complaints: Vec<String>,
    fork_reported: bool,
}

impl Cluster {
    /// Starts durable replicas that are configured like `template`.
    pub fn new(spec: &'static Spec, template: &Config) -> Self {
        let replica = |id| Replica {
            config: Config {
                id,
                seed: template.seed + id as u64,
                durable: true,
                ..template.clone()
            },
            now: Duration::ZERO,
            stored: Stored::default(),
            process: None,
            submitted: 0,
            unanswered: BTreeSet::new(),
        };
        let mut cluster = Self {
            spec,
            replicas: (0..template.replicas).map(replica).collect(),
            queues: BTreeMap::new(),
            cut: BTreeSet::new(),
            sent: 0,
            transcript: Vec::new(),
            complaints: Vec::new(),
            fork_reported: false,
        };
        // What a replica sends before its links are up is lost.
        cluster.cut.extend(cluster.links());
        cluster.ids().for_each(|id| cluster.restart(id));
        cluster.transcript.retain(|line| !line.contains("-x"));
        cluster.heal();
        cluster
    }

    pub fn ids(&self) -> std::ops::Range<ReplicaId> {
        0..self.replicas.len()
    }

    pub fn links(&self) -> Vec<Link> {
        let pairs = self
            .ids()
            .flat_map(|from| self.ids().map(move |to| (from, to)));
        pairs.filter(|(from, to)| from != to).collect()
    }

    /// Gives a replica a new batch from its client. The one command is the batch's name.
    pub fn submit(&mut self, at: ReplicaId) {
        let replica = &mut self.replicas[at];
        if replica.process.is_some() {
            replica.submitted += 1;
            let (client, seq) = (at as u64, replica.submitted);
            replica.unanswered.insert(BatchId { client, seq });
            self.send_batch(at, BatchId { client, seq });
        }
    }

    fn send_batch(&mut self, at: ReplicaId, id: BatchId) {
        let oldest = self.replicas[at].unanswered.first();
        let batch = Batch {
            id,
            oldest_open: oldest.map_or(id.seq, |oldest| oldest.seq),
            commands: Packed::from_iter([format!("{id:?}")]),
        };
        self.step(at, |protocol, now, out| protocol.submit(now, batch, out));
    }

    /// Delivers at most `count` of a link's waiting messages, and then flushes the receiver.
    pub fn deliver(&mut self, (from, to): Link, count: usize) {
        let queue = self.queues.entry((from, to)).or_default();
        let messages: Vec<Bytes> = queue.drain(..count.min(queue.len())).collect();
        if messages.is_empty() {
            return;
        }
        let mut errors = Vec::new();
        self.step(to, |protocol, now, out| {
            let results = messages.iter().map(|m| protocol.receive(now, from, m, out));
            errors.extend(results.filter_map(Result::err));
        });
        for error in errors {
            self.complain(to, &error.to_string());
        }
    }

    /// Delivers on these links until they are all empty, and says whether they became so.
    pub fn settle(&mut self, links: &[Link], max_rounds: usize) -> bool {
        let busy = |cluster: &Self, link| cluster.queues.get(link).is_some_and(|q| !q.is_empty());
        for _ in 0..max_rounds {
            if !links.iter().any(|link| busy(self, link)) {
                return true;
            }
            links.iter().for_each(|l| self.deliver(*l, usize::MAX));
        }
        false
    }

    /// How long a replica would sleep.
    pub fn until_deadline(&self, id: ReplicaId) -> Option<Duration> {
        let replica = &self.replicas[id];
        Some(replica.process.as_ref()?.protocol.deadline()? - replica.now)
    }

    /// Moves one clock on in a single step.
    pub fn wait(&mut self, id: ReplicaId, time: Duration) {
        self.replicas[id].now += time;
        self.step(id, |_, _, _| ());
    }

    /// Moves all clocks on together, over links with no delay. False if messages never cease.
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

    /// Loses what is on a link, and all that is sent on it until it is healed.
    pub fn cut(&mut self, link: Link) {
        self.cut.insert(link);
        self.queues.remove(&link);
    }

    pub fn heal(&mut self) {
        for link in std::mem::take(&mut self.cut) {
            self.link_up(link);
        }
    }

    pub fn heal_link(&mut self, link: Link) {
        if self.cut.remove(&link) {
            self.link_up(link);
        }
    }

    fn link_up(&mut self, (from, to): Link) {
        if self.carries((from, to)) {
            self.step(from, |protocol, now, out| protocol.link_up(now, to, out));
        }
    }

    fn carries(&self, link: Link) -> bool {
        !self.cut.contains(&link) && self.replicas[link.1].process.is_some()
    }

    pub fn crash(&mut self, id: ReplicaId) {
        self.replicas[id].process = None;
        self.queues.retain(|(from, to), _| *from != id && *to != id);
    }

    /// Starts a replica from what it stored. Its client sends its unanswered batches again.
    pub fn restart(&mut self, id: ReplicaId) {
        self.crash(id);
        let (replica, mut out) = (&mut self.replicas[id], Output::default());
        let (config, stored) = (replica.config.clone(), replica.stored.clone());
        let executor = Executor::new(Journal::default(), &config);
        match self.spec.start(config, stored, replica.now, &mut out) {
            Ok(protocol) => replica.process = Some(Process { protocol, executor }),
            Err(error) => return self.complain(id, &error.to_string()),
        }
        self.step(id, |_, _, first| *first = out);
        for link in self.links() {
            if link.0 == id || link.1 == id {
                self.link_up(link);
            }
        }
        for batch in self.replicas[id].unanswered.clone() {
            self.send_batch(id, batch);
        }
    }

    /// Replaces a replica's records with a checkpoint.
    pub fn checkpoint(&mut self, id: ReplicaId) {
        if let Some(process) = &mut self.replicas[id].process {
            let mut out = Output::default();
            process.protocol.checkpoint(&mut out);
            self.carry_out(id, out);
        }
    }

    fn step(
        &mut self,
        id: ReplicaId,
        input: impl FnOnce(&mut dyn Protocol, Duration, &mut Output),
    ) {
        let Replica { now, process, .. } = &mut self.replicas[id];
        let Some(Process { protocol, .. }) = process else {
            return;
        };
        let mut out = Output::default();
        input(&mut **protocol, *now, &mut out);
        protocol.flush(*now, &mut out);
        let sleeps = protocol.deadline().is_none_or(|deadline| deadline > *now);
        assert!(sleeps, "replica {id} would spin on a deadline in the past");
        self.carry_out(id, out);
    }

    fn carry_out(&mut self, id: ReplicaId, out: Output) {
        self.replicas[id].stored.records.extend(out.records);
        for Event { name, detail, .. } in out.events {
            self.fork_reported |= name == Event::FORK;
            self.transcript.push(format!("{id} {name}: {detail}"));
        }
        for broadcast in out.messages.chunk_by(|a, b| a.1 == b.1) {
            self.send(id, broadcast);
        }
        let Some(process) = &mut self.replicas[id].process else {
            return;
        };
        let mut effects = Vec::new();
        let mut tasks = out.tasks.into_iter();
        match tasks.try_for_each(|task| process.executor.run(task, &mut effects)) {
            Ok(()) => effects.into_iter().for_each(|e| self.take_effect(id, e)),
            Err(error) => {
                self.complain(id, &error.to_string());
                self.crash(id);
            }
        }
    }

    fn send(&mut self, from: ReplicaId, broadcast: &[(ReplicaId, Bytes)]) {
        let (mut reached, mut missed) = (Vec::new(), Vec::new());
        for (to, message) in broadcast {
            assert_ne!(from, *to, "a replica sends to itself");
            self.sent += 1;
            if self.carries((from, *to)) {
                let queue = self.queues.entry((from, *to)).or_default();
                queue.push_back(message.clone());
                reached.push(to.to_string());
            } else {
                missed.push(to.to_string());
            }
        }
        let mut line = from.to_string();
        for (arrow, receivers) in [("->", reached), ("-x", missed)] {
            if !receivers.is_empty() {
                line += &format!(" {arrow} {}", receivers.join(","));
            }
        }
        let words = self.spec.describe(&broadcast[0].1);
        self.transcript.push(format!("{line}: {words}"));
    }

    fn take_effect(&mut self, id: ReplicaId, effect: Effect) {
        match effect {
            Effect::Reply(reply) => {
                self.replicas[id].unanswered.remove(&reply.id);
                self.transcript.push(format!("{id} answers {:?}", reply.id));
            }
            Effect::Snapshot(state) => {
                self.step(id, |protocol, now, out| {
                    protocol.snapshot_taken(now, state, out)
                });
            }
            Effect::Checkpoint(bytes) => {
                let (checkpoint, records) = (Some(bytes), Vec::new());
                self.replicas[id].stored = Stored {
                    checkpoint,
                    records,
                };
            }
        }
    }

    fn complain(&mut self, id: ReplicaId, complaint: &str) {
        let line = format!("{id} complains of {complaint}");
        self.transcript.push(line.clone());
        self.complaints.push(line);
    }

    /// Whether a replica reported a fork, or two applied different commands at the same place.
    pub fn has_forked(&self) -> bool {
        let processes = self.replicas.iter().filter_map(|r| r.process.as_ref());
        let mut journals: Vec<_> = processes.map(|p| &p.executor.machine().0).collect();
        journals.sort_by_key(|journal| journal.len());
        self.fork_reported || !journals.is_sorted_by(|shorter, longer| longer.starts_with(shorter))
    }

    /// The batches that clients of running replicas still wait for.
    pub fn unanswered(&self) -> Vec<BatchId> {
        let running = self.replicas.iter().filter(|r| r.process.is_some());
        running.flat_map(|r| r.unanswered.iter().copied()).collect()
    }
}
