//! One replica's process. It works in turns, in the same order as the real one.

use std::sync::Arc;
use std::time::Duration;

use racs_consensus::{
    Config, Effect, Event, Executor, MAX_MESSAGE_BYTES, Output, Protocol, Reply, Spec, StateFiles,
    StateMachine, Status, Task, codec,
};
use racs_network::{Frame, LinkQueue, Node};
use racs_results::{DigestPoint, ReplicaMeasurement};
use racs_storage::{DiskError, Limits, MemoryDisk, Ready, StartError, States, Storage};

use crate::disk::Disk;
use crate::links::{BATCH_HEADER, Links};
use crate::trace::Trace;
use crate::weight::Weight;

/// What one turn reads from one link at most, so that a flood cannot keep it from its output.
const MAX_BYTES_PER_TURN: usize = 1 << 20;
/// The time between two pieces of a snapshot, which makes about 1 GB a second.
const PIECE_TIME: Duration = Duration::from_micros(250);

/// What a replica's work costs on its one core.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cpu {
    /// For each message that it sends or receives.
    pub message: Duration,
    /// For each 1,000 bytes that it sends or receives.
    pub kilobyte: Duration,
    /// For each command that it applies.
    pub command: Duration,
}

impl Cpu {
    #[inline]
    fn frame(&self, bytes: usize) -> Duration {
        self.message + Duration::from_nanos(self.kilobyte.as_nanos() as u64 * bytes as u64 / 1000)
    }
}

/// A node did what no sound one does, so the simulation cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Halt(pub(crate) String);

/// What a turn needs from outside its replica.
pub(crate) struct Environment {
    pub spec: &'static Spec,
    pub cpu: Cpu,
    pub weight: Weight,
    pub links: Links,
    pub trace: Trace,
}

/// All that outlives a crash, and the process if there is one.
pub(crate) struct Replica {
    pub config: Config,
    pub disk: Option<Disk>,
    pub process: Option<Process>,
    /// Its event times count from the start of the simulation.
    pub seen: ReplicaMeasurement,
    pub cpu_used: Duration,
}

pub(crate) struct Process {
    protocol: Box<dyn Protocol>,
    executor: Executor<Box<dyn StateMachine>>,
    states: Arc<States>,
    out: Output,
    ready: Ready,
    effects: Vec<Effect>,
    pub paused: bool,
    /// How far its clock is ahead.
    pub skew: Duration,
    /// The end of its last turn, or how far the current one has got.
    pub busy_until: Duration,
}

impl Replica {
    /// A replica whose disk was damaged rejoins, or stays down if its protocol cannot.
    pub fn start(
        &mut self,
        now: Duration,
        env: &mut Environment,
        machine: impl Fn() -> Box<dyn StateMachine>,
    ) -> Result<(), Halt> {
        let mut started = self.recover(now, env, machine());
        if let Err(StartError::Disk(damage @ DiskError::Damaged { .. })) = &started
            && let Some(disk) = self.disk.as_mut().filter(|disk| disk.is_suspect)
        {
            let id = self.config.id;
            env.trace.note(now, || format!("{id} stops: {damage}"));
            if !env.spec.can_rejoin() {
                return Ok(());
            }
            disk.replace();
            self.count("damage_found");
            started = self.recover(now, env, machine());
        }
        started.map_err(|error| self.halt(format!("cannot read its disk: {error}")))
    }

    fn recover(
        &mut self,
        now: Duration,
        env: &Environment,
        machine: Box<dyn StateMachine>,
    ) -> Result<(), StartError> {
        let storage = match &self.disk {
            Some(disk) => {
                disk.files.fail_after(None);
                Storage::open(disk.files.clone(), disk.model.limits, true)
            }
            None => Storage::open(Arc::new(MemoryDisk::default()), Limits::default(), false),
        };
        let (mut out, mut executor) = (Output::default(), Executor::new(machine, &self.config));
        let started =
            storage?.start(env.spec, self.config.clone(), &mut executor, now, &mut out)?;
        let mut protocol = started.protocol;
        if let Some(disk) = &mut self.disk {
            disk.attach(started.log, protocol.is_rejoining());
        }
        if started.was_torn {
            self.count("torn_write");
        }
        protocol.flush(now, &mut out);
        let replay_time = env
            .cpu
            .command
            .mul_f64((started.commands * env.weight.factor) as f64);
        self.cpu_used += replay_time;
        self.process = Some(Process {
            protocol,
            executor,
            states: started.states,
            out,
            ready: Ready::default(),
            effects: Vec::new(),
            paused: false,
            skew: Duration::ZERO,
            busy_until: now + replay_time,
        });
        Ok(())
    }

    pub fn count(&mut self, path: &str) {
        *self.seen.counters.entry(path.into()).or_default() += 1;
    }

    /// Ends the process, and keeps what it measured.
    pub fn stop(&mut self) {
        let Some(process) = self.process.take() else {
            return;
        };
        for (name, count) in process.out.counters {
            *self.seen.counters.entry(name.into()).or_default() += count;
        }
        let points = process.executor.digests().into_iter();
        self.seen.digests.extend(points.map(|point| DigestPoint {
            stream: point.stream,
            position: point.position,
            digest: point.digest,
        }));
    }

    pub fn status(&self) -> Option<Status> {
        (self.process.as_ref()).map(|process| process.protocol.status())
    }

    pub fn is_rejoining(&self) -> bool {
        (self.process.as_ref()).is_some_and(|process| process.protocol.is_rejoining())
    }

    /// Takes a turn if it is running and free, and sets its next alarm.
    pub fn turn(&mut self, now: Duration, env: &mut Environment) -> Result<(), Halt> {
        let id = self.config.id;
        let node = Node::Replica(id);
        let Some(process) = self.process.as_mut().filter(|process| !process.paused) else {
            env.links.set_alarm(node, Duration::MAX);
            return Ok(());
        };
        if process.busy_until > now {
            env.links.set_alarm(node, process.busy_until);
            return Ok(());
        }
        process.busy_until = now;
        let mut turn = Turn {
            id,
            now,
            clock: now + process.skew,
            process,
            disk: self.disk.as_mut(),
            env,
        };
        let outcome = turn.take();
        self.cpu_used += process.busy_until - now;
        for Event { name, detail, view } in process.out.events.drain(..) {
            env.trace.note(now, || format!("{id} ! {name}: {detail}"));
            self.seen.events.push(racs_results::Event {
                time_ns: now.as_nanos() as i64,
                event: name.into(),
                detail,
                view,
            });
        }
        let next = outcome.map_err(|problem| self.halt(problem))?;
        env.links.set_alarm(node, next);
        Ok(())
    }

    fn halt(&self, problem: String) -> Halt {
        Halt(format!("replica {} {problem}", self.config.id))
    }
}

struct Turn<'a> {
    id: usize,
    now: Duration,
    /// What the protocol is told the time is.
    clock: Duration,
    process: &'a mut Process,
    disk: Option<&'a mut Disk>,
    env: &'a mut Environment,
}

impl Turn<'_> {
    /// Returns when the next turn is due.
    fn take(&mut self) -> Result<Duration, String> {
        self.read_peers()?;
        self.read_clients();
        let process = &mut *self.process;
        process.protocol.flush(self.clock, &mut process.out);
        let deadline = process.protocol.deadline();
        if deadline.is_some_and(|due| due <= self.clock) {
            return Err("would spin: its deadline is not after its flush".into());
        }
        let deadline = deadline.map_or(Duration::MAX, |due| due - process.skew);
        (self.persist()).map_err(|error| format!("cannot use its disk: {error}"))?;
        self.send()?;
        let unfinished = self.execute()?;
        let Process {
            executor, states, ..
        } = &self.process;
        let has_next_piece = executor.is_streaming() && states.room().is_some();
        let next = match unfinished {
            true => self.now,
            false if has_next_piece => (self.now + PIECE_TIME).min(deadline).min(self.next_input()),
            false => deadline.min(self.next_input()),
        };
        Ok(next.max(self.process.busy_until))
    }

    fn admits_peers(&self) -> bool {
        let has_room = |disk: &&mut Disk| disk.model.limits.admits_peers(disk.backlog());
        self.disk.as_ref().is_none_or(has_room) && !self.process.states.is_far_behind()
    }

    fn disk_admits_clients(&self) -> bool {
        (self.disk.as_ref()).is_none_or(|disk| disk.model.limits.admits_clients(disk.backlog()))
    }

    fn read_peers(&mut self) -> Result<(), String> {
        let admitted = self.admits_peers();
        let (id, now, process) = (self.id, self.now, &mut *self.process);
        let Environment { links, trace, .. } = self.env;
        for peer in links.newly_up[id].drain(..) {
            trace.note(now, || format!("{id} has a link to {peer}"));
            process.protocol.link_up(self.clock, peer, &mut process.out);
        }
        if !admitted {
            process.out.count("peers_held_back", 1);
            return Ok(());
        }
        for from in 0..links.inboxes.len() {
            let (queue, mut read) = (&mut links.inboxes[id][from], 0);
            while read < MAX_BYTES_PER_TURN
                && let Some(Frame { bytes, content }) = queue.receive(now)
            {
                read += bytes;
                process.busy_until += self.env.cpu.frame(bytes);
                let spec = self.env.spec;
                trace.note(now, || {
                    format!("{id} <- {from} {}", spec.describe(&content))
                });
                let Process { protocol, out, .. } = process;
                codec::sharing(&content, || {
                    protocol.receive(self.clock, from, &content, out)
                })
                .map_err(|error| format!("refused a message from replica {from}: {error}"))?;
            }
            if queue.take_drained() {
                links.announce(now, from, id);
            }
        }
        Ok(())
    }

    /// Takes a batch from each client in turn, so that none is starved when the backlog is full.
    fn read_clients(&mut self) {
        if !self.disk_admits_clients() {
            return self.process.out.count("clients_held_back", 1);
        }
        let (id, now, process) = (self.id, self.now, &mut *self.process);
        let Environment { links, trace, .. } = self.env;
        let mut read = 0;
        while read < MAX_BYTES_PER_TURN && process.protocol.accepting() {
            let before = read;
            let client_links = links
                .client_links
                .iter_mut()
                .filter(|l| l.replica == Some(id));
            for Frame { bytes, content } in
                client_links.filter_map(|link| link.requests.receive(now))
            {
                read += bytes;
                process.busy_until += self.env.cpu.frame(bytes);
                trace.note(now, || format!("{id} <- client {content:?}"));
                process
                    .protocol
                    .submit(self.clock, content, &mut process.out);
            }
            if read == before {
                return;
            }
        }
    }

    fn persist(&mut self) -> Result<(), DiskError> {
        let process = &mut *self.process;
        match self.disk.as_mut().and_then(|disk| disk.open.as_mut()) {
            Some((core, _)) => core.persist(&mut process.out, &mut process.ready, |out| {
                process.protocol.checkpoint(out)
            }),
            None => process.ready.take_from(&mut process.out),
        }
        let advance = |disk: &mut &mut Disk| disk.advance(process.busy_until, &mut process.ready);
        self.disk.as_mut().map_or(Ok(()), advance)?;
        process.states.check()
    }

    fn send(&mut self) -> Result<(), String> {
        let Environment { links, cpu, .. } = self.env;
        for (to, message) in self.process.ready.messages.drain(..) {
            if to == self.id || message.len() > MAX_MESSAGE_BYTES {
                return Err(format!("cannot send {} bytes to {to}", message.len()));
            }
            let sent = self.process.busy_until + cpu.frame(message.len());
            if links.send_to_peer(sent, self.id, to, message) {
                self.process.busy_until = sent;
            }
        }
        links.flush(self.process.busy_until, Node::Replica(self.id));
        Ok(())
    }

    /// Returns whether another turn must follow at once.
    fn execute(&mut self) -> Result<bool, String> {
        let (id, process) = (self.id, &mut *self.process);
        for task in process.ready.tasks.drain(..) {
            let commands = task.commands() * self.env.weight.factor;
            process.busy_until += self.env.cpu.command * commands as u32;
            (self.env.trace).note(self.now, || format!("{id} {}", describe(&task)));
            (process.executor.run(task, &mut process.effects))
                .map_err(|error| format!("cannot run a task: {error}"))?;
        }
        let mut unfinished = false;
        if process.executor.is_streaming() {
            let had_room = process.states.room().is_some();
            (process.executor.advance(&mut process.effects))
                .map_err(|error| format!("cannot write a snapshot: {error}"))?;
            // The next turn starts the sync that makes room again.
            let is_syncing = self
                .disk
                .as_ref()
                .is_some_and(|d| d.sync_end() < Duration::MAX);
            unfinished = process.states.room().is_none() && (had_room || !is_syncing);
        }
        let mut effects = std::mem::take(&mut process.effects);
        for effect in effects.drain(..) {
            match (effect, self.disk.as_mut().and_then(|d| d.open.as_mut())) {
                (Effect::Reply(reply), _) => self.answer(reply),
                (Effect::Snapshot(state), _) => {
                    let Process { protocol, out, .. } = self.process;
                    protocol.snapshot_taken(self.clock, state, out);
                    unfinished = true;
                }
                (Effect::Checkpoint(checkpoint), Some((core, _))) => {
                    core.finish_checkpoint(checkpoint);
                    // The next turn starts the write.
                    unfinished = true;
                }
                (Effect::Checkpoint(_), None) => return Err("has no disk for a checkpoint".into()),
            }
        }
        self.process.effects = effects;
        (self.env.links).flush(self.process.busy_until, Node::Replica(id));
        Ok(unfinished)
    }

    fn answer(&mut self, content: Reply) {
        let Environment {
            links, cpu, weight, ..
        } = self.env;
        let client = content.id.client as usize % links.client_links.len();
        if links.client_links[client].replica == Some(self.id) {
            let places = content.part.as_ref().map_or(0, Vec::len) * weight.factor;
            let bytes = BATCH_HEADER + places + weight.result_bytes(&content.results);
            self.process.busy_until += cpu.frame(bytes);
            let frame = Frame { bytes, content };
            links.send_reply(self.process.busy_until, self.id, client, frame);
        }
    }

    fn next_input(&self) -> Duration {
        let links = &self.env.links;
        let inboxes = self.admits_peers().then_some(&links.inboxes[self.id]);
        let peers = inboxes.into_iter().flatten().map(LinkQueue::next_arrival);
        let accepting = self.process.protocol.accepting() && self.disk_admits_clients();
        let client_links = links.client_links.iter();
        let clients = client_links.filter(|link| accepting && link.replica == Some(self.id));
        let sync = self.disk.as_ref().map_or(Duration::MAX, |d| d.sync_end());
        (peers.chain(clients.map(|link| link.requests.next_arrival()))).fold(sync, Duration::min)
    }
}

fn describe(task: &Task) -> String {
    match task {
        Task::Apply { batch, .. } => format!("applies {batch:?}"),
        Task::Replay(id) => format!("answers {id:?} again"),
        Task::Snapshot => "takes a snapshot".into(),
        Task::Restore(_) => "restores a snapshot".into(),
        Task::Checkpoint(_) => "writes a checkpoint".into(),
        Task::ApplyByKey { batch, part, .. } => match part {
            Some(places) => format!("applies {places:?} of {batch:?}"),
            None => format!("applies {batch:?}"),
        },
        Task::Answer(reply) => format!("answers {:?} before it is applied", reply.id),
    }
}
