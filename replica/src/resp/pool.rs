//! Memory that connections take turns with.
//!
//! Whether a client will stall shows only once it has been given memory. So a crowd of stalling
//! clients makes a long queue, which moves slowly. Others get past it in two ways:
//!
//! - A reserve serves those who have just come, and never the queue.
//! - While holders are being cut off, the queue is served from its end, since those who came with
//!   a stalling client are likely to stall too.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

/// How long the queue is served from its end after a holder was cut off.
const SUSPICION: Duration = Duration::from_secs(2);
/// The part of the reserve that is only for [`Standing::Proven`] connections.
const FOR_THE_PROVEN: usize = (2 << 20) + (64 << 10);

/// What a connection has done with shared memory so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// It has had some, and has not been idle since. It gets none of the reserve.
    Unproven,
    New,
    /// It has had some, and saw that exchange through.
    Proven,
}

pub struct Pool {
    state: Mutex<State>,
    has_queue: watch::Sender<bool>,
}

struct State {
    free: Parts,
    queue: VecDeque<Waiter>,
    last_stall: Option<Instant>,
}

#[derive(Clone, Copy, Default)]
struct Parts {
    main: usize,
    reserve: usize,
}

struct Waiter {
    bytes: usize,
    standing: Standing,
    grant: oneshot::Sender<Claim>,
}

/// Bytes of a pool, which go back when it is dropped.
pub struct Claim {
    pool: Arc<Pool>,
    parts: Parts,
}

impl Pool {
    pub fn new(main: usize, reserve: usize) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                free: Parts { main, reserve },
                queue: VecDeque::new(),
                last_stall: None,
            }),
            has_queue: watch::Sender::new(false),
        })
    }

    pub fn empty_claim(self: &Arc<Self>) -> Claim {
        let (pool, parts) = (self.clone(), Parts::default());
        Claim { pool, parts }
    }

    /// Waits for a turn. Whoever holds a claim on this pool meanwhile may wait in vain.
    pub async fn claim(self: Arc<Self>, bytes: usize, standing: Standing) -> Claim {
        /// Lets the others go on when a waiter gives up.
        struct Place(Arc<Pool>, oneshot::Receiver<Claim>);
        impl Drop for Place {
            fn drop(&mut self) {
                self.1.close();
                self.0.give_back(Parts::default());
            }
        }

        let mut claim = self.empty_claim();
        if claim.try_grow(bytes, standing) {
            return claim;
        }
        let (grant, granted) = oneshot::channel();
        let mut place = Place(self.clone(), granted);
        self.lock().queue.push_back(Waiter {
            bytes,
            standing,
            grant,
        });
        self.give_back(Parts::default());
        let granted = (&mut place.1).await;
        granted.expect("a waiter leaves the queue with a claim, or when it gives up")
    }

    /// Resolves once somebody waits.
    pub async fn wanted(&self) {
        self.has_queue.subscribe().wait_for(|has| *has).await.ok();
    }

    pub fn note_stall(&self) {
        self.lock().last_stall = Some(Instant::now());
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also serves the queue.
    fn give_back(self: &Arc<Self>, parts: Parts) {
        let (mut state, mut served) = (self.lock(), Vec::new());
        state.free.main += parts.main;
        state.free.reserve += parts.reserve;
        state.queue.retain(|waiter| !waiter.grant.is_closed());
        while let Some(next) = state.next_in_turn()
            && let Some(left) = state.free.main.checked_sub(state.queue[next].bytes)
        {
            state.free.main = left;
            served.extend(state.queue.remove(next));
        }
        let has_queue = !state.queue.is_empty();
        (self.has_queue).send_if_modified(|had| std::mem::replace(had, has_queue) != has_queue);
        // A claim that nobody takes comes back here.
        drop(state);
        for waiter in served {
            let mut claim = self.empty_claim();
            claim.parts.main = waiter.bytes;
            waiter.grant.send(claim).ok();
        }
    }
}

impl State {
    fn next_in_turn(&self) -> Option<usize> {
        let mut places = 0..self.queue.len();
        match self.last_stall.filter(|_| !places.is_empty()) {
            Some(stall) if stall.elapsed() < SUSPICION => {
                places.max_by_key(|place| self.queue[*place].standing)
            }
            _ => places.next(),
        }
    }
}

impl Claim {
    pub fn bytes(&self) -> usize {
        self.parts.main + self.parts.reserve
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// Adds these bytes, if it can do so at once and take none that the queue waits for.
    pub fn try_grow(&mut self, bytes: usize, standing: Standing) -> bool {
        let from_reserve = match standing {
            Standing::Unproven => usize::MAX,
            // Large claims leave room for smaller ones.
            Standing::New => bytes + bytes / 2 + FOR_THE_PROVEN,
            Standing::Proven => bytes,
        };
        let mut state = self.pool.lock();
        if state.queue.is_empty() && bytes <= state.free.main {
            state.free.main -= bytes;
            self.parts.main += bytes;
        } else if from_reserve <= state.free.reserve {
            state.free.reserve -= bytes;
            self.parts.reserve += bytes;
        } else {
            return false;
        }
        true
    }

    pub fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.pool, &other.pool));
        let Parts { main, reserve } = std::mem::take(&mut other.parts);
        self.parts.main += main;
        self.parts.reserve += reserve;
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        if let Some(excess @ 1..) = self.bytes().checked_sub(bytes) {
            let reserve = excess.min(self.parts.reserve);
            let main = excess - reserve;
            self.parts.main -= main;
            self.parts.reserve -= reserve;
            self.pool.give_back(Parts { main, reserve });
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::task::{Context, Poll, Waker};

    use super::Standing::*;
    use super::*;

    type Waiting = Pin<Box<dyn Future<Output = Claim>>>;

    fn poll(waiting: &mut Waiting) -> Option<Claim> {
        match waiting
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        {
            Poll::Ready(claim) => Some(claim),
            Poll::Pending => None,
        }
    }

    fn queue(pool: &Arc<Pool>, bytes: usize, standing: Standing) -> Waiting {
        let mut waiting: Waiting = Box::pin(pool.clone().claim(bytes, standing));
        assert!(poll(&mut waiting).is_none());
        waiting
    }

    fn take(pool: &Arc<Pool>, bytes: usize, standing: Standing) -> Option<Claim> {
        let mut claim = pool.empty_claim();
        claim.try_grow(bytes, standing).then_some(claim)
    }

    #[test]
    fn a_large_claim_is_not_overtaken_until_it_gives_up_and_nothing_is_lost() {
        let pool = Pool::new(10, 0);
        let held = take(&pool, 5, New).unwrap();
        let (large, mut small) = (queue(&pool, 10, New), queue(&pool, 1, Proven));
        drop(large);
        assert_eq!(poll(&mut small).map(|claim| claim.bytes()), Some(1));
        let served_too_late = queue(&pool, 10, New);
        drop((held, served_too_late));
        assert!(take(&pool, 10, New).is_some() && !*pool.has_queue.borrow());
    }

    #[test]
    fn after_a_stall_the_best_and_the_latest_go_first() {
        let pool = Pool::new(1, 0);
        let mut held = take(&pool, 1, New);
        let mut waiting = [New, Proven, New, Unproven].map(|standing| queue(&pool, 1, standing));
        for next in [1, 2, 0, 3] {
            pool.note_stall();
            drop(held.take());
            held = Some(poll(&mut waiting[next]).unwrap());
        }
    }

    #[test]
    fn a_crowd_of_newcomers_leaves_some_of_the_reserve_to_smaller_and_to_proven_claims() {
        let pool = Pool::new(0, 6 << 20);
        let crowd = |bytes| Vec::from_iter(std::iter::from_fn(|| take(&pool, bytes, New)));
        assert!(take(&pool, 1, Unproven).is_none());
        let (large, small) = (crowd(2 << 20), crowd(20_000));
        assert!(!large.is_empty() && !small.is_empty());
        assert!(take(&pool, 2 << 20, Proven).is_some());
    }
}
