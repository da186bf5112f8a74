//! Followers send their votes to each other too, and commit without waiting for the leader's word.

use std::time::Duration;

use crate::log::Cx;
use crate::racs::Racs;
use crate::racs::block::BlockId;
use crate::racs::message::Message;
use crate::replica_set::ReplicaSet;
use crate::{Config, Delays, ReplicaId};

/// A vote covers all blocks before it. So spacing them out bounds their rate, whatever the size
/// of the cluster and the number of blocks.
const GAP_PER_REPLICA: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(super) struct SharedVotes {
    /// The peers to which they go.
    far: ReplicaSet,
    /// The last block whose vote went to them.
    shared: BlockId,
    next: Duration,
    is_waiting: bool,
}

fn gap(config: &Config) -> Duration {
    GAP_PER_REPLICA * config.replicas as u32
}

impl SharedVotes {
    /// A peer gains at most its round trip to the leader, and on a LAN that is not worth a message.
    /// Where two are a majority, nobody needs a third vote.
    pub fn note_delays(&mut self, leader: ReplicaId, delays: &Delays, config: &Config) {
        self.far = ReplicaSet::default();
        for peer in config.peers().filter(|_| config.majority() > 2) {
            if u128::from(delays.micros(leader, peer)) > gap(config).as_micros() {
                self.far.insert(peer);
            }
        }
    }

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
        if state.shared != high && state.far.count() > 0 {
            state.is_waiting = cx.now() < state.next;
            if !state.is_waiting {
                state.shared = high;
                state.next = cx.now() + gap(cx.config());
                let is_far = |peer: &ReplicaId| *peer != leader && state.far.contains(*peer);
                let round = high.round;
                cx.multicast(
                    cx.config().peers().filter(is_far),
                    &Message::Vote { view, round },
                );
            }
        }
        self.synchronous.note_vote(leader, high.round);
        self.commit_what_a_majority_voted_for(cx);
    }
}
