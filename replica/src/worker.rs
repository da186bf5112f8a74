//! A thread for work that blocks.

use std::io;
use std::sync::mpsc as blocking;
use std::task::{Context, Poll, ready};
use std::thread::{self, JoinHandle};

use tokio::sync::mpsc;

use crate::Error;

/// Does one job at a time. What arrives meanwhile makes up the next, so batches grow with load.
pub struct Worker<Job, Done> {
    jobs: Option<blocking::Sender<Job>>,
    results: mpsc::Receiver<Result<Done, Error>>,
    busy: bool,
    thread: Option<JoinHandle<()>>,
}

impl<Job: Send + 'static, Done: Send + 'static> Worker<Job, Done> {
    pub fn spawn(
        name: &str,
        mut work: impl FnMut(Job) -> Result<Done, Error> + Send + 'static,
    ) -> io::Result<Self> {
        let (jobs, inbox) = blocking::channel();
        let (outbox, results) = mpsc::channel(1);
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            for job in inbox {
                outbox.blocking_send(work(job)).ok();
            }
        })?;
        Ok(Self {
            jobs: Some(jobs),
            results,
            busy: false,
            thread: Some(thread),
        })
    }

    pub fn is_idle(&self) -> bool {
        !self.busy
    }

    pub fn start(&mut self, job: Job) {
        debug_assert!(self.is_idle());
        self.busy = true;
        // If the thread has panicked, `poll` says so.
        self.jobs.as_ref().and_then(|jobs| jobs.send(job).ok());
    }

    /// The result of the running job. The task is also woken for a job that starts later.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Done, Error>> {
        let result = ready!(self.results.poll_recv(cx));
        self.busy = false;
        Poll::Ready(result.unwrap_or(Err(Error::Panicked)))
    }
}

impl<Job, Done> Drop for Worker<Job, Done> {
    /// Waits, so that a stopped replica has let go of its files.
    fn drop(&mut self) {
        self.jobs = None;
        self.thread.take().and_then(|thread| thread.join().ok());
    }
}
