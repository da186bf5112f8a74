//! Starts a protocol from what its replica has stored.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use racs_consensus::{
    Config, Executor, Malformed, Output, Protocol, Recovery, Spec, StateFiles, StateMachine, Task,
};

use crate::replay::Replay;
use crate::{Disk, DiskError, GroupCommit, Limits, Log, States};

/// A replica's files, before its protocol has read them.
pub struct Storage {
    states: Arc<States>,
    limits: Limits,
    replay: Option<Replay>,
    is_lost: bool,
}

#[non_exhaustive]
pub struct Started {
    pub protocol: Box<dyn Protocol>,
    /// The runtime must [check](States::check) them in every turn.
    pub states: Arc<States>,
    /// `None` for a replica that is not durable.
    pub log: Option<(GroupCommit, Log)>,
    /// Whether an unfinished write was cut off.
    pub was_torn: bool,
    /// How many commands were applied again.
    pub commands: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Unreadable(Malformed),
    #[error(transparent)]
    Machine(io::Error),
}

impl Storage {
    /// For a replica that is not `durable`, the disk only holds snapshots while they travel.
    pub fn open(disk: Arc<dyn Disk>, limits: Limits, durable: bool) -> Result<Self, DiskError> {
        let mut replay = durable.then(|| Replay::open(disk.clone())).transpose()?;
        let lost = replay
            .as_mut()
            .filter(|r| r.checkpoint == Some(Recovery::LOST));
        Ok(Self {
            states: Arc::new(States::open(disk, limits, durable)?),
            limits,
            is_lost: lost.map(Replay::fill).transpose()? == Some(false),
            replay,
        })
    }

    /// Whether the replica must rejoin.
    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Runs the tasks of the stored records on `executor` as it goes. Flush the protocol next.
    pub fn start<S: StateMachine>(
        mut self,
        spec: &Spec,
        config: Config,
        executor: &mut Executor<S>,
        now: Duration,
        out: &mut Output,
    ) -> Result<Started, StartError> {
        let files = (spec.streams()).then(|| self.states.clone() as Arc<dyn StateFiles>);
        (files.iter()).for_each(|files| executor.use_files(files.clone()));
        let checkpoint = self.replay.as_mut().and_then(|r| r.checkpoint.take());
        let checkpoint_bytes = checkpoint.as_ref().map_or(0, |bytes| bytes.len());
        let (mut failure, mut grown_bytes, mut commands) = (None, 0, 0);
        let mut run = |tasks: &mut Vec<Task>| {
            commands += tasks.iter().map(Task::commands).sum::<usize>();
            // No client waits yet, so there are no effects.
            executor.run_all(tasks, &mut Vec::new()).map_err(|error| {
                (self.states.check()).map_or_else(StartError::Disk, |()| StartError::Machine(error))
            })
        };
        let mut next_record = |tasks: &mut Vec<Task>| {
            let replay = self.replay.as_mut().filter(|_| failure.is_none())?;
            // Some at a time, so that a store behind a socket can pipeline them.
            let is_due = tasks.len() >= 64 || tasks.iter().map(Task::size).sum::<usize>() > 1 << 20;
            let ran = if is_due { run(tasks) } else { Ok(()) };
            let record = ran.and_then(|()| Ok(replay.next_record()?));
            let record = record.map_err(|error| failure = Some(error)).ok()??;
            grown_bytes += GroupCommit::size_on_disk(&record);
            Some(record)
        };
        let recovery = Recovery::new(checkpoint, &mut next_record, files);
        let started = spec.recover(config, recovery, now, out);
        let protocol = failure.map_or(started.map_err(StartError::Unreadable), Err)?;
        // A later task may rest on a record that starting has made.
        let restores = out
            .tasks
            .iter()
            .rposition(|t| matches!(t, Task::Restore(_)));
        run(&mut out
            .tasks
            .drain(..restores.map_or(0, |last| last + 1))
            .collect())?;

        let (states, limits) = (self.states, self.limits);
        let finished = self
            .replay
            .map(|replay| replay.finish(states.clone(), limits));
        let (log, was_torn) = finished.transpose()?.unzip();
        let core = || GroupCommit::new(states.clone(), limits, checkpoint_bytes, grown_bytes);
        Ok(Started {
            protocol,
            log: log.map(|log| (core(), log)),
            states,
            was_torn: was_torn == Some(true),
            commands,
        })
    }
}
