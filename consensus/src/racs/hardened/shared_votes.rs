//! Followers send their votes to each other too, and commit without waiting for the leader's word.

use std::time::Duration;

use crate::log::Cx;
use crate::racs::Racs;
use crate::racs::block::BlockId;
use crate::racs::message::Message;

/// A vote covers all blocks before it. So spacing them out bounds their rate, whatever the size
/// of the cluster and the number of blocks.
const GAP_PER_REPLICA: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(super) struct SharedVotes {
    /// The last block whose vote went to all.
    shared: BlockId,
    next: Duration,
    is_waiting: bool,
}

impl SharedVotes {
    pub fn deadline(&self) -> Option<Duration> {
        self.is_waiting.then_some(self.next)
    }
}

impl Racs {
    /// `high` is this replica's vote, and the leader's too: it stored the block before it sent it.
    pub(in crate::racs) fn share_votes(&mut self, cx: &mut Cx<Self>) {
        let (view, high, leader) = (self.promises.view, self.promises.high, self.leader());
        let Some(state) = &mut self.policies.shared_votes else {
            return;
        };
        state.is_waiting = false;
        if leader == self.me || !high.is_synchronous_in(view) {
            return;
        }
        // Where two are a majority, nobody needs a third vote.
        if state.shared != high && cx.config().majority() > 2 {
            state.is_waiting = cx.now() < state.next;
            if !state.is_waiting {
                state.shared = high;
                state.next = cx.now() + GAP_PER_REPLICA * self.replicas as u32;
                let followers = cx.config().peers().filter(|peer| *peer != leader);
                let round = high.round;
                cx.multicast(followers, &Message::Vote { view, round });
            }
        }
        self.synchronous.note_vote(leader, high.round);
        self.commit_what_a_majority_voted_for(cx);
    }
}
