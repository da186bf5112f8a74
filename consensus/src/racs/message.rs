//! What RACS replicas send each other.

use serde::{Deserialize, Serialize};

use super::block::{Block, BlockId, Round, View};
use crate::{BatchId, Malformed, ReplicaId};

/// More batches than this do not fit a block.
const MAX_REFERENCES: usize = 1 << 16;
/// The most blocks that a fetch names as held.
pub(super) const MAX_HAVE: usize = 64;

/// Each `commit` is the sender's last committed block.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    NewView {
        view: View,
        high: BlockId,
        commit: BlockId,
    },
    Propose {
        block: Block,
        commit: BlockId,
    },
    Heartbeat {
        tip: BlockId,
        commit: BlockId,
    },
    /// A vote for all of the view's synchronous blocks up to `round`. It also answers a heartbeat.
    Vote {
        view: View,
        round: Round,
    },
    Commit(BlockId),
    Timeout {
        view: View,
        high: BlockId,
        commit: BlockId,
    },
    FallbackPropose {
        block: Block,
        /// Batches that all replicas were sent before. They go in front of the block's own.
        references: Vec<BatchId>,
        /// The parent of the chain's level-1 block.
        base: BlockId,
        commit: BlockId,
    },
    /// A fallback proposal again, by name. Whoever lacks it fetches it.
    FallbackRemind {
        id: BlockId,
        base: BlockId,
        commit: BlockId,
    },
    FallbackVote(BlockId),
    /// The sender's final block is certified.
    Complete(BlockId),
    /// The mean latency of the sender's clients since its last fallback, whose length was `k`.
    Latency {
        k: u8,
        micros: u64,
    },
    /// Asks for `want` and its ancestors, down to `commit` or one of `have`.
    Fetch {
        want: BlockId,
        have: Vec<BlockId>,
        commit: BlockId,
    },
    /// A piece of a chain that runs through `commit`, oldest first.
    Blocks {
        blocks: Vec<Block>,
        commit: BlockId,
    },
}

impl Message {
    /// A view that the sender has reached.
    pub fn view(&self) -> View {
        match self {
            Self::NewView { view, .. } | Self::Vote { view, .. } | Self::Timeout { view, .. } => {
                *view
            }
            Self::Propose { block, .. } | Self::FallbackPropose { block, .. } => block.id.view,
            Self::Heartbeat { tip: id, .. }
            | Self::FallbackRemind { id, .. }
            | Self::FallbackVote(id)
            | Self::Complete(id) => id.view,
            Self::Commit(commit) | Self::Fetch { commit, .. } | Self::Blocks { commit, .. } => {
                commit.view_after_commit()
            }
            Self::Latency { .. } => View(0),
        }
    }

    pub fn commit(&self) -> Option<BlockId> {
        match self {
            Self::NewView { commit, .. }
            | Self::Propose { commit, .. }
            | Self::Heartbeat { commit, .. }
            | Self::Commit(commit)
            | Self::Timeout { commit, .. }
            | Self::FallbackPropose { commit, .. }
            | Self::FallbackRemind { commit, .. }
            | Self::Fetch { commit, .. }
            | Self::Blocks { commit, .. } => Some(*commit),
            Self::Vote { .. }
            | Self::FallbackVote(_)
            | Self::Complete(_)
            | Self::Latency { .. } => None,
        }
    }

    /// Checks that a sound replica `from` could have sent it.
    pub fn check(&self, from: ReplicaId, replicas: usize) -> Result<(), Malformed> {
        let settled = |id: &BlockId| {
            id.check(replicas)?;
            let earlier = id.view_after_commit() <= self.view();
            Malformed::unless(earlier, "a block from after its message")
        };
        let own = |id: &BlockId, in_fallback: bool| {
            id.check(replicas)?;
            let sound = id.proposer == from && (id.level > 0) == in_fallback;
            Malformed::unless(sound, "a block of another proposer or mode")
        };
        self.commit().iter().try_for_each(settled)?;
        match self {
            Self::NewView { high, .. } | Self::Timeout { high, .. } => settled(high),
            Self::Propose { block, .. } => block.check(replicas).and(own(&block.id, false)),
            Self::Heartbeat { tip, .. } => own(tip, false),
            Self::FallbackPropose {
                block,
                references,
                base,
                ..
            } => {
                Malformed::unless(references.len() <= MAX_REFERENCES, "too many batches")?;
                block.check(replicas)?;
                own(&block.id, true).and(settled(base))
            }
            Self::FallbackRemind { id, base, .. } => own(id, true).and(settled(base)),
            Self::Complete(id) => own(id, true),
            Self::Fetch { have, .. } => Malformed::unless(have.len() <= MAX_HAVE, "a long fetch"),
            Self::Blocks { blocks, .. } => blocks.iter().try_for_each(|b| b.check(replicas)),
            Self::Vote { .. } | Self::Commit(_) | Self::FallbackVote(_) | Self::Latency { .. } => {
                Ok(())
            }
        }
    }
}
