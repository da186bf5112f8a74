//! Serves one Redis client: gathers a run of requests, executes them together, delivers the answers
//! in order. All that it holds on the way counts against its [`Share`] of the port's memory.

mod deliver;
mod execute;
mod gather;

use std::future::pending;
use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::BytesMut;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};

use super::budget::{Budget, Share};
use super::request::RequestParser;
use super::session::Session;
use super::socket::Socket;
use crate::Handle;
use crate::accept::Slot;

/// How long a request waits for memory and for a majority, and how long a large one may take to
/// arrive.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The part of the timeout that is left for the error to reach the client.
const MARGIN: Duration = Duration::from_millis(200);
const SHORTEST_RUN: usize = 4;

pub struct Connection {
    socket: Socket,
    session: Session,
    replica: Handle,
    share: Share,
    parser: RequestParser,
    input: BytesMut,
    /// Whether the last read got all that it asked for, so that more is likely to have arrived.
    backlog: bool,
    /// The most requests that are gathered. It grows while they all fit their room.
    run_length: usize,
    /// How long the first request has waited for memory and for a majority.
    waited: Duration,
    /// When the large request or transaction must have arrived.
    arrival_deadline: Option<Instant>,
    /// Whether the claim for a request is for the one that is arriving, and not left from another.
    claim_is_open: bool,
    overdue: Option<Overdue>,
    /// When the client last took some of its answers, or had none to take.
    last_write: Instant,
    /// The position in the input at which the client last had all its answers.
    answered_up_to: u64,
}

/// After a timeout, the requests that have arrived have waited too, and are refused at once.
struct Overdue {
    cause: Timeout,
    since: Instant,
    /// The position in the input before which they start.
    end: u64,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Timeout {
    #[error("no majority of the replicas answered within {TIMEOUT:?}")]
    NoMajority,
    #[error("other clients' requests and answers kept the port's memory full")]
    NoMemory,
}

impl Timeout {
    fn not_tried(self) -> String {
        format!("{self}: this command was not tried")
    }
}

/// Why a wait ended without its event.
enum Interrupted {
    Late,
    /// The connection holds memory for a request that does not move, and others wait for it.
    Stalled,
}

impl Connection {
    pub fn new(tcp: TcpStream, session: Session, replica: Handle, budget: &Budget) -> Self {
        Self {
            socket: Socket::new(tcp),
            session,
            replica,
            share: Share::new(budget),
            parser: RequestParser::default(),
            input: BytesMut::new(),
            backlog: false,
            run_length: SHORTEST_RUN,
            waited: Duration::ZERO,
            arrival_deadline: None,
            claim_is_open: false,
            overdue: None,
            last_write: Instant::now(),
            answered_up_to: 0,
        }
    }

    pub async fn run(mut self, slot: Slot) -> io::Result<()> {
        self.socket.configure()?;
        let served = async {
            while !self.session.is_closing() && self.gather().await? {
                slot.claim();
                while !self.session.run.is_empty() {
                    self.execute().await?;
                    self.deliver().await?;
                }
            }
            self.finish().await
        };
        if let Err(error) = served.await {
            self.socket.abort();
            return Err(error);
        }
        self.linger().await
    }

    /// The memory of the requests that are arriving or not yet answered.
    fn working(&self) -> usize {
        self.input.len() + self.session.queued_bytes() + self.session.run.held()
    }

    fn held(&self) -> usize {
        self.working() + self.socket.held()
    }

    /// Gives back the memory that is no longer in use.
    fn settle(&mut self) {
        (self.share).settle(self.working(), self.socket.held(), self.claim_is_open);
    }

    fn end_arrival(&mut self) {
        (self.arrival_deadline, self.claim_is_open) = (None, false);
    }

    /// The position in the input at which the next request starts.
    fn position(&self) -> u64 {
        self.socket.position() - self.input.len() as u64
    }

    /// When the first request has waited long enough, if it starts to wait now.
    fn deadline(&self) -> Instant {
        Instant::now() + (TIMEOUT - MARGIN).saturating_sub(self.waited)
    }

    /// Without a majority, the memory is held by requests that wait for one.
    fn why_no_memory(&self) -> Timeout {
        let health = self.replica.health();
        match health.connected_peers < health.replicas / 2 {
            true => Timeout::NoMajority,
            false => Timeout::NoMemory,
        }
    }

    fn time_out(&mut self, cause: Timeout) {
        self.session.run.fail_from(0, cause.not_tried());
        let (since, end) = (Instant::now(), 0);
        self.overdue = Some(Overdue { cause, since, end });
        self.extend_overdue();
    }

    /// Counts all input so far as overdue. A pipeline that was held back in the client follows
    /// without a pause, but a client that never pauses must be served again some time.
    fn extend_overdue(&mut self) {
        if let Some(overdue) = &mut self.overdue
            && overdue.since.elapsed() < TIMEOUT / 2
        {
            overdue.end = self.socket.position() + self.socket.arrived() as u64;
        }
    }

    /// Waits for `event`, and writes meanwhile. It is an error if the client stalls in reading.
    async fn attend<T>(
        &mut self,
        deadline: Option<Instant>,
        event: impl Future<Output = T>,
    ) -> io::Result<Result<T, Interrupted>> {
        let mut event = pin!(event);
        let mut late = pin!(async {
            match deadline {
                Some(deadline) => sleep_until(deadline).await,
                None => pending().await,
            }
        });
        loop {
            let unread = self.socket.unsent() > 0;
            tokio::select! {
                biased;
                outcome = &mut event => return Ok(Ok(outcome)),
                () = &mut late => return Ok(Err(Interrupted::Late)),
                ready = self.socket.tcp.writable(), if unread => ready?,
                () = self.share.stalled(unread), if self.share.claimed() > 0 => {
                    return match unread {
                        true => Err(io::ErrorKind::TimedOut.into()),
                        false => Ok(Err(Interrupted::Stalled)),
                    };
                }
            }
            self.write()?;
        }
    }
}
