//! Rules 6 to 13: every replica builds a chain, and a common coin elects one afterwards.

use std::time::Duration;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::Racs;
use super::block::{Block, BlockId, MAX_LEVEL, View};
use super::bugs;
use super::message::Message;
use super::synchronous::Synchronous;
use crate::log::Cx;
use crate::{Backoff, Config, Options, ReplicaId};

/// The replica that the coin elects in a view.
pub(super) fn coin(config: &Config, view: View) -> ReplicaId {
    let mut generator = ChaCha8Rng::from_seed(config.coin_seed);
    generator.set_stream(view.0);
    generator.random_range(0..config.replicas as u64) as ReplicaId
}

/// A replica's latest block in this fallback.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub id: BlockId,
    /// The parent of its chain's level-1 block.
    pub base: BlockId,
}

/// What a replica has seen of the current view's fallback.
pub(super) struct Fallback {
    peers: Vec<Peer>,
    /// Runs in the fallback, and starts anew with each own step.
    resend: Backoff,
}

#[derive(Clone, Default)]
struct Peer {
    /// The `high` in its `Timeout`.
    timed_out: Option<BlockId>,
    proposal: Option<Proposal>,
    /// Whether it waits for a vote on `proposal`.
    unanswered: bool,
    /// The last block of this replica that it voted for.
    voted: Option<BlockId>,
    /// Its final block, once that is certified.
    complete: Option<BlockId>,
}

impl Fallback {
    pub fn new(config: &Config) -> Self {
        Self {
            peers: vec![Peer::default(); config.replicas],
            resend: Backoff::new(&config.tuning),
        }
    }

    pub fn note_timeout(&mut self, from: ReplicaId, high: BlockId) {
        self.peers[from].timed_out = Some(high);
    }

    pub fn note_proposal(&mut self, from: ReplicaId, proposal: Proposal) {
        let peer = &mut self.peers[from];
        if peer
            .proposal
            .is_none_or(|p| p.id.level <= proposal.id.level)
        {
            peer.proposal = Some(proposal);
            peer.unanswered = true;
        }
    }

    pub fn note_complete(&mut self, id: BlockId) {
        self.peers[id.proposer].complete = Some(id);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.resend.deadline()
    }

    fn count(&self, counts: impl Fn(&Peer) -> bool) -> usize {
        self.peers.iter().filter(|peer| counts(peer)).count()
    }
}

impl Racs {
    pub(super) fn run_fallback(&mut self, cx: &mut Cx<Self>) {
        if !self.promises.in_fallback && self.must_fall_back(cx) {
            self.enter_fallback(cx);
        }
        if self.promises.in_fallback {
            self.vote(cx);
            self.extend_own_chain(cx);
            self.borrow_parent(cx);
            self.fallback.resend.run_while(true, cx.now());
            if self.fallback.resend.fire(cx.now()) {
                self.resend_fallback(cx.config().peers(), cx);
            }
        }
        self.finish_fallback(cx);
    }

    /// Rule 6.
    fn must_fall_back(&mut self, cx: &Cx<Self>) -> bool {
        let (mut timeouts, mut proposals) = (0, 0);
        for replica in 0..self.replicas {
            let peer = &self.fallback.peers[replica];
            let (high, base) = (peer.timed_out, peer.proposal.map(|p| p.base));
            timeouts += usize::from(high.is_some_and(|high| self.raise_high(high, cx)));
            proposals += usize::from(base.is_some_and(|base| self.raise_high(base, cx)));
        }
        timeouts >= cx.config().majority() || proposals > 0
    }

    /// Rule 7.
    pub(super) fn enter_fallback(&mut self, cx: &mut Cx<Self>) {
        self.promises.in_fallback = true;
        let detail = format!("view {}, k = {}", self.promises.view, self.k);
        cx.out().event("fallback", detail);
        self.propose_on(self.promises.high, 1, self.promises.high, cx);
        self.report_latency(cx);
    }

    /// Rules 8 to 10, for the voter.
    fn vote(&mut self, cx: &mut Cx<Self>) {
        for (from, peer) in self.fallback.peers.iter_mut().enumerate() {
            let unanswered = peer.proposal.filter(|_| peer.unanswered);
            let Some(block) = unanswered.and_then(|proposal| self.tree.get(proposal.id)) else {
                continue;
            };
            peer.unanswered = false;
            if block.id.level > 1 || may_start_chain(block, self.promises.high, cx.options()) {
                self.promises.note_vote(block);
                cx.send(from, &Message::FallbackVote(block.id));
            }
        }
    }

    pub(super) fn note_fallback_vote(&mut self, from: ReplicaId, id: BlockId) {
        if self.promises.own.is_some_and(|own| own.id == id) {
            self.fallback.peers[from].voted = Some(id);
        }
    }

    /// Rules 9 and 10, for the proposer of a certified block.
    fn extend_own_chain(&mut self, cx: &mut Cx<Self>) {
        let Some(own) = self.promises.own else { return };
        let votes = 1 + self.fallback.count(|peer| peer.voted == Some(own.id));
        if votes < cx.config().majority() || self.tree.get(own.id).is_none() {
            return;
        }
        if !self.has_proposed_final() {
            self.propose_on(own.id, own.id.level + 1, own.base, cx);
        } else if self.fallback.peers[self.me].complete.is_none() {
            self.fallback.note_complete(own.id);
            self.fallback.resend.restart(cx.now());
            cx.broadcast(&Message::Complete(own.id));
        }
    }

    /// The end of rule 9: a replica that is refused or slow goes on from another's certified block.
    fn borrow_parent(&mut self, cx: &mut Cx<Self>) {
        let own_level = self.promises.own.map_or(1, |own| own.id.level);
        let proposals = self.fallback.peers.iter().filter_map(|peer| peer.proposal);
        let ahead = proposals.filter(|proposal| proposal.id.level > own_level);
        let held = ahead.filter_map(|p| Some((p, self.tree.get(p.id)?.parent)));
        if let Some((proposal, parent)) = held.max_by_key(|(proposal, _)| proposal.id.level)
            && !self.has_proposed_final()
        {
            cx.out().count("borrowed_parent", 1);
            self.propose_on(parent, proposal.id.level, proposal.base, cx);
        }
    }

    fn has_proposed_final(&self) -> bool {
        self.promises.final_of(self.me).is_some()
    }

    fn propose_on(&mut self, parent: BlockId, level: u8, base: BlockId, cx: &mut Cx<Self>) {
        assert!(self.promises.in_fallback, "`high` must be frozen (rule 6)");
        self.rebase(parent, cx);
        let (references, payload) = cx.round_trip_payload();
        let is_final = level >= self.k.min(MAX_LEVEL);
        let sent = Block {
            id: self.child_id(parent, level),
            parent,
            is_final,
            k: self.better_k(cx).filter(|_| is_final),
            payload,
        };
        let mut block = sent.clone();
        let referred = cx.resolve(&references).unwrap_or_default();
        block.payload.batches.splice(..0, referred);
        cx.keep_batches(&sent.payload);
        self.promises.own = Some(Proposal { id: block.id, base });
        self.promises.note_vote(&block);
        self.store(block, cx);
        self.fallback.resend.restart(cx.now());
        cx.broadcast(&Message::FallbackPropose {
            block: sent,
            references,
            base,
            commit: self.tree.root(),
        });
    }

    /// Rule 11. Nothing reads the coin of a view before this majority exists somewhere, or a
    /// handover has ended the view.
    fn finish_fallback(&mut self, cx: &mut Cx<Self>) {
        if self.fallback.count(|peer| peer.complete.is_some()) >= cx.config().majority() {
            self.enter_view(self.promises.view + 1, true, cx);
        }
    }

    /// Rule 13 (◆4).
    pub(super) fn jump(&mut self, view: View, cx: &mut Cx<Self>) {
        cx.out().count("view_jump", 1);
        self.enter_view(view, !cx.options().is_planted(&bugs::ADOPT_ON_JUMP), cx);
    }

    /// Rule 12 (◆3): a majority voted for any elected block that is committed, and each of them
    /// carries it into the next view.
    pub(super) fn enter_view(&mut self, view: View, adopt: bool, cx: &mut Cx<Self>) {
        let elected = coin(cx.config(), self.promises.view);
        let complete = self.fallback.peers[elected].complete;
        let block = self.promises.final_of(elected).or(complete);
        if let Some(id) = block.filter(|id| adopt && self.tree.get(*id).is_some()) {
            self.promises.high = id;
        }
        self.promises.enter(view);
        self.synchronous = Synchronous::new(cx.config(), cx.now());
        self.fallback = Fallback::new(cx.config());
        self.fetcher.forget_wanted();
        cx.out().new_view(view.0, self.leader());
        if let Some(id) = complete.filter(|_| adopt) {
            self.learn_commit(id, elected, cx);
            self.commit_towards_target(cx);
        }
        self.k = self.k_for_next_view(cx.config());
    }

    /// Sends all that a peer needs to finish this fallback.
    pub(super) fn resend_fallback(
        &self,
        to: impl IntoIterator<Item = ReplicaId>,
        cx: &mut Cx<Self>,
    ) {
        let commit = self.tree.root();
        let remind = |Proposal { id, base }| Message::FallbackRemind { id, base, commit };
        let complete = self.fallback.peers[self.me].complete;
        let messages = [
            self.promises.own.map(remind),
            complete.map(Message::Complete),
        ];
        for peer in to {
            messages.iter().flatten().for_each(|m| cx.send(peer, m));
        }
    }
}

/// Rule 8 (◆2): the parent must rank with `high`. A long stale chain has a high round of its own.
fn may_start_chain(block: &Block, high: BlockId, options: &Options) -> bool {
    let tested = match options.is_planted(&bugs::PARENT_RANK) {
        true => BlockId {
            level: 0,
            ..block.id
        },
        false => block.parent,
    };
    !high.outranks(tested, options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coin_is_fair_and_depends_on_the_secret() {
        let tosses = |secret| {
            let mut config = Config::new(0, 5);
            config.coin_seed = [secret; 32];
            Vec::from_iter((0..5000).map(|view| coin(&config, View(view))))
        };
        for replica in 0..5 {
            let wins = tosses(1).into_iter().filter(|won| *won == replica).count();
            assert!((900..1100).contains(&wins), "{replica} won {wins} times");
        }
        assert_eq!(tosses(1), tosses(1));
        assert_ne!(tosses(1), tosses(2));
    }
}
