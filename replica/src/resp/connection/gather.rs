//! Reads requests, as far as there is memory for them.

use std::io;

use bytes::BytesMut;
use tokio::task::yield_now;
use tokio::time::Instant;

use super::{Connection, Interrupted, TIMEOUT, Timeout};
use crate::resp::pool::Standing;
use crate::resp::request::MAX_REQUEST;

const READ_SIZE: usize = 8 << 10;
/// The most of a large request that is read before other connections have a turn.
const LARGEST_READ: usize = 256 << 10;
/// A run takes no more requests once it holds this much.
const RUN_BYTES: usize = 256 << 10;
/// What a run leaves free for the values that it reads.
const LEAST_ROOM: usize = 4 << 10;
/// A transaction past this size must arrive in time, like a large request.
const SMALL_TRANSACTION: usize = 16 << 10;

impl Connection {
    /// Waits for a request, and takes those that have arrived with it. False at the end of the input.
    pub(super) async fn gather(&mut self) -> io::Result<bool> {
        if self.socket.unsent() == 0 {
            self.answered_up_to = self.position();
        }
        if self.backlog || !self.input.is_empty() {
            self.share.take_turn().await;
        }
        let start = self.position();
        let mut hungry = self.parse();
        while self.session.run.is_empty() {
            if self.socket.has_ended() {
                return Ok(false);
            }
            self.read().await?;
            let before = self.position();
            hungry = self.parse();
            if self.session.run.is_empty() && self.position() > before {
                // It was skipped, or blank.
                self.share.take_turn().await;
            }
        }
        let end = self.position() + RUN_BYTES as u64;
        while hungry && self.backlog && self.position() < end && self.read_what_has_arrived()? {
            hungry = self.parse();
        }
        if self.overdue.as_ref().is_some_and(|o| o.end > start) {
            self.extend_overdue();
        }
        // A copy of the rest lets go of the buffer.
        self.input = BytesMut::from(&self.input[..]);
        Ok(true)
    }

    /// Gives the session the requests in the input. Returns whether the run could take more.
    fn parse(&mut self) -> bool {
        if self.parser.is_skipping() {
            match self.parser.discard(&mut self.input) {
                Ok(true) => self.extend_overdue(),
                Ok(false) => return false,
                Err(error) => self.session.refuse(error),
            }
        }
        while !self.session.is_closing() && !self.run_is_full() {
            let (overdue, place) = (self.overdue_cause(), self.session.run.len());
            match self.parser.next(&mut self.input) {
                Ok(None) => return true,
                Ok(Some(words)) => self.session.request(&words),
                Err(error) => self.session.refuse(error),
            }
            if let Some(cause) = overdue {
                self.session.run.fail_from(place, cause.not_tried());
            }
            if self.session.queued_bytes() == 0 {
                self.end_arrival();
            }
        }
        false
    }

    fn run_is_full(&mut self) -> bool {
        let run = &self.session.run;
        // What is left of a claim must not go to the next request, for which it may be too little.
        let claim_is_used = self.share.request.bytes() > 0 && !self.claim_is_open;
        !run.is_empty()
            && (run.len() >= self.run_length
                || run.held() >= RUN_BYTES
                || claim_is_used
                || !self.share.stretch_to(self.held() + LEAST_ROOM))
    }

    fn overdue_cause(&self) -> Option<Timeout> {
        let overdue = self.overdue.as_ref()?;
        (self.position() < overdue.end).then_some(overdue.cause)
    }

    /// What the request that is arriving lacks at least.
    fn missing(&self) -> usize {
        match self.parser.is_skipping() {
            true => 0,
            false => self.parser.at_least().saturating_sub(self.input.len()),
        }
    }

    /// Lengthens a run without a wait. Returns whether there was more.
    fn read_what_has_arrived(&mut self) -> io::Result<bool> {
        let (missing, most) = (self.missing(), self.missing() + READ_SIZE);
        Ok(self.input.len() + missing <= RUN_BYTES
            && (missing <= READ_SIZE || missing <= self.socket.arrived())
            && self.share.stretch_to(self.held() + most + LEAST_ROOM)
            && self.read_up_to(most)? > 0)
    }

    /// Waits for more of the first request, and reads it. Or else refuses that request.
    async fn read(&mut self) -> io::Result<()> {
        if self.session.queued_bytes() > SMALL_TRANSACTION {
            self.start_arrival();
        }
        if self.socket.stashed() == 0 {
            if self.held() == 0 {
                self.share.note_idle();
            }
            self.settle();
            let tcp = self.socket.tcp.clone();
            match self.attend(self.arrival_deadline, tcp.readable()).await? {
                Ok(ready) => ready?,
                Err(interrupted) => {
                    self.give_up_on_sender(interrupted);
                    return Ok(());
                }
            }
        }
        let most = self.missing().max(READ_SIZE);
        if self.make_room(most).await?
            && self.read_up_to(most.min(LARGEST_READ))? > 0
            && self.claim_is_open
        {
            yield_now().await;
        }
        Ok(())
    }

    fn start_arrival(&mut self) {
        self.arrival_deadline = self.arrival_deadline.or(Some(self.deadline()));
    }

    fn give_up_on_sender(&mut self, interrupted: Interrupted) {
        if matches!(interrupted, Interrupted::Late) && self.waited > TIMEOUT / 2 {
            return self.refuse_for_lack_of_memory();
        }
        self.session.refuse(match interrupted {
            Interrupted::Late => format!("a request took over {TIMEOUT:?} to arrive"),
            Interrupted::Stalled => "a request stalled while others waited for its memory".into(),
        });
        self.input.clear();
        self.end_arrival();
    }

    /// Gets the memory to read `most` bytes. False if the request was refused for lack of it.
    async fn make_room(&mut self, most: usize) -> io::Result<bool> {
        let (queued, size) = (self.session.queued_bytes(), self.parser.at_most());
        if self.share.room(self.held()) >= most || self.parser.is_skipping() {
            return Ok(true);
        }
        // The claim covers any transaction that is allowed, and its `EXEC`.
        if self.claim_is_open && queued > 0 && self.parser.at_least() > READ_SIZE {
            let limit = MAX_REQUEST >> 20;
            self.skip(format!("a transaction may have at most {limit} MiB"));
            return Ok(false);
        }
        let is_small_step = queued > 0 && self.input.len() + most <= 2 * READ_SIZE;
        if self.claim_is_open || is_small_step && self.share.stretch_to(self.held() + most) {
            return Ok(true);
        }
        if let Some(cause) = self.overdue_cause().filter(|_| !self.input.is_empty()) {
            self.skip(cause.not_tried());
            return Ok(false);
        }
        let (size, standing) = match queued {
            0 if self.cannot_stall(size) => (size, Standing::Proven),
            0 => (size, self.share.standing),
            _ => (MAX_REQUEST, self.share.standing),
        };
        let claim = self.share.request.pool().clone().claim(size, standing);
        let start = Instant::now();
        let claimed = self.attend(Some(self.deadline()), claim).await?;
        self.waited += start.elapsed();
        let Ok(claim) = claimed else {
            self.refuse_for_lack_of_memory();
            return Ok(false);
        };
        self.share.request.absorb(claim);
        self.claim_is_open = true;
        self.share.note_claim();
        self.share.start_pace();
        self.start_arrival();
        if queued == 0 {
            // At once, since growing would copy it again and again.
            let mut input = BytesMut::with_capacity(size.max(self.input.len()) + READ_SIZE);
            input.extend_from_slice(&self.input);
            self.input = input;
        }
        Ok(true)
    }

    /// Whether a request of this size is all there, stands alone, and follows no unread answer.
    fn cannot_stall(&self, size: usize) -> bool {
        size <= self.input.len() + self.socket.arrived()
            && self.socket.unsent() == 0
            && !self.session.is_in_transaction()
    }

    fn refuse_for_lack_of_memory(&mut self) {
        let cause = self.why_no_memory();
        self.time_out(cause);
        self.end_arrival();
        match self.session.queued_bytes() {
            0 if !self.input.is_empty() => self.skip(cause.not_tried()),
            _ => self.session.end_with(cause.not_tried()),
        }
    }

    /// Refuses the request that is arriving, and keeps the connection.
    fn skip(&mut self, cause: String) {
        self.session.refuse_unread(cause);
        self.parser.skip();
        self.end_arrival();
    }

    fn read_up_to(&mut self, most: usize) -> io::Result<usize> {
        let read = self.socket.read(&mut self.input, most)?;
        self.backlog = read == most || self.socket.stashed() > 0;
        self.share.note_progress(read);
        if read == 0 && self.share.request.bytes() == 0 {
            // A connection that waits has no buffer beyond its input.
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(read)
    }
}
