//! Writes answers, to clients that read them at once, late or never.
//!
//! Some clients write a whole pipeline before they read. Then either their requests or the answers
//! must pile up here, and the connection picks whichever are smaller.

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::task::yield_now;
use tokio::time::{Instant, timeout};

use super::Connection;
use crate::resp::socket::STASH_SIZE;

/// A client that reads as it writes takes some answers within this time, so nothing piles up for it.
const HESITATION: Duration = Duration::from_millis(20);
const LINGER: Duration = Duration::from_secs(2);

impl Connection {
    pub(super) fn write(&mut self) -> io::Result<usize> {
        let written = self.socket.write()?;
        if written > 0 {
            self.last_write = Instant::now();
            self.share.note_progress(written);
        }
        self.settle();
        Ok(written)
    }

    /// Returns once the next requests may be executed.
    pub(super) async fn deliver(&mut self) -> io::Result<()> {
        self.write_until(|connection| {
            let Self { socket, .. } = connection;
            let input = connection.position() - connection.answered_up_to;
            socket.unsent() as u64 <= input + socket.stashed() as u64 / 4
        })
        .await
    }

    pub(super) async fn deliver_all(&mut self) -> io::Result<()> {
        self.write_until(|_| false).await
    }

    /// Writes everything, unless the client does not read and its answers `may_pile_up`.
    async fn write_until(&mut self, may_pile_up: impl Fn(&Self) -> bool) -> io::Result<()> {
        let tcp = self.socket.tcp.clone();
        loop {
            let written = self.write()?;
            if self.socket.unsent() == 0 {
                return Ok(());
            }
            if written > 0 {
                yield_now().await;
            }
            let patience = self.last_write + HESITATION;
            if Instant::now() < patience {
                self.attend(Some(patience), tcp.writable()).await?.ok();
                continue;
            }
            let may_go_on = may_pile_up(self);
            // As an answer, what it holds no longer keeps requests or pipelines waiting.
            if (may_go_on || self.share.claimed() > 0) && self.pile_up(0) {
                self.settle();
                if may_go_on {
                    return Ok(());
                }
            }
            let listens = !self.session.is_closing();
            if listens && self.socket.in_kernel() > 0 {
                self.stash().await?;
                continue;
            }
            let change = async {
                tokio::select! {
                    _ = tcp.writable() => {}
                    Ok(1..) = async { tcp.peek(&mut [0]).await }, if listens => {}
                }
            };
            self.attend(None, change).await?.ok();
        }
    }

    /// Gets the memory to keep what the client has not read, and `more`, if it can at once.
    fn pile_up(&mut self, more: usize) -> bool {
        let claim = &mut self.share.answer;
        let missing = (self.socket.held() + more).saturating_sub(claim.bytes());
        missing == 0 || claim.try_grow(missing, self.share.standing)
    }

    /// Takes more input from a client that may be stuck in writing it, unless it starts to read.
    async fn stash(&mut self) -> io::Result<()> {
        if !self.pile_up(STASH_SIZE) {
            let (tcp, claim) = (self.socket.tcp.clone(), &self.share.answer);
            let missing = self.socket.held() + STASH_SIZE - claim.bytes();
            let claim = claim.pool().clone().claim(missing, self.share.standing);
            let claimed = async {
                tokio::select! {
                    _ = tcp.writable() => None,
                    claim = claim => Some(claim),
                }
            };
            match self.attend(Some(self.deadline()), claimed).await? {
                Ok(Some(claim)) => self.share.answer.absorb(claim),
                Ok(None) => return Ok(()),
                // Each side waits for the other to read.
                Err(_) => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
        let read = self.socket.stash()?;
        self.share.note_progress(read);
        self.share.take_turn().await;
        Ok(())
    }

    /// Writes the last answers.
    pub(super) async fn finish(&mut self) -> io::Result<()> {
        self.session.end_transaction();
        self.end_arrival();
        self.input = BytesMut::new();
        self.socket.drop_stash();
        self.deliver_all().await
    }

    /// Closing with input unread would reset the connection, and lose the last answer.
    pub(super) async fn linger(mut self) -> io::Result<()> {
        rustix::net::shutdown(&self.socket.tcp, rustix::net::Shutdown::Write)?;
        let discard = async {
            while !self.socket.has_ended() {
                self.socket.tcp.readable().await?;
                self.socket.read(&mut BytesMut::new(), STASH_SIZE)?;
                self.share.take_turn().await;
            }
            Ok(())
        };
        timeout(LINGER, discard).await?
    }
}
