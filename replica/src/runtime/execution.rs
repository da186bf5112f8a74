//! Runs a protocol's tasks, on the runtime's thread or on one of their own.

use std::collections::VecDeque;
use std::io;
use std::mem::take;
use std::task::{Context, Poll};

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
    Inline(Executor<Machine>),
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
            return Ok(Self::Inline(executor));
        }
        let worker = Worker::spawn("store", move |mut job: Job| {
            let mut effects = Vec::new();
            work(&mut executor, &mut job.tasks, &mut effects)?;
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
    /// come now, or from a later [`collect`](Self::collect). Returns whether to call again at once.
    pub fn run(
        &mut self,
        tasks: &mut Vec<Task>,
        effects: &mut Vec<Effect>,
        has_room: impl Fn() -> bool,
    ) -> Result<bool, Error> {
        match self {
            Self::Inline(executor) => {
                work(executor, tasks, effects)?;
                Ok(executor.is_streaming() && has_room())
            }
            Self::OnThread(thread) => {
                thread.waiting_bytes += tasks.iter().map(task_size).sum::<usize>();
                thread.waiting.extend(tasks.drain(..));
                thread.start(thread.is_streaming && has_room());
                Ok(false)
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
            Self::Inline(executor) => drop(answer.send(executor.digests())),
            Self::OnThread(thread) => thread.digests = Some(answer),
        }
    }

    /// How many bytes wait for the state machine.
    pub fn backlog(&self) -> usize {
        match self {
            Self::Inline(_) => 0,
            Self::OnThread(thread) => thread.waiting_bytes,
        }
    }
}

fn work(
    executor: &mut Executor<Machine>,
    tasks: &mut Vec<Task>,
    effects: &mut Vec<Effect>,
) -> Result<(), Error> {
    let ran = executor.run_all(tasks, effects);
    ran.and_then(|()| executor.advance(effects))
        .map_err(Error::Machine)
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
