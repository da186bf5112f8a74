//! Carries out a protocol's tasks on a state machine. It may run on a thread of its own.

mod key_digests;
mod replies;
mod streams;

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::key_digests::{Chains, KeyDigests};
use self::replies::Replies;
use self::streams::Stream;
use crate::codec::encode;
use crate::digest::LogDigests;
use crate::{Batch, BatchId, Config, DigestPoint, Packer, Reply, StateFiles, StateMachine};

/// Work for the [`Executor`].
#[derive(Clone, Debug)]
pub enum Task {
    /// Apply a batch that was never applied before, and reply if `answer`.
    Apply { batch: Batch, answer: bool },
    /// Like `Apply`, where replicas agree only on the order of each key's commands. `batch` may
    /// hold just some of a client's batch: `part` then gives their places in it.
    ApplyByKey {
        batch: Batch,
        part: Option<Vec<u32>>,
        answer: bool,
    },
    /// Send a reply that needs no execution.
    Answer(Reply),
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
            Self::Apply { batch, .. } | Self::ApplyByKey { batch, .. } => batch.commands.len(),
            _ => 0,
        }
    }

    /// The memory that it holds, roughly.
    pub fn size(&self) -> usize {
        match self {
            Self::Apply { batch, .. } | Self::ApplyByKey { batch, .. } => batch.size(),
            Self::Answer(reply) => reply.size(),
            Self::Restore(bytes) | Self::Checkpoint(bytes) => bytes.len(),
            Self::Replay(_) | Self::Snapshot => 0,
        }
    }
}

/// What the runtime must do after a task.
#[derive(Clone, Debug)]
pub enum Effect {
    /// Send this to its client, if that is still connected.
    Reply(Reply),
    /// Give this to [`Protocol::snapshot_taken`](crate::Protocol::snapshot_taken).
    Snapshot(Bytes),
    /// Store this atomically. Then the records that it stands for may go.
    Checkpoint(Bytes),
}

/// What [`decode`](crate::codec::decode) makes of an [`Effect::Checkpoint`], and so of a stored checkpoint.
#[derive(Serialize, Deserialize)]
#[non_exhaustive]
pub struct Checkpoint {
    /// What the protocol gave to [`Task::Checkpoint`].
    pub protocol: Bytes,
    /// For a [`Task::Restore`].
    pub state: Bytes,
}

#[derive(Serialize, Deserialize)]
struct Image<'a> {
    machine: Bytes,
    replies: Cow<'a, Replies>,
    head: DigestPoint,
    chains: Cow<'a, Chains>,
}

/// A state machine, with the replies that clients may ask for again and digests of its history.
pub struct Executor<S> {
    machine: S,
    results: Packer,
    replies: Replies,
    log: LogDigests,
    keys: KeyDigests,
    files: Option<Arc<dyn StateFiles>>,
    streams: Vec<Stream>,
}

impl<S: StateMachine> Executor<S> {
    /// `machine` must be in its initial state, even if the replica restarts.
    pub fn new(machine: S, config: &Config) -> Self {
        Self {
            machine,
            results: Packer::default(),
            replies: Replies::default(),
            log: LogDigests::default(),
            keys: KeyDigests::new(config.access),
            files: None,
            streams: Vec::new(),
        }
    }

    /// Runs one task. After an error the replica must stop.
    pub fn run(&mut self, task: Task, effects: &mut Vec<Effect>) -> io::Result<()> {
        match task {
            Task::Apply { batch, answer } => {
                self.log.add(&batch);
                effects.extend(self.apply(&batch, None, answer)?);
            }
            Task::ApplyByKey {
                batch,
                part,
                answer,
            } => {
                self.keys.add(&batch);
                effects.extend(self.apply(&batch, part, answer)?);
            }
            Task::Answer(reply) => effects.push(Effect::Reply(reply)),
            Task::Replay(id) => effects.extend(self.replies.get(id).map(Effect::Reply)),
            Task::Snapshot => self.take_state(None, effects)?,
            Task::Restore(state) => self.restore(&state, effects)?,
            Task::Checkpoint(protocol) => self.take_state(Some(protocol), effects)?,
        }
        Ok(())
    }

    /// Takes and runs all tasks, and tells the machine what to [expect](StateMachine::expect).
    pub fn run_all(&mut self, tasks: &mut Vec<Task>, effects: &mut Vec<Effect>) -> io::Result<()> {
        let whole_state = |task: &Task| {
            matches!(
                task,
                Task::Snapshot | Task::Restore(_) | Task::Checkpoint(_)
            )
        };
        let mut tasks = tasks.drain(..);
        while !tasks.as_slice().is_empty() {
            let rest = tasks.as_slice();
            let stretch = rest.iter().position(whole_state).unwrap_or(rest.len());
            let mut upcoming = rest[..stretch].iter().filter_map(|task| match task {
                Task::Apply { batch, .. } | Task::ApplyByKey { batch, .. } => Some(&batch.commands),
                _ => None,
            });
            self.machine.expect(&mut upcoming)?;
            for task in tasks.by_ref().take(stretch + 1) {
                self.run(task, effects)?;
            }
        }
        Ok(())
    }

    /// A bounded sample of digests. Replicas that agree have equal digests at equal positions.
    pub fn digests(&self) -> Vec<DigestPoint> {
        self.log.points().chain(self.keys.points()).collect()
    }

    pub fn machine(&self) -> &S {
        &self.machine
    }

    fn apply(
        &mut self,
        batch: &Batch,
        part: Option<Vec<u32>>,
        answer: bool,
    ) -> io::Result<Option<Effect>> {
        self.machine.apply(&batch.commands, &mut self.results)?;
        let reply = Reply {
            id: batch.id,
            part,
            results: self.results.finish(),
        };
        let effect = answer.then(|| Effect::Reply(reply.clone()));
        self.replies.keep(reply, batch.oldest_open);
        Ok(effect)
    }

    fn image(&self, machine: Bytes) -> Bytes {
        encode(&Image {
            machine,
            replies: Cow::Borrowed(&self.replies),
            head: self.log.head,
            chains: Cow::Borrowed(&self.keys.chains),
        })
    }

    fn adopt(&mut self, image: Image) {
        self.replies = image.replies.into_owned().recounted();
        self.log.head = image.head;
        self.keys.chains = image.chains.into_owned();
    }
}
