//! What a driver must do.

use std::io;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::net::TcpStream;

/// The most bytes in one answer. The largest value that a workload writes is far smaller.
pub(crate) const MAX_ANSWER: usize = 1 << 20;

/// One command of the workload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: Bytes,
    /// What to write, or `None` to read.
    pub value: Option<Bytes>,
}

/// What a replica said to a [`Request`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    Written,
    /// What the key held, if anything.
    Read(Option<Bytes>),
    /// The request had no effect, and belongs at this `host:port`.
    Moved(String),
    /// The replica cannot serve now. A write may still take effect.
    Unavailable(String),
    /// Any other error. A write may still take effect.
    Failed(String),
}

/// One connection to one replica, with any number of requests under way.
pub trait Connection: Sized + 'static {
    /// Does the protocol's handshake, if it has one.
    fn open(stream: TcpStream) -> impl Future<Output = io::Result<Self>>;

    /// Queues a request, which leaves during a later poll.
    fn send(&mut self, ticket: u64, request: &Request);

    /// Writes and reads, until some request has its answer. An error ends the connection.
    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(u64, Answer)>>;
}
