//! Carries what a replica needs to catch up: snapshots, and the answers to its fetches.
//!
//! Each is a *parcel*, which travels in chunks under a [`Window`]. So it takes only what other
//! messages leave of the link, and they pass between its chunks. While a parcel is on its way, a
//! request for another on the same [`Topic`] is dropped.

mod download;
mod hold;
mod message;
#[cfg(test)]
mod tests;
mod upload;
mod window;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use self::download::{Download, Received};
use self::hold::Hold;
use self::message::Chunk;
pub(crate) use self::message::Message;
use self::upload::{Parcel, Upload};
pub(crate) use self::window::{Departure, Window};
use crate::backoff::earliest;
use crate::codec::{decode, encode};
use crate::executor::Checkpoint;
use crate::rejoin::Horizon;
use crate::state_file::Reference;
use crate::{Backoff, Config, MAX_MESSAGE_BYTES, Malformed, Output, ReplicaId, StateFiles, Task};

/// Of the part of a snapshot that is not in a file.
const MAX_SNAPSHOT_BYTES: usize = 2 << 30;
/// How long either end waits for the other before it asks again.
const RETRY: Duration = Duration::from_secs(1);
/// A transfer is given up after so many questions with no answer.
const MAX_TRIES: u32 = 3;

/// What a parcel is about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Snapshot,
    Log,
    /// The SADL chain of this replica.
    Bundles(ReplicaId),
}

/// A parcel that has arrived whole.
pub(crate) enum Arrived {
    /// With what it has settled, for a replica that rejoins.
    Snapshot(Checkpoint, Horizon),
    /// A message of the protocol.
    Answer(Vec<u8>),
}

/// Both ends of all transfers, at one replica. Its owner sends what it leaves in `outbox`.
pub(crate) struct Transfer {
    pub outbox: Vec<(ReplicaId, Message)>,
    me: ReplicaId,
    files: Option<Arc<dyn StateFiles>>,
    peers: Vec<Peer>,
    /// Whether any of them has a transfer or a hold. Mostly none has, and then a flush skips them.
    busy: bool,
    /// The protocol's part of the snapshot that the executor is taking, and who waits for it.
    taking: Option<((Bytes, Horizon), Vec<ReplicaId>)>,
    pull: Option<Pull>,
    /// An offer before this time may have crossed the end of the last snapshot.
    next_pull: Duration,
    /// A chunk has come lately, so more are expected until this time.
    arriving_until: Duration,
}

struct Peer {
    upload: Upload,
    download: Download,
    hold: Hold,
}

/// This replica's request for a snapshot.
struct Pull {
    from: ReplicaId,
    /// Runs while no chunk comes.
    retry: Backoff,
    tries: u32,
    has_begun: bool,
    next_notice: Duration,
}

impl Transfer {
    pub fn new(config: &Config, files: Option<Arc<dyn StateFiles>>) -> Self {
        let peer = |_| Peer {
            upload: Upload::new(&config.tuning),
            download: Download::default(),
            hold: Hold::default(),
        };
        Self {
            outbox: Vec::new(),
            me: config.id,
            files,
            peers: (0..config.replicas).map(peer).collect(),
            busy: false,
            taking: None,
            pull: None,
            next_pull: Duration::ZERO,
            arriving_until: Duration::ZERO,
        }
    }

    /// Asks for a snapshot, unless one is on its way.
    pub fn pull(&mut self, from: ReplicaId, now: Duration) {
        // An offer from another peer is a better bet than waiting for one that does not answer.
        let stale = |pull: &Pull| pull.tries > 1 && pull.from != from;
        if now >= self.next_pull && self.pull.as_ref().is_none_or(stale) {
            self.end_pull();
            let mut retry = Backoff::starting_at(RETRY);
            retry.restart(now);
            self.pull = Some(Pull {
                from,
                retry,
                tries: 0,
                has_begun: false,
                next_notice: now,
            });
            self.outbox.push((from, Message::Begin));
        }
    }

    pub fn is_pulling(&self) -> bool {
        self.pull.is_some()
    }

    /// Says that a record is about to name this snapshot.
    pub fn keep(&self, snapshot: &Checkpoint) {
        if let Some((files, named)) = self.files.as_ref().zip(Reference::of(&snapshot.state)) {
            files.keep(named.file);
        }
    }

    fn end_pull(&mut self) {
        if let Some(pull) = self.pull.take() {
            self.peers[pull.from].download = Download::default();
        }
    }

    /// Sends the answer to a fetch, unless `to` is being sent something on this topic. The fetch
    /// was then made before that had arrived.
    pub fn answer(
        &mut self,
        to: ReplicaId,
        topic: Topic,
        answer: impl FnOnce() -> Bytes,
        out: &mut Output,
    ) {
        let upload = &mut self.peers[to].upload;
        if upload.carries(topic) {
            return;
        }
        let message = answer();
        if upload.is_small(message.len()) {
            out.messages.push((to, message));
        } else {
            out.count("answer_parcel", 1);
            upload.push(Parcel::new(topic, message));
            self.busy = true;
        }
    }

    /// Whether a parcel is arriving here. Asking another peer would then only bring it twice.
    pub fn is_arriving(&self, now: Duration) -> bool {
        now < self.arriving_until && self.peers.iter().any(|p| p.download.is_unfinished())
    }

    /// How much history to keep for the peers that pull snapshots.
    pub fn held_bytes(&self) -> usize {
        let holds = self.busy_peers().iter().map(|peer| peer.hold.bytes());
        let taking = self.taking.as_ref().map(|_| Hold::WHILE_TAKING);
        holds.chain(taking).max().unwrap_or(0)
    }

    /// If this message will begin a snapshot, how much history the other peers still need.
    pub fn begins_snapshot(&self, from: ReplicaId, message: &Message) -> Option<usize> {
        let is_under_way =
            self.taking.is_some() || self.peers[from].upload.carries(Topic::Snapshot);
        let others = self
            .peers
            .iter()
            .enumerate()
            .filter(|(peer, _)| *peer != from);
        let held = || others.map(|(_, peer)| peer.hold.bytes()).max().unwrap_or(0);
        (matches!(message, Message::Begin) && !is_under_way).then(held)
    }

    fn busy_peers(&self) -> &[Peer] {
        if self.busy { &self.peers } else { &[] }
    }

    fn hold(&mut self, peer: ReplicaId, snapshot_bytes: Option<usize>, now: Duration) {
        self.peers[peer].hold.extend(snapshot_bytes, now);
        self.busy = true;
    }

    /// Takes a message. `own_part` gives the protocol's state as it is after all tasks so far, and
    /// what that has settled.
    ///
    /// Send the outbox before acting on a parcel: until its sender has heard that it arrived, that
    /// drops further requests.
    pub fn receive(
        &mut self,
        now: Duration,
        from: ReplicaId,
        message: Message,
        own_part: impl FnOnce() -> (Bytes, Horizon),
        out: &mut Output,
    ) -> Result<Option<Arrived>, Malformed> {
        let Peer {
            upload, download, ..
        } = &mut self.peers[from];
        match message {
            Message::Begin if upload.carries(Topic::Snapshot) => {}
            Message::Begin => {
                let (_, waiting) = self.taking.get_or_insert_with(|| {
                    out.tasks.push(Task::Snapshot);
                    (own_part(), Vec::new())
                });
                match waiting.contains(&from) {
                    true => self.outbox.push((from, Message::Preparing)),
                    false => waiting.push(from),
                }
                self.hold(from, None, now);
            }
            Message::Preparing => self.hear(from, now),
            Message::Chunk(chunk) => return self.on_snapshot_chunk(now, from, &chunk),
            Message::AnswerChunk(chunk) => {
                let answer = self.on_chunk(now, from, &chunk, MAX_MESSAGE_BYTES)?;
                return Ok(answer.map(|answer| Arrived::Answer(answer.bytes)));
            }
            Message::Taken { checksum, offset } => upload.on_taken(now, checksum, offset),
            Message::Probe {
                checksum,
                sent,
                attempt,
            } => (self.outbox).push((from, download.answer_probe(checksum, sent, attempt))),
            Message::Missing {
                checksum,
                offset,
                attempt,
            } => upload.on_missing(checksum, offset, attempt),
            Message::Unwanted { checksum } => upload.drop_first(checksum),
            Message::Pulling { size } => self.hold(from, Some(size), now),
        }
        Ok(None)
    }

    fn on_chunk(
        &mut self,
        now: Duration,
        from: ReplicaId,
        chunk: &Chunk,
        max_size: usize,
    ) -> Result<Option<Received>, Malformed> {
        let download = &mut self.peers[from].download;
        if !download.append(chunk, max_size, self.files.as_ref())? {
            return Ok(None);
        }
        self.arriving_until = now + 2 * RETRY;
        self.outbox.push((from, download.acknowledgement()));
        // A snapshot may wait behind an answer.
        self.hear(from, now);
        self.peers[from].download.take_whole(chunk.size)
    }

    fn hear(&mut self, from: ReplicaId, now: Duration) {
        if let Some(pull) = self.pull.as_mut().filter(|pull| pull.from == from) {
            pull.retry.restart(now);
            pull.tries = 0;
        }
    }

    fn on_snapshot_chunk(
        &mut self,
        now: Duration,
        from: ReplicaId,
        chunk: &Chunk,
    ) -> Result<Option<Arrived>, Malformed> {
        let Chunk { checksum, size, .. } = *chunk;
        // A peer that was given up for being slow has answered first. If all are that slow,
        // refusing it would go on for ever.
        if let Some(pull) = self.pull.as_mut().filter(|_| chunk.offset == 0)
            && !std::mem::replace(&mut pull.has_begun, true)
        {
            pull.from = from;
        }
        let Some(pull) = self.pull.as_mut().filter(|pull| pull.from == from) else {
            self.outbox.push((from, Message::Unwanted { checksum }));
            return Ok(None);
        };
        if pull.next_notice <= now && chunk.bytes.len() < size {
            pull.next_notice = now + RETRY;
            let peers = (0..self.peers.len()).filter(|peer| *peer != self.me);
            (self.outbox).extend(peers.map(|peer| (peer, Message::Pulling { size })));
        }
        let Some(whole) = self.on_chunk(now, from, chunk, MAX_SNAPSHOT_BYTES)? else {
            return Ok(None);
        };
        (self.pull, self.next_pull) = (None, now + RETRY);
        let (mut snapshot, settled): (Checkpoint, Horizon) = decode(&whole.bytes)?;
        let named = Reference::of(&snapshot.state).map(|file| (file.size, file.checksum));
        let intact = named == whole.file.as_ref().map(|file| (file.size, file.checksum()));
        Malformed::unless(intact, "a state does not match its checksum")?;
        if let Some(file) = whole.file {
            snapshot.state = file.finish();
        }
        Ok(Some(Arrived::Snapshot(snapshot, settled)))
    }

    /// Takes the executor's part of the snapshot.
    pub fn taken(&mut self, now: Duration, state: Bytes, out: &mut Output) {
        let Some(((protocol, settled), waiting)) = self.taking.take() else {
            return;
        };
        let snapshot = Checkpoint { protocol, state };
        let parcel = Parcel::new(Topic::Snapshot, encode(&(&snapshot, settled)));
        let parcel = parcel.with_file(self.files.clone(), snapshot.state);
        for to in waiting {
            let detail = format!("{} bytes for replica {to}", parcel.size());
            out.event("snapshot_taken", detail);
            self.peers[to].upload.push(parcel.clone());
            self.hold(to, Some(parcel.size()), now);
        }
    }

    /// Puts the answers to `peer` under the window, for as long as it goes on fetching. That is for
    /// a peer that returns, and for full links. Any other lacks only the latest, which a vote may
    /// wait for, so its answers go whole.
    pub fn pace(&mut self, peer: ReplicaId, now: Duration) {
        self.peers[peer].upload.pace(now);
    }

    pub fn link_up(&mut self, peer: ReplicaId) {
        let probe = self.peers[peer].upload.link_up();
        self.outbox.extend(probe.map(|probe| (peer, probe)));
    }

    /// Fires timers, and puts the chunks that the windows allow in the outbox.
    pub fn flush(&mut self, now: Duration) {
        if let Some(pull) = &mut self.pull
            && pull.retry.fire(now)
        {
            pull.tries += 1;
            match pull.tries <= MAX_TRIES {
                true => self.outbox.push((pull.from, Message::Begin)),
                false => self.end_pull(),
            }
        }
        if std::mem::take(&mut self.busy) {
            for (to, peer) in self.peers.iter_mut().enumerate() {
                while let Some(message) = peer.upload.next(now) {
                    self.outbox.push((to, message));
                }
                self.busy |= peer.hold.lasts(now) || peer.upload.deadline().is_some();
            }
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let uploads = self.busy_peers().iter().map(|peer| peer.upload.deadline());
        earliest(uploads.chain([self.pull.as_ref().and_then(|pull| pull.retry.deadline())]))
    }
}
