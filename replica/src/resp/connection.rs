//! Serves one Redis client: reads a run of requests, replicates them together, answers in order.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use racs_consensus::Packed;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

use super::request::RequestParser;
use super::session::Session;
use crate::Handle;
use crate::accept::Slot;

/// A connection that holds more input than this needs one of the large buffers.
const SMALL_BUFFER: usize = 16 << 10;
const READ_SIZE: usize = 4 << 10;
/// How long a request may keep a large buffer while it arrives.
const ARRIVAL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client waits for a cluster that has no majority.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(2);
/// The most requests of a pipeline that are replicated together.
const LONGEST_RUN: usize = 1024;
/// Runs are sized so that their answers come to about this much.
const ANSWER_BUDGET: usize = 256 << 10;

/// What all connections together may hold beyond their small buffers.
#[derive(Clone)]
pub struct Memory {
    /// One permit for each large request or transaction, until it is answered.
    large_buffers: Arc<Semaphore>,
    /// One permit for each byte of answers that wait for their client. Some clients write a whole
    /// pipeline before they read.
    unread: Arc<Semaphore>,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            large_buffers: Arc::new(Semaphore::new(8)),
            unread: Arc::new(Semaphore::new(32 << 20)),
        }
    }
}

pub struct Connection {
    tcp: TcpStream,
    session: Session,
    replica: Handle,
    parser: RequestParser,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of `output` the socket has taken.
    written: usize,
    memory: Memory,
    large_buffer: Option<(OwnedSemaphorePermit, Instant)>,
    unread: Option<OwnedSemaphorePermit>,
    run_length: usize,
    /// The input that had arrived when an answer timed out, and so has waited too.
    overdue_bytes: usize,
}

fn no_majority(outcome: &str) -> String {
    format!("no majority of the replicas answered within {ANSWER_TIMEOUT:?}: {outcome}")
}

impl Connection {
    pub fn new(tcp: TcpStream, session: Session, replica: Handle, memory: Memory) -> Self {
        Self {
            tcp,
            session,
            replica,
            parser: RequestParser::default(),
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            memory,
            large_buffer: None,
            unread: None,
            run_length: 4,
            overdue_bytes: 0,
        }
    }

    pub async fn run(mut self, slot: Slot) -> io::Result<()> {
        self.tcp.set_nodelay(true)?;
        rustix::net::sockopt::set_socket_keepalive(&self.tcp, true)?;
        while !self.session.is_closing() || self.session.owed_replies() > 0 {
            if let (requests @ 1.., overdue) = self.take_requests() {
                slot.claim();
                self.answer(requests, overdue).await;
                self.release_large_buffer();
                while !self.write()? {
                    timeout(ANSWER_TIMEOUT, self.tcp.writable()).await??;
                }
            } else if !self.read().await? {
                break;
            }
        }
        self.close().await
    }

    /// Gives the session the requests that have arrived, up to one run. Returns how many it has,
    /// and whether they are overdue.
    fn take_requests(&mut self) -> (usize, bool) {
        let (mut taken, overdue) = (self.session.owed_replies(), self.overdue_bytes > 0);
        if taken > 0 {
            return (taken, false);
        }
        while taken < self.run_length
            && !self.session.is_closing()
            && overdue == (self.overdue_bytes > 0)
        {
            let before = self.input.len();
            let parsed = self.parser.next(&mut self.input);
            self.overdue_bytes = (self.overdue_bytes).saturating_sub(before - self.input.len());
            match parsed {
                Ok(None) => break,
                Ok(Some(words)) => self.session.request(&words),
                Err(error) => self.session.refuse(error),
            }
            taken += 1;
        }
        (taken, overdue)
    }

    fn release_large_buffer(&mut self) {
        if self.session.queued_bytes() < SMALL_BUFFER && self.large_buffer.take().is_some() {
            // A copy of the rest lets go of the large allocation.
            self.input = BytesMut::from(&self.input[..]);
            self.parser = RequestParser::default();
        }
    }

    /// Returns the results as far as there are any, and why there are no more.
    async fn execute(&mut self, batches: &[Packed]) -> (Vec<Packed>, String) {
        let mut results = Vec::new();
        // One at a time, since batches that are in flight together may be applied in any order.
        for batch in batches {
            match timeout(ANSWER_TIMEOUT, self.replica.execute_all(batch.clone())).await {
                Ok(Ok(applied)) => results.push(applied),
                Ok(Err(error)) => return (results, error.to_string()),
                Err(_) => {
                    let unread = rustix::io::ioctl_fionread(&self.tcp).unwrap_or(0);
                    self.overdue_bytes = self.input.len() + unread as usize;
                    return (results, no_majority("the command may yet take effect"));
                }
            }
            if self.session.defer_refused(batches, &mut results) {
                break;
            }
        }
        (results, String::new())
    }

    async fn answer(&mut self, requests: usize, overdue: bool) {
        let batches = self.session.take_batches();
        let (results, failure) = match overdue {
            true => (Vec::new(), no_majority("this later command was not tried")),
            false => self.execute(&batches).await,
        };
        let (before, health) = (self.output.len(), self.replica.health());
        self.session
            .answer(&results, &failure, health, &mut self.output);
        let each = (self.output.len() - before) / requests;
        let affordable = ANSWER_BUDGET / each.max(1);
        self.run_length = affordable.min(4 * self.run_length).clamp(1, LONGEST_RUN);
    }

    /// Writes what the socket takes now. False if there is no memory for the rest to wait in.
    fn write(&mut self) -> io::Result<bool> {
        while self.written < self.output.len() {
            match self.tcp.try_write(&self.output[self.written..]) {
                Ok(taken) => self.written += taken,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        if self.written >= self.output.len() / 2 {
            self.output.drain(..self.written);
            self.written = 0;
        }
        self.unread = None;
        let waiting = self.output.len() - self.written;
        if waiting <= SMALL_BUFFER {
            self.output.shrink_to(4 * SMALL_BUFFER);
            return Ok(true);
        }
        let waiting = u32::try_from(waiting).unwrap_or(u32::MAX);
        let unread = self.memory.unread.clone();
        self.unread = unread.try_acquire_many_owned(waiting).ok();
        Ok(self.unread.is_some())
    }

    /// Waits for more input, and writes meanwhile. False at the end of the input.
    async fn read(&mut self) -> io::Result<bool> {
        let held = self.input.len() + self.session.queued_bytes();
        if held >= SMALL_BUFFER && self.large_buffer.is_none() {
            let permit = self.memory.large_buffers.clone().acquire_owned().await;
            let deadline = Instant::now() + ARRIVAL_TIMEOUT;
            self.large_buffer = Some((permit.map_err(io::Error::other)?, deadline));
        }
        let Some((_, deadline)) = self.large_buffer else {
            return self.read_up_to(READ_SIZE).await;
        };
        let read = timeout_at(deadline, self.read_up_to(4 * SMALL_BUFFER)).await;
        read.unwrap_or_else(|_| {
            let slow = format!("a request took over {ARRIVAL_TIMEOUT:?} to arrive");
            self.session.refuse(slow);
            let health = self.replica.health();
            self.session.answer(&[], "", health, &mut self.output);
            Ok(false)
        })
    }

    async fn read_up_to(&mut self, most: usize) -> io::Result<bool> {
        loop {
            tokio::select! {
                biased;
                ready = self.tcp.writable(), if !self.output.is_empty() => {
                    ready?;
                    self.write()?;
                }
                ready = self.tcp.readable() => break ready?,
            }
        }
        // Only now, so that a silent connection has no buffer.
        self.input.reserve(most);
        match self.tcp.try_read_buf(&mut (&mut self.input).limit(most)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(true),
            read => Ok(read? > 0),
        }
    }

    /// Closing with input unread would reset the connection, and lose the last answer.
    async fn close(self) -> io::Result<()> {
        let Self {
            mut tcp,
            output,
            written,
            unread: _unread,
            ..
        } = { self };
        timeout(ANSWER_TIMEOUT, tcp.write_all(&output[written..])).await??;
        tcp.shutdown().await?;
        let discard = async {
            let mut scratch = vec![0; READ_SIZE];
            while tcp.read(&mut scratch).await? > 0 {}
            Ok(())
        };
        timeout(LINGER, discard).await?
    }
}
