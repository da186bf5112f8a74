//! An adapter's process and its pipes.

use std::collections::HashMap;
use std::io;
use std::pin::{Pin, pin};
use std::process::Stdio;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use racs_results::history::Action;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::lines;
use crate::connection::{Expected, MAX_ANSWER};
use crate::{Answer, Request};

const READ_SIZE: usize = 64 << 10;
const LAST_WORDS: Duration = Duration::from_millis(500);
/// A request that lies unread for this long waits for the adapter, and not for the system.
const PROMPT: Duration = Duration::from_millis(10);
/// An adapter is slow if it is late for this long in all, and for a twentieth of its time.
const MOST_LATE: Duration = Duration::from_secs(1);

pub struct Program {
    child: Child,
    input: ChildStdin,
    output: ChildStdout,
    log: JoinHandle<()>,
    unsent: BytesMut,
    unread: BytesMut,
    open: HashMap<u64, Action>,
    /// When its input was last looked at, and the bytes that have been queued since.
    looked: Instant,
    fresh: usize,
    late: Duration,
}

impl Program {
    pub fn start(words: &[String]) -> io::Result<Self> {
        let (name, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let mut command = Command::new(name);
        command.args(arguments).kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = (command.stderr(Stdio::piped()).spawn())
            .map_err(|error| io::Error::other(format!("cannot run the adapter {name}: {error}")))?;
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(input), Some(output), Some(mut errors)) = pipes else {
            return Err(io::ErrorKind::BrokenPipe.into());
        };
        // With the client's own pipe, an adapter that outlived it would keep its log open.
        let log = tokio::spawn(async move {
            let _ = tokio::io::copy(&mut errors, &mut tokio::io::stderr()).await;
        });
        Ok(Self {
            child,
            input,
            output,
            log,
            unsent: BytesMut::new(),
            unread: BytesMut::new(),
            open: HashMap::new(),
            looked: Instant::now(),
            fresh: 0,
            late: Duration::ZERO,
        })
    }

    /// Queues a request, which leaves during a later poll.
    pub fn send(&mut self, id: u64, request: &Request, from: &Expected) {
        let before = self.unsent.len();
        let action = lines::write_request(id, request, from, &mut self.unsent);
        self.fresh += self.unsent.len() - before;
        self.open.insert(id, action);
    }

    pub fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(u64, Answer)>> {
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                let line = self.unread.split_to(end + 1);
                let answer = lines::read_answer(&line, |id| self.open.remove(&id));
                return Poll::Ready(answer.map_err(|flaw| babble(&line, flaw)));
            }
            // Hexadecimal doubles a value.
            if self.unread.len() > 2 * MAX_ANSWER {
                return Poll::Ready(Err(babble(&self.unread, "is over 2 MiB long")));
            }
            while !self.unsent.is_empty()
                && let Poll::Ready(sent) = Pin::new(&mut self.input).poll_write(cx, &self.unsent)
            {
                self.unsent.advance(sent?);
            }
            self.unread.reserve(READ_SIZE);
            if ready!(pin!(self.output.read_buf(&mut self.unread)).poll(cx))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
            }
        }
    }

    /// Fails if it has left requests unread for too much of the time that it has had.
    pub fn check_pace(&mut self, busy_for: Duration) -> io::Result<()> {
        let passed = self.looked.elapsed();
        if passed < PROMPT {
            return Ok(());
        }
        let waiting = rustix::io::ioctl_fionread(&self.input)? as usize + self.unsent.len();
        if waiting > self.fresh {
            self.late += passed;
        }
        (self.looked, self.fresh) = (Instant::now(), 0);
        match self.late > MOST_LATE.max(busy_for / 20) {
            true => Err(io::Error::other(format!(
                "the adapter is too slow: for {:.1} s, requests lay unread in its input for over \
                 {PROMPT:?}; have it read on while calls are under way, or lower the rate",
                self.late.as_secs_f64()
            ))),
            false => Ok(()),
        }
    }

    /// Says how the adapter ended, if that is what broke a pipe.
    pub async fn explain(&mut self, error: io::Error) -> io::Error {
        if error.kind() != io::ErrorKind::BrokenPipe {
            return error;
        }
        let _ = timeout(LAST_WORDS, &mut self.log).await;
        let how = match timeout(LAST_WORDS, self.child.wait()).await {
            Ok(Ok(status)) => format!("ended with {status}"),
            _ => "closed its input or output".into(),
        };
        io::Error::other(format!(
            "the adapter {how}; it must run until its input ends"
        ))
    }
}

fn babble(line: &[u8], flaw: &str) -> io::Error {
    let start = String::from_utf8_lossy(line[..line.len().min(120)].trim_ascii());
    io::Error::other(format!("the adapter wrote {start:?}, which {flaw}"))
}
