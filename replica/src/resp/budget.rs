//! The port's memory, and what one connection holds of it.
//!
//! A connection waits for memory for a request only while it has none of that kind, and then for
//! memory for the answer, never the other way round. So whoever has been served can finish.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use racs_store::Bounded;
use tokio::sync::Semaphore;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep_until};

use super::pool::{Claim, Pool, Standing};

/// What each connection may hold without asking.
const OWN: usize = 32 << 10;
/// The most spare memory for one connection.
const MOST_SPARE: usize = 512 << 10;
/// How long a client may pause while others wait for its memory.
const GRACE: Duration = Duration::from_secs(1);
/// While others wait, a client must move at a rate that frees its memory in this time.
const TRANSFER_TIME: Duration = Duration::from_secs(5);
/// How many connections with a backlog work between two looks at the others.
const BUSY_AT_ONCE: usize = 8;

/// What all connections share.
pub struct Budget {
    requests: Arc<Pool>,
    answers: Arc<Pool>,
    spare: Arc<Pool>,
    turns: Arc<Semaphore>,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            requests: Pool::new(8 << 20, 6 << 20),
            // The largest answer, and what its connection holds of a pipeline meanwhile.
            answers: Pool::new(Bounded::MAX_ROOM + (2 << 20), 6 << 20),
            spare: Pool::new(6 << 20, 0),
            turns: Arc::new(Semaphore::new(BUSY_AT_ONCE)),
        }
    }
}

/// One connection's part of the budget.
pub struct Share {
    /// For a large request or transaction: all that it can come to, until it has arrived.
    pub request: Claim,
    /// For large answers, and for all that piles up while the client does not read.
    pub answer: Claim,
    /// For longer runs of a pipeline. Nobody waits for it, since short runs work too.
    spare: Claim,
    pub standing: Standing,
    /// From when on the client counts as stalled.
    due: Instant,
    turns: Arc<Semaphore>,
}

impl Share {
    pub fn new(budget: &Budget) -> Self {
        Self {
            request: budget.requests.empty_claim(),
            answer: budget.answers.empty_claim(),
            spare: budget.spare.empty_claim(),
            standing: Standing::New,
            due: Instant::now(),
            turns: budget.turns.clone(),
        }
    }

    pub fn claimed(&self) -> usize {
        self.request.bytes() + self.answer.bytes() + self.spare.bytes()
    }

    /// How much more than `held` the connection may hold.
    pub fn room(&self, held: usize) -> usize {
        (OWN + self.claimed()).saturating_sub(held)
    }

    /// Whether it may hold this much, with spare memory if need be.
    pub fn stretch_to(&mut self, held: usize) -> bool {
        let missing = held.saturating_sub(OWN + self.claimed());
        missing == 0
            || self.spare.bytes() + missing <= MOST_SPARE
                && self.spare.try_grow(missing, Standing::Unproven)
    }

    /// Gives back what is not needed for `working` bytes of requests and `unsent` bytes in the socket's
    /// queues. A request that is still arriving keeps its claim.
    pub fn settle(&mut self, working: usize, unsent: usize, arriving: bool) {
        let mut needed = unsent + working.saturating_sub(OWN);
        self.answer.shrink_to(if unsent > 0 { needed } else { 0 });
        needed -= self.answer.bytes();
        if !arriving {
            self.request.shrink_to(needed);
        }
        (self.spare).shrink_to(needed.saturating_sub(self.request.bytes()));
    }

    pub fn note_claim(&mut self) {
        if self.standing == Standing::New {
            self.standing = Standing::Unproven;
        }
    }

    pub fn note_idle(&mut self) {
        if self.standing == Standing::Unproven {
            self.standing = Standing::Proven;
        }
    }

    /// From now on it is the client's turn.
    pub fn start_pace(&mut self) {
        self.due = Instant::now() + GRACE;
    }

    /// The client has sent or taken these bytes.
    pub fn note_progress(&mut self, bytes: usize) {
        if bytes > 0 && self.claimed() > 0 {
            let earned = TRANSFER_TIME.mul_f64(bytes as f64 / self.claimed() as f64);
            let now = Instant::now();
            self.due = (self.due.max(now) + earned).min(now + GRACE);
        }
    }

    /// Resolves once the client is behind its pace, and another waits for what it holds.
    pub async fn stalled(&self, has_unread_answers: bool) {
        let wanted = async |pool: &Pool, holds: bool| {
            if !holds {
                return pending().await;
            }
            sleep_until(self.due).await;
            pool.wanted().await;
            pool.note_stall();
        };
        let holds_answers = has_unread_answers && self.answer.bytes() + self.spare.bytes() > 0;
        tokio::select! {
            () = wanted(self.request.pool(), self.request.bytes() > 0) => {}
            () = wanted(self.answer.pool(), holds_answers) => {}
        }
    }

    /// A connection with a backlog calls this between its steps. However many of them there are, one
    /// with a single request then waits for only a few.
    pub async fn take_turn(&self) {
        let _turn = self.turns.acquire().await;
        yield_now().await;
    }
}
