//! Gives a protocol its clock, its links, its disk and its state machine.
//!
//! One task does it all, in turns. A turn takes every input that is ready, flushes the protocol
//! once, and writes once to each link. So batches grow with the load, and an idle replica adds no
//! wait. Only what blocks has a thread: the log, and a slow state machine.

mod execution;
mod links;
mod local_clients;
mod observer;

use std::future::poll_fn;
use std::path::PathBuf;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use racs_consensus::{Config, Effect, Event, Executor, Output, Protocol, Role, Spec, StateFiles};
use racs_faults::Clock;
use racs_process::Alarm;
use racs_storage::{Limits, Ready, StartError, States, Storage};
use racs_wire::Endpoint;
use tokio::task::{coop, yield_now};

use self::execution::Execution;
pub use self::execution::Machine;
pub use self::links::Links;
use self::local_clients::LocalClients;
pub use self::observer::{Notice, Observer, Request};
use crate::Error;
use crate::control::Reading;
use crate::handle::HandleReceiver;
use crate::storage::{Folder, Writer, explain};

/// What a runtime is made of.
pub struct Parts {
    pub spec: &'static Spec,
    pub config: Config,
    pub storage: Storage,
    pub folder: Option<Arc<Folder>>,
    /// Where the files are, for errors.
    pub path: PathBuf,
    pub endpoint: Arc<Endpoint>,
    pub limits: Limits,
    pub machine: Machine,
    pub blocking: bool,
    pub links: Links,
    pub handles: HandleReceiver,
}

pub struct Runtime {
    spec: &'static Spec,
    protocol: Box<dyn Protocol>,
    started_at: Instant,
    /// Only the protocol goes by it.
    clock: Clock,
    alarm: Alarm,
    links: Links,
    local_clients: LocalClients,
    endpoint: Arc<Endpoint>,
    writer: Option<Writer>,
    states: Arc<States>,
    path: PathBuf,
    limits: Limits,
    execution: Execution,
    observer: Option<Observer>,
    /// What the protocol wants done.
    out: Output,
    /// The messages and tasks that wait for no sync.
    ready: Ready,
    effects: Vec<Effect>,
    /// Whether this turn left work that nothing will wake the task for.
    unfinished: bool,
}

impl Runtime {
    pub fn new(mut parts: Parts, observer: Option<Observer>) -> Result<Self, Error> {
        let (mut out, start) = (Output::default(), Duration::ZERO);
        let (mut executor, path) = (Executor::new(parts.machine, &parts.config), parts.path);
        let started =
            (parts.storage).start(parts.spec, parts.config, &mut executor, start, &mut out);
        let started = started.map_err(|error| match error {
            StartError::Disk(error) => explain(&path, error).into(),
            StartError::Unreadable(error) => Error::Unreadable(error),
            StartError::Machine(error) => Error::Machine(error),
        })?;
        let mut protocol = started.protocol;
        if started.was_torn {
            log::warn!("{}: an unfinished write was cut off", path.display());
        }
        if protocol.is_rejoining() {
            log::info!("rejoining: it takes no part until its peers have repaired it");
        }
        let log = parts.folder.zip(started.log);
        let writer = log.map(|(folder, (core, log))| Writer::new(folder, core, log));
        protocol.flush(start, &mut out);
        let started_at = Instant::now();
        parts.links.started_at = Some(started_at);
        Ok(Self {
            spec: parts.spec,
            protocol,
            started_at,
            clock: Clock::default(),
            alarm: Alarm::new()?,
            links: parts.links,
            local_clients: LocalClients::new(parts.handles),
            endpoint: parts.endpoint,
            writer: writer.transpose()?,
            states: started.states,
            path,
            limits: parts.limits,
            execution: Execution::new(executor, parts.blocking)?,
            observer,
            out,
            ready: Ready::default(),
            effects: Vec::new(),
            unfinished: false,
        })
    }

    pub async fn run(mut self) -> Error {
        loop {
            // A turn has bounds of its own. Tokio's would end it before its writes.
            if let Err(error) = coop::unconstrained(poll_fn(|cx| self.turn(cx))).await {
                return match error {
                    // A restore also fails if its file cannot be read.
                    Error::Machine(_) => self.check_files().err().unwrap_or(error),
                    error => error,
                };
            }
            yield_now().await;
        }
    }

    /// Is ready if the next turn should follow at once.
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.unfinished = false;
        let now = self.started_at.elapsed();
        self.links.adopt(cx)?;
        self.serve_observer(cx, now);
        if let Some(writer) = &mut self.writer {
            writer.release(cx, &mut self.ready)?;
        }
        self.execution.collect(cx, &mut self.effects)?;
        self.take_effects(now);
        let now = self.clock.read(now);
        let peers_wait = self.read_peers(cx, now);
        let clients_wait = self.read_clients(cx, now);
        self.protocol.flush(now, &mut self.out);
        self.check_for_fork()?;
        self.persist();

        // Peers first, so that they work while this replica applies.
        let now = self.started_at.elapsed();
        let counts = self.observer.is_some() && self.protocol.traffic().is_none();
        for (peer, message) in self.ready.messages.drain(..) {
            let kind = counts.then(|| self.spec.message_type(&message));
            self.links.send(now, peer, message, kind)?;
        }
        self.links.transmit_to_peers(cx, now);
        let tasks = &mut self.ready.tasks;
        let has_room = || self.states.room().is_some();
        let next_piece = self.execution.run(tasks, &mut self.effects, has_room)?;
        self.check_files()?;
        let now = self.started_at.elapsed();
        self.take_effects(now);
        self.writer.iter_mut().for_each(Writer::start_write);
        self.links.transmit_to_clients(cx, now);
        self.report(now);

        self.unfinished |= !self.links.newly_up.is_empty()
            || (peers_wait && self.admits_peers())
            || (clients_wait && self.admits_clients());
        let next_piece = next_piece.map(|due| due - self.started_at);
        let timer = self.protocol.deadline().map(|due| self.clock.reaches(due));
        let deadlines = [timer, self.links.next_due(), next_piece];
        match deadlines.into_iter().flatten().min() {
            _ if self.unfinished => Poll::Ready(Ok(())),
            Some(due) => self
                .alarm
                .poll_until(cx, self.started_at + due)
                .map_err(Error::Io),
            None => Poll::Pending,
        }
    }

    fn backlog(&self) -> usize {
        self.execution.backlog()
            + self
                .writer
                .as_ref()
                .map_or(0, |writer| writer.core.backlog())
    }

    fn check_files(&self) -> Result<(), Error> {
        Ok(self.states.check().map_err(|e| explain(&self.path, e))?)
    }

    fn check_for_fork(&self) -> Result<(), Error> {
        let fork = self
            .out
            .events
            .iter()
            .find(|event| event.name == Event::FORK);
        let outlasts = self.observer.as_ref().is_some_and(|o| o.judges_forks);
        match fork.filter(|_| !outlasts) {
            Some(fork) => Err(Error::Fork(fork.detail.clone())),
            None => Ok(()),
        }
    }

    fn admits_clients(&self) -> bool {
        self.protocol.accepting() && self.limits.admits_clients(self.backlog())
    }

    fn admits_peers(&self) -> bool {
        self.limits.admits_peers(self.backlog()) && !self.states.is_far_behind()
    }

    /// Returns whether they were left waiting.
    fn read_peers(&mut self, cx: &mut Context<'_>, now: Duration) -> bool {
        while let Some(peer) = self.links.newly_up.pop() {
            self.protocol.link_up(now, peer, &mut self.out);
        }
        if !self.admits_peers() {
            return true;
        }
        let receive = |from, frame: &[u8]| self.protocol.receive(now, from, frame, &mut self.out);
        self.unfinished |= self.links.read_peers(cx, receive);
        false
    }

    /// Takes batches from all clients in turn. Returns whether they were left waiting.
    fn read_clients(&mut self, cx: &mut Context<'_>, now: Duration) -> bool {
        const ROUNDS: usize = 256;
        let (mut remote, mut local) = (true, true);
        for _ in 0..ROUNDS {
            if !self.admits_clients() {
                return true;
            }
            let batches = [
                remote.then(|| self.links.next_batch(cx)).flatten(),
                local.then(|| self.local_clients.next_batch(cx)).flatten(),
            ];
            (remote, local) = (batches[0].is_some(), batches[1].is_some());
            if !remote && !local {
                return false;
            }
            for batch in batches.into_iter().flatten() {
                self.protocol.submit(now, batch, &mut self.out);
            }
        }
        self.unfinished = true;
        false
    }

    /// The only way from `out` to `ready`.
    fn persist(&mut self) {
        let (out, ready) = (&mut self.out, &mut self.ready);
        match &mut self.writer {
            Some(writer) => {
                (writer.core).persist(out, ready, |out| self.protocol.checkpoint(out));
                writer.start_write();
            }
            None => ready.take_from(out),
        }
    }

    fn take_effects(&mut self, now: Duration) {
        for effect in self.effects.drain(..) {
            match effect {
                Effect::Reply(reply) if self.local_clients.owns(reply.id) => {
                    self.local_clients.answer(reply)
                }
                Effect::Reply(reply) => self.links.reply(now, reply),
                Effect::Snapshot(state) => {
                    self.protocol
                        .snapshot_taken(self.clock.read(now), state, &mut self.out);
                    self.unfinished = true;
                }
                Effect::Checkpoint(checkpoint) => {
                    if let Some(writer) = &mut self.writer {
                        writer.core.finish_checkpoint(checkpoint);
                    }
                }
            }
        }
    }

    fn serve_observer(&mut self, cx: &mut Context<'_>, now: Duration) {
        while let Some(observer) = &mut self.observer
            && let Poll::Ready(Some(request)) = observer.requests.poll_recv(cx)
        {
            match request {
                Request::Rules(rules) => self.links.egress.set_rules(rules),
                Request::Digests(answer) => self.execution.ask_for_digests(answer),
                Request::Conditions(conditions) => {
                    self.clock.set_speed(now, conditions.clock_speed);
                    (self.writer.iter())
                        .for_each(|writer| writer.delay_syncs(conditions.sync_delay));
                }
                Request::Reading(answer) => {
                    drop(answer.send((self.read(), std::mem::take(&mut self.out.counters))))
                }
            }
        }
    }

    fn read(&mut self) -> Reading {
        let (mut reading, status) = (Reading::default(), self.protocol.status());
        let sample = &mut reading.sample;
        sample.sent_bytes = std::mem::take(&mut self.links.sent_bytes);
        (sample.queued_bytes, sample.committed) =
            (self.links.queued_bytes() as u64, status.committed);
        sample.sync_ms = self.writer.as_mut().and_then(Writer::take_sync_ms);
        sample.leads = (status.role == Role::Leader).then_some(status.view);
        sample.contended_share = self.out.contended_share();
        let listed = self.protocol.traffic().into_iter();
        let sent = self
            .links
            .traffic
            .drain()
            .chain(listed.flat_map(|own| own.drain()));
        (reading.sent).extend(sent.map(|(kind, count, bytes)| (kind.to_string(), count, bytes)));
        reading
    }

    fn report(&mut self, now: Duration) {
        let status = self.protocol.status();
        self.endpoint.set_rejoining(self.protocol.is_rejoining());
        self.local_clients
            .handles
            .publish(status, self.links.connected_peers());
        let events = self.out.events.drain(..);
        match &mut self.observer {
            Some(observer) => observer.note(self.started_at + now, status, events),
            None => events.for_each(|event| log::info!("{}: {}", event.name, event.detail)),
        }
    }
}
