//! One turn of a replica, in the same order as the real one's.

use std::time::Duration;

use racs_client::READS_APART;
use racs_consensus::{
    Effect, MAX_MESSAGE_BYTES, MessageType, Reply, StateFiles, Task, Traffic, codec,
};
use racs_network::{FRAME_HEADER, Frame, LinkQueue, Node};
use racs_storage::DiskError;

use crate::disk::Disk;
use crate::links::BATCH_HEADER;
use crate::replica::{Environment, Process};

/// What one turn reads from one link at most, so that a flood cannot keep it from its output.
const MAX_BYTES_PER_TURN: usize = 1 << 20;
/// The time between two pieces of a snapshot, which makes about 1 GB a second.
const PIECE_TIME: Duration = Duration::from_micros(250);

pub(crate) struct Turn<'a> {
    pub id: usize,
    pub now: Duration,
    /// What the protocol is told the time is.
    pub clock: Duration,
    pub process: &'a mut Process,
    pub traffic: &'a mut Traffic,
    pub disk: Option<&'a mut Disk>,
    pub env: &'a mut Environment,
}

impl Turn<'_> {
    /// Returns when the next turn is due.
    pub fn take(&mut self) -> Result<Duration, String> {
        self.read_peers()?;
        self.read_clients();
        let process = &mut *self.process;
        process.protocol.flush(self.clock, &mut process.out);
        let deadline = process.protocol.deadline();
        if deadline.is_some_and(|due| due <= self.clock) {
            return Err("would spin: its deadline is not after its flush".into());
        }
        let deadline = deadline.map_or(Duration::MAX, |due| process.clock.reaches(due));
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
                && let Some(Frame {
                    bytes,
                    content: (place, content),
                }) = queue.receive(now)
            {
                links.tape.received(now, place);
                links.delivered_bytes[from] += (FRAME_HEADER + bytes) as u64;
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
            for Frame {
                bytes,
                content: (place, content),
            } in client_links.filter_map(|link| link.requests.receive(now))
            {
                links.tape.received(now, place);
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
        let Environment {
            links, cpu, spec, ..
        } = self.env;
        let counts_itself = self.process.protocol.traffic().is_some();
        for (to, message) in self.process.ready.messages.drain(..) {
            if to == self.id || message.len() > MAX_MESSAGE_BYTES {
                return Err(format!("cannot send {} bytes to {to}", message.len()));
            }
            let sent = self.process.busy_until + cpu.frame(message.len());
            let counted = (!counts_itself).then(|| (spec.message_type(&message), message.len()));
            if links.send_to_peer(sent, (self.id, to), message, spec) {
                self.process.busy_until = sent;
                counted
                    .into_iter()
                    .for_each(|(kind, bytes)| self.traffic.add_frame(kind, bytes));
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
        let client = (content.id.client & !READS_APART) as usize % links.client_links.len();
        if links.client_links[client].replica == Some(self.id) {
            let places = content.part.as_ref().map_or(0, Vec::len) * weight.factor;
            let bytes = BATCH_HEADER + places + weight.result_bytes(&content.results);
            self.process.busy_until += cpu.frame(bytes);
            self.traffic.add_frame(MessageType::REPLY, bytes);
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
