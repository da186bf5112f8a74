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
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use racs_consensus::{Config, Effect, Output, Protocol, Spec, Stored};
use racs_process::Alarm;
use racs_storage::{Limits, Ready};
use tokio::task::{coop, yield_now};

use self::execution::Execution;
pub use self::execution::Machine;
pub use self::links::Links;
use self::local_clients::LocalClients;
pub use self::observer::{Notice, Observer, Request};
use crate::Error;
use crate::handle::HandleReceiver;
use crate::storage::Writer;

/// What a runtime is made of.
pub struct Parts {
    pub spec: &'static Spec,
    pub config: Config,
    pub stored: Stored,
    pub writer: Option<Writer>,
    pub limits: Limits,
    pub machine: Machine,
    pub blocking: bool,
    pub links: Links,
    pub handles: HandleReceiver,
}

pub struct Runtime {
    protocol: Box<dyn Protocol>,
    started_at: Instant,
    alarm: Alarm,
    links: Links,
    local_clients: LocalClients,
    writer: Option<Writer>,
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
        let execution = Execution::new(parts.machine, &parts.config, parts.blocking)?;
        let started = (parts.spec).start(parts.config, parts.stored, start, &mut out);
        let mut protocol = started.map_err(Error::Unreadable)?;
        protocol.flush(start, &mut out);
        let started_at = Instant::now();
        parts.links.started_at = Some(started_at);
        Ok(Self {
            protocol,
            started_at,
            alarm: Alarm::new()?,
            links: parts.links,
            local_clients: LocalClients::new(parts.handles),
            writer: parts.writer,
            limits: parts.limits,
            execution,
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
                return error;
            }
            yield_now().await;
        }
    }

    /// Is ready if the next turn should follow at once.
    fn turn(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.unfinished = false;
        let now = self.started_at.elapsed();
        self.links.adopt(cx)?;
        self.serve_observer(cx);
        if let Some(writer) = &mut self.writer {
            writer.release(cx, &mut self.ready)?;
        }
        self.execution.collect(cx, &mut self.effects)?;
        self.take_effects(now);
        let peers_wait = self.read_peers(cx, now);
        let clients_wait = self.read_clients(cx, now);
        self.protocol.flush(now, &mut self.out);
        self.persist();

        // Peers first, so that they work while this replica applies.
        let now = self.started_at.elapsed();
        for (peer, message) in self.ready.messages.drain(..) {
            self.links.send(now, peer, message)?;
        }
        self.links.transmit_to_peers(cx, now);
        let tasks = &mut self.ready.tasks;
        self.execution.run(tasks, &mut self.effects)?;
        let now = self.started_at.elapsed();
        self.take_effects(now);
        self.links.transmit_to_clients(cx, now);
        self.report(now);

        self.unfinished |= !self.links.newly_up.is_empty()
            || (peers_wait && self.admits_peers())
            || (clients_wait && self.admits_clients());
        let deadlines = [self.protocol.deadline(), self.links.next_due()];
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
        self.execution.backlog() + self.writer.as_ref().map_or(0, Writer::backlog)
    }

    fn admits_clients(&self) -> bool {
        self.protocol.accepting() && self.limits.admits_clients(self.backlog())
    }

    fn admits_peers(&self) -> bool {
        self.limits.admits_peers(self.backlog())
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
            Some(writer) => writer.persist(out, ready, |out| self.protocol.checkpoint(out)),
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
                    self.protocol.snapshot_taken(now, state, &mut self.out);
                    self.unfinished = true;
                }
                Effect::Checkpoint(checkpoint) => {
                    if let Some(writer) = &mut self.writer {
                        writer.finish_checkpoint(checkpoint);
                    }
                }
            }
        }
    }

    fn serve_observer(&mut self, cx: &mut Context<'_>) {
        while let Some(observer) = &mut self.observer
            && let Poll::Ready(Some(request)) = observer.requests.poll_recv(cx)
        {
            match request {
                Request::Rules(rules) => self.links.egress.set_rules(rules),
                Request::Digests(answer) => self.execution.ask_for_digests(answer),
                Request::Counters(answer) => {
                    drop(answer.send(std::mem::take(&mut self.out.counters)))
                }
            }
        }
    }

    fn report(&mut self, now: Duration) {
        let status = self.protocol.status();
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
