//! Runs a protocol's tasks, on the runtime's thread or on one of their own.

use std::collections::VecDeque;
use std::io;
use std::mem::take;
use std::task::{Context, Poll};
use std::time::Instant;

use racs_consensus::{DigestPoint, Effect, Executor, StateMachine, Task};
use racs_storage::task_size;
use tokio::sync::oneshot;

use crate::Error;
use crate::worker::Worker;

/// A thread is given about this much at once, so that the first answers need not wait for all.
const JOB_BYTES: usize = 32 << 10;

pub type Machine = Box<dyn StateMachine + Send>;
type DigestRequest = oneshot::Sender<Vec<DigestPoint>>;

pub enum Execution {
    /// With the time at which the next piece of a snapshot may be written. Tokio looks at sockets
    /// only now and then while a task is busy, so each piece is followed by a rest of its length.
    Inline(Box<Executor<Machine>>, Instant),
    OnThread(Thread),
}

pub struct Thread {
    worker: Worker<Job, (Vec<Effect>, bool)>,
    /// Whether the last job left a snapshot unfinished.
    is_streaming: bool,
    waiting: VecDeque<Task>,
    waiting_bytes: usize,
    digests: Option<DigestRequest>,
}

struct Job {
    tasks: Vec<Task>,
    digests: Option<DigestRequest>,
}

impl Execution {
    pub fn new(mut executor: Executor<Machine>, blocking: bool) -> io::Result<Self> {
        if !blocking {
            return Ok(Self::Inline(Box::new(executor), Instant::now()));
        }
        let worker = Worker::spawn("store", move |mut job: Job| {
            let mut effects = Vec::new();
            let ran = executor.run_all(&mut job.tasks, &mut effects);
            (ran.and_then(|()| executor.advance(&mut effects))).map_err(Error::Machine)?;
            if let Some(answer) = job.digests {
                answer.send(executor.digests()).ok();
            }
            Ok((effects, executor.is_streaming()))
        })?;
        Ok(Self::OnThread(Thread {
            worker,
            is_streaming: false,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            digests: None,
        }))
    }

    /// Takes the tasks, and writes a piece of any snapshot if the disk `has_room`. Their effects
    /// come now, or from a later [`collect`](Self::collect). Returns when to call again.
    pub fn run(
        &mut self,
        tasks: &mut Vec<Task>,
        effects: &mut Vec<Effect>,
        has_room: impl Fn() -> bool,
    ) -> Result<Option<Instant>, Error> {
        match self {
            Self::Inline(executor, next_piece) => {
                executor.run_all(tasks, effects).map_err(Error::Machine)?;
                if executor.is_streaming()
                    && let start = Instant::now()
                    && start >= *next_piece
                {
                    executor.advance(effects).map_err(Error::Machine)?;
                    *next_piece = start + 2 * start.elapsed();
                }
                Ok((executor.is_streaming() && has_room()).then_some(*next_piece))
            }
            Self::OnThread(thread) => {
                thread.waiting_bytes += tasks.iter().map(task_size).sum::<usize>();
                thread.waiting.extend(tasks.drain(..));
                thread.start(thread.is_streaming && has_room());
                Ok(None)
            }
        }
    }

    pub fn collect(
        &mut self,
        cx: &mut Context<'_>,
        effects: &mut Vec<Effect>,
    ) -> Result<(), Error> {
        if let Self::OnThread(thread) = self {
            while let Poll::Ready(done) = thread.worker.poll(cx) {
                let (done, is_streaming) = done?;
                effects.extend(done);
                thread.is_streaming = is_streaming;
                thread.start(false);
            }
        }
        Ok(())
    }

    pub fn ask_for_digests(&mut self, answer: DigestRequest) {
        match self {
            Self::Inline(executor, _) => drop(answer.send(executor.digests())),
            Self::OnThread(thread) => thread.digests = Some(answer),
        }
    }

    /// How many bytes wait for the state machine.
    pub fn backlog(&self) -> usize {
        match self {
            Self::Inline(..) => 0,
            Self::OnThread(thread) => thread.waiting_bytes,
        }
    }
}

impl Thread {
    fn start(&mut self, has_piece: bool) {
        let has_work = has_piece || !self.waiting.is_empty() || self.digests.is_some();
        if !self.worker.is_idle() || !has_work {
            return;
        }
        let (mut tasks, mut bytes) = (Vec::new(), 0);
        while bytes < JOB_BYTES
            && let Some(task) = self.waiting.pop_front()
        {
            bytes += task_size(&task);
            tasks.push(task);
        }
        self.waiting_bytes -= bytes;
        let digests = take(&mut self.digests);
        self.worker.start(Job { tasks, digests });
    }
}
