//! Takes requests through the log, with room for what they read.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::{Connection, SHORTEST_RUN, TIMEOUT, Timeout};
use crate::ExecuteError;
use crate::handle::Results;
use crate::resp::request::MAX_REQUEST;

/// The most requests of a pipeline that are replicated together.
const LONGEST_RUN: usize = 1024;
/// The room for reads of which nothing is known.
const FIRST_ROOM: usize = 16 << 10;
/// The most room for a batch, unless its first request needs more.
const BATCH_ROOM: usize = 256 << 10;

impl Connection {
    /// Makes one attempt at the first requests of the run, and queues the replies that are ready.
    pub(super) async fn execute(&mut self) -> io::Result<()> {
        let room = self.find_room().await?;
        let all_fitted = self.attempt(room).await;
        let was_idle = self.socket.unsent() == 0;
        let health = self.replica.health();
        let answered = self.session.run.write(health, &mut self.socket);
        self.socket.seal();
        if answered > 0 {
            self.waited = Duration::ZERO;
        }
        let length = (4 * answered).clamp(SHORTEST_RUN, LONGEST_RUN);
        self.run_length = length.max(if all_fitted { self.run_length } else { 0 });
        if was_idle {
            self.last_write = Instant::now();
            // A transaction earns time only by arriving.
            if !self.claim_is_open {
                self.share.start_pace();
            }
        }
        Ok(())
    }

    /// Gets the room that the first request needs, and if it can, what the others are likely to.
    async fn find_room(&mut self) -> io::Result<usize> {
        let run = &self.session.run;
        let (needed, held) = (run.room_needed(), self.held());
        let first = run.room_expected().next().unwrap_or(0);
        let all = run.room_expected().fold(0, usize::saturating_add);
        let wanted = all.saturating_mul(2).clamp(FIRST_ROOM, BATCH_ROOM);
        if first <= BATCH_ROOM && all > 0 && self.share.stretch_to(held + wanted) {
            return Ok(wanted);
        }
        let free = self.share.room(held).min(wanted);
        if first <= free {
            return Ok(free);
        }
        // On a guess it takes no more than one value can be, and does not wait.
        if (needed > 0 || first <= MAX_REQUEST)
            && self.share.answer.try_grow(first, self.share.standing)
        {
            self.share.note_claim();
            return Ok(first);
        }
        if needed <= free {
            return Ok(free);
        }
        // What is unread may be the very memory that it would wait for.
        self.deliver_all().await?;
        self.share.start_pace();
        let (pool, start) = (self.share.answer.pool().clone(), Instant::now());
        let claim = pool.claim(needed, self.share.standing);
        let claimed = self.attend(Some(self.deadline()), claim).await?;
        self.waited += start.elapsed();
        match claimed {
            Ok(claim) => {
                self.share.answer.absorb(claim);
                self.share.note_claim();
            }
            Err(_) => self.time_out(self.why_no_memory()),
        }
        Ok(needed)
    }

    /// Returns whether all that was tried fitted the room.
    async fn attempt(&mut self, room: usize) -> bool {
        let Some(attempt) = self.session.run.attempt(room) else {
            return true;
        };
        let by_index = || self.replica.health().protocol.options().reads_by_index();
        let results = match !attempt.writes() && (room > BATCH_ROOM || by_index()) {
            true => Results::Dropped,
            false => Results::Kept,
        };
        let (call, start) = (
            self.replica.call(attempt.commands.clone(), results),
            Instant::now(),
        );
        let cause = match self.waited > TIMEOUT / 2 {
            true => self.why_no_memory(),
            false => Timeout::NoMajority,
        };
        let outcome = timeout_at(self.deadline(), call).await;
        self.waited += start.elapsed();
        let run = &mut self.session.run;
        match outcome {
            Ok(Ok(results)) => return run.applied(&attempt, &results),
            Ok(Err(ExecuteError::ResultLost)) if !attempt.writes() => {}
            Ok(Err(error)) => run.fail(&attempt, error),
            Err(_) => {
                run.fail(
                    &attempt,
                    format!("{cause}: the command may yet take effect"),
                );
                self.time_out(cause);
            }
        }
        false
    }
}
