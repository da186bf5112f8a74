//! Gets missing blocks from peers, and serves theirs.

use std::time::Duration;

use super::Racs;
use super::block::{Block, BlockId, Round};
use super::message::{MAX_HAVE, Message};
use super::waiting::Arrival;
use crate::backoff::earliest;
use crate::batching::first_bytes;
use crate::log::Cx;
use crate::{Backoff, Config, ReplicaId};

/// Each peer is asked apart, so one that has crashed holds up nothing but its own messages.
pub(super) struct Fetcher {
    peers: Vec<Peer>,
    /// Who should have the commit target.
    source: Option<ReplicaId>,
    /// Runs while the target is missing and the commit stays the same. Then another peer is tried.
    rotation: Backoff,
    last_tried: ReplicaId,
    commit: Round,
}

#[derive(Clone)]
struct Peer {
    /// The latest missing block that it named.
    wanted: Option<BlockId>,
    /// What the unanswered request is for.
    asked: Option<BlockId>,
    retry: Backoff,
    /// Where its last answer ended.
    received: BlockId,
}

impl Fetcher {
    pub fn new(config: &Config) -> Self {
        let peer = Peer {
            wanted: None,
            asked: None,
            retry: Backoff::new(&config.tuning),
            received: BlockId::default(),
        };
        Self {
            peers: vec![peer; config.replicas],
            source: None,
            rotation: Backoff::new(&config.tuning),
            last_tried: config.id,
            commit: Round(0),
        }
    }

    pub fn note_source(&mut self, holder: ReplicaId) {
        self.source.get_or_insert(holder);
    }

    /// Stops waiting for an answer, which was lost or is of no more use.
    pub fn forget_request(&mut self, peer: ReplicaId) {
        self.peers[peer].asked = None;
        self.peers[peer].retry.stop();
    }

    /// Stops wanting the blocks that were named in a view that is over.
    pub fn forget_wanted(&mut self) {
        self.peers.iter_mut().for_each(|peer| peer.wanted = None);
    }

    pub fn deadline(&self) -> Option<Duration> {
        let retries = self.peers.iter().map(|peer| peer.retry.deadline());
        earliest(retries.chain([self.rotation.deadline()]))
    }

    fn rotate_source(&mut self, behind: bool, commit: Round, cx: &Cx<Racs>) {
        if std::mem::replace(&mut self.commit, commit) != commit || cx.is_receiving_history() {
            self.rotation.stop();
        }
        self.rotation.run_while(behind, cx.now());
        if !behind {
            self.source = None;
        } else if self.rotation.fire(cx.now()) {
            let last = self.source.unwrap_or(self.last_tried);
            self.source = cx.config().peer_after(last);
            self.last_tried = self.source.unwrap_or(last);
        }
    }
}

impl Racs {
    /// Notes that a message of `holder` counts only once this block is held.
    pub(super) fn fetch_if_missing(&mut self, id: BlockId, holder: ReplicaId) {
        if self.tree.lacks(id) {
            self.fetcher.peers[holder].wanted = Some(id);
        }
    }

    pub(super) fn fetch_missing(&mut self, cx: &mut Cx<Self>) {
        let (behind, commit) = (self.tree.lacks(self.target), self.tree.root());
        self.fetcher.rotate_source(behind, commit.round, cx);
        for id in cx.config().peers() {
            let target = (self.fetcher.source == Some(id)).then_some(self.target);
            let peer = &mut self.fetcher.peers[id];
            peer.wanted.take_if(|wanted| !self.tree.lacks(*wanted));
            if peer.asked.is_some() && !peer.retry.fire(cx.now()) {
                continue;
            }
            let gap = |block| Some((block, self.waiting.gap(block, &self.tree)?));
            let request = peer.wanted.and_then(gap).or_else(|| target.and_then(gap));
            peer.asked = request.map(|(block, _)| block);
            peer.retry.run_while(request.is_some(), cx.now());
            if let Some((_, want)) = request {
                let have = self.have(id);
                cx.out().count("fetch", 1);
                cx.send(id, &Message::Fetch { want, have, commit });
            }
        }
    }

    /// Blocks that an answer from `peer` need not repeat, nor their ancestors.
    fn have(&self, peer: ReplicaId) -> Vec<BlockId> {
        let received = self.fetcher.peers[peer].received;
        let marks = [self.promises.high, received].into_iter();
        let latest = self.tree.open().rev().map(|block| block.id);
        let here = |id: &BlockId| {
            self.tree.get(*id).is_some()
                || self.waiting.contains(*id) && self.waiting.gap(*id, &self.tree).is_none()
        };
        marks.filter(here).chain(latest).take(MAX_HAVE).collect()
    }

    /// Sends the oldest blocks that `to` lacks of `want`'s chain, or of the committed one if
    /// `want` is not here.
    pub(super) fn serve(
        &self,
        to: ReplicaId,
        want: BlockId,
        have: &[BlockId],
        their_commit: BlockId,
        cx: &mut Cx<Self>,
    ) {
        let commit = self.tree.root();
        let is_committed = |id: &BlockId| self.tree.committed_in(id.round) == Some(*id);
        let last = match self.tree.get(want).is_some() || is_committed(&want) {
            true => want.round,
            false => commit.round,
        };
        let open: Vec<&Block> = self.tree.ancestry(want).collect();
        let shared = open
            .iter()
            .map(|block| block.id)
            .find(|id| have.contains(id));
        let known = have.iter().copied().filter(is_committed).chain(shared);
        let after = known.fold(their_commit.round, |after, id| after.max(id.round));
        let Some(committed) = self.tree.committed_after(after) else {
            return cx.offer_snapshot(to);
        };
        let chain = committed.chain(open.into_iter().rev().filter(|b| b.id.round > after));
        let wanted = chain.take_while(|block| block.id.round <= last);
        let (blocks, _) = first_bytes(
            wanted.cloned(),
            cx.config().tuning.burst_bytes(),
            Block::size,
        );
        // Open blocks alone are what a vote or a fallback waits for.
        match after < commit.round {
            true => cx.send_history(to, &Message::Blocks { blocks, commit }),
            false => cx.send(to, &Message::Blocks { blocks, commit }),
        }
    }

    pub(super) fn receive_blocks(
        &mut self,
        from: ReplicaId,
        blocks: Vec<Block>,
        their_commit: BlockId,
        cx: &mut Cx<Self>,
    ) {
        let state = |racs: &Self, id| (racs.tree.lacks(id), racs.waiting.gap(id, &racs.tree));
        let (mut useful, mut newest_committed) = (false, None);
        for block in blocks {
            let (id, committed) = (block.id, block.id.round <= their_commit.round);
            if committed {
                self.learn_commit(block.parent, from, cx);
                newest_committed = Some(id);
            }
            let before = (!useful).then(|| state(self, id));
            let mut arrival = Arrival::whole(block, from);
            arrival.committed = committed;
            self.receive_block(arrival, cx);
            useful |=
                before.is_some_and(|was| was != state(self, id) && state(self, id).1.is_none());
            self.fetcher.peers[from].received = id;
        }
        if let Some(id) = newest_committed {
            self.commit(id, cx);
        }
        // Asking again would bring the same answer. If it matters, the peer will name it again.
        let peer = &mut self.fetcher.peers[from];
        if !useful && let Some(asked) = peer.asked {
            peer.wanted.take_if(|wanted| *wanted == asked);
            self.fetcher.source.take_if(|source| *source == from);
        }
        self.fetcher.forget_request(from);
    }
}
