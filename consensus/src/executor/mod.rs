//! Carries out a protocol's tasks on a state machine. It may run on a thread of its own.

mod replies;

use std::borrow::Cow;
use std::io;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::replies::Replies;
use crate::codec::{decode, encode};
use crate::digest::Trail;
use crate::{Batch, BatchId, Config, DigestPoint, Packer, Reply, StateMachine};

/// Work for the [`Executor`].
#[derive(Clone, Debug)]
pub enum Task {
    /// Apply a batch that was never applied before, and reply if `answer`.
    Apply { batch: Batch, answer: bool },
    /// Reply again to a batch that was applied.
    Replay(BatchId),
    /// Take a snapshot for a peer.
    Snapshot,
    /// Replace the state with a snapshot.
    Restore(Bytes),
    /// Join the protocol's own state with a snapshot, for stable storage.
    Checkpoint(Bytes),
}

impl Task {
    /// How many commands it applies.
    pub fn commands(&self) -> usize {
        match self {
            Self::Apply { batch, .. } => batch.commands.len(),
            _ => 0,
        }
    }
}

/// What the driver must do after a task.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Send this to its client, if that is still connected.
    Reply(Reply),
    /// Give this to [`Protocol::snapshot_taken`](crate::Protocol::snapshot_taken).
    Snapshot(Bytes),
    /// Store this atomically. Then the records that it stands for may go.
    Checkpoint(Bytes),
}

/// The bytes of an [`Effect::Checkpoint`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub protocol: Bytes,
    /// For a [`Task::Restore`].
    pub state: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Image<'a> {
    machine: Bytes,
    replies: Cow<'a, Replies>,
    head: DigestPoint,
}

/// A state machine, with the replies that clients may ask for again and digests of its history.
pub struct Executor<S> {
    machine: S,
    results: Packer,
    replies: Replies,
    trail: Trail,
}

impl<S: StateMachine> Executor<S> {
    /// `machine` must be in its initial state, even if the replica restarts.
    pub fn new(machine: S, _config: &Config) -> Self {
        Self {
            machine,
            results: Packer::default(),
            replies: Replies::default(),
            trail: Trail::default(),
        }
    }

    /// Runs one task. After an error the replica must stop.
    pub fn run(&mut self, task: Task, effects: &mut Vec<Effect>) -> io::Result<()> {
        match task {
            Task::Apply { batch, answer } => {
                let reply = self.apply(&batch)?;
                effects.extend(answer.then(|| Effect::Reply(reply.clone())));
                self.replies.keep(reply, batch.oldest_open);
            }
            Task::Replay(id) => effects.push(Effect::Reply(self.replies.get(id))),
            Task::Snapshot => effects.push(Effect::Snapshot(self.snapshot()?)),
            Task::Restore(state) => self.restore(&state)?,
            Task::Checkpoint(protocol) => {
                let state = self.snapshot()?;
                effects.push(Effect::Checkpoint(encode(&Checkpoint { protocol, state })));
            }
        }
        Ok(())
    }

    /// A bounded sample of digests. Replicas that agree have equal digests at equal positions.
    pub fn digests(&self) -> Vec<DigestPoint> {
        self.trail.points().collect()
    }

    pub fn machine(&self) -> &S {
        &self.machine
    }

    fn apply(&mut self, batch: &Batch) -> io::Result<Reply> {
        self.machine.apply(&batch.commands, &mut self.results)?;
        self.trail.add(batch);
        Ok(Reply {
            id: batch.id,
            part: None,
            results: self.results.finish(),
        })
    }

    fn snapshot(&mut self) -> io::Result<Bytes> {
        Ok(encode(&Image {
            machine: self.machine.snapshot()?.into(),
            replies: Cow::Borrowed(&self.replies),
            head: self.trail.head,
        }))
    }

    fn restore(&mut self, state: &[u8]) -> io::Result<()> {
        let image: Image = decode(state).map_err(io::Error::other)?;
        self.machine.restore(&image.machine)?;
        self.replies = image.replies.into_owned().recounted();
        self.trail.head = image.head;
        Ok(())
    }
}
