//! Rules 1 to 5: a view while its leader is heard.

use std::time::Duration;

use super::Racs;
use super::block::{Block, BlockId, Round};
use super::message::Message;
use crate::backoff::earliest;
use crate::log::{Cx, Payload};
use crate::{Backoff, Config, ReplicaId};

/// What a replica has seen of the current view's synchronous mode.
pub(super) struct Synchronous {
    /// The `high` in each replica's `NewView`.
    joined: Vec<Option<BlockId>>,
    /// The last round that each replica voted for.
    voted: Vec<Round>,
    /// When each replica's last proposal, heartbeat or answer arrived.
    heard: Vec<Duration>,
    /// When the timer fires, unless more is heard.
    due: Duration,
    /// Runs while the timer has fired and nothing new is heard.
    resend: Backoff,
    pub owes_new_view: bool,
    pub owes_vote: bool,
    /// Set while this replica leads.
    next_heartbeat: Option<Duration>,
    /// The last commit that the leader told the others.
    announced: Round,
}

impl Synchronous {
    /// The timer counts from `start`.
    pub fn new(config: &Config, start: Duration) -> Self {
        Self {
            joined: vec![None; config.replicas],
            voted: vec![Round(0); config.replicas],
            heard: vec![start; config.replicas],
            due: start + config.tuning.view_timeout,
            resend: Backoff::new(&config.tuning),
            owes_new_view: true,
            owes_vote: false,
            next_heartbeat: None,
            announced: Round(0),
        }
    }

    pub fn hear(&mut self, from: ReplicaId, now: Duration) {
        self.heard[from] = now;
    }

    pub fn note_new_view(&mut self, from: ReplicaId, high: BlockId) {
        self.joined[from] = Some(high);
    }

    pub fn note_vote(&mut self, from: ReplicaId, round: Round) {
        self.voted[from] = self.voted[from].max(round);
    }

    /// A leader sends a `NewView` only if it has taken over.
    pub fn has_joined(&self, replica: ReplicaId) -> bool {
        self.joined[replica].is_some()
    }

    pub fn has_timed_out(&self) -> bool {
        self.resend.deadline().is_some()
    }

    pub fn deadline(&self) -> Option<Duration> {
        let waiting = || earliest([Some(self.due), self.next_heartbeat]);
        self.resend.deadline().or_else(waiting)
    }
}

impl Racs {
    pub(super) fn leader(&self) -> ReplicaId {
        self.promises.view.leader(self.replicas)
    }

    /// Whether this replica has begun its own chain in this view.
    pub(super) fn is_leading(&self) -> bool {
        self.leader() == self.me && self.promises.high.is_synchronous_in(self.promises.view)
    }

    pub(super) fn run_synchronous(&mut self, cx: &mut Cx<Self>) {
        if !self.promises.in_fallback {
            self.watch_timer(cx);
        }
        if self.leader() == self.me {
            self.lead(cx);
        } else if !self.promises.in_fallback {
            self.follow(cx);
        }
    }

    /// Rules 1 and 3. `high` only counts as a vote before it is frozen.
    fn follow(&mut self, cx: &mut Cx<Self>) {
        let (view, high) = (self.promises.view, self.promises.high);
        if std::mem::take(&mut self.synchronous.owes_new_view) {
            cx.send(self.leader(), &self.new_view());
        }
        if std::mem::take(&mut self.synchronous.owes_vote) {
            let round = match high.is_synchronous_in(view) {
                true => high.round,
                false => Round(0),
            };
            cx.send(self.leader(), &Message::Vote { view, round });
        }
    }

    /// Rule 5. A follower waits for its leader, and a leader for a majority's answers.
    fn watch_timer(&mut self, cx: &mut Cx<Self>) {
        let (leader, now) = (self.leader(), cx.now());
        let state = &mut self.synchronous;
        state.heard[self.me] = now;
        let heard = match leader == self.me {
            true => cx.config().reached_by_majority(state.heard.iter().copied()),
            false => state.heard[leader],
        };
        state.due = match &mut self.policies.timer {
            Some(timer) => timer.due(heard, (self.promises.view, self.tree.root().round), cx),
            None => heard + cx.config().tuning.view_timeout,
        };
        let fires = now >= state.due && (!state.has_timed_out() || state.resend.fire(now));
        state.resend.run_while(now >= state.due, now);
        if fires {
            self.time_out(cx);
        }
    }

    pub(super) fn time_out(&mut self, cx: &mut Cx<Self>) {
        self.fallback.note_timeout(self.me, self.promises.high);
        cx.broadcast(&self.timeout());
    }

    pub(super) fn new_view(&self) -> Message {
        Message::NewView {
            view: self.promises.view,
            high: self.promises.high,
            commit: self.tree.root(),
        }
    }

    fn timeout(&self) -> Message {
        Message::Timeout {
            view: self.promises.view,
            high: self.promises.high,
            commit: self.tree.root(),
        }
    }

    fn heartbeat(&self) -> Message {
        Message::Heartbeat {
            tip: self.promises.high,
            commit: self.tree.root(),
        }
    }

    /// Rules 2 and 4. Votes that were cast before the fallback still count in it.
    fn lead(&mut self, cx: &mut Cx<Self>) {
        self.count_votes(cx);
        let active = !self.promises.in_fallback && !self.synchronous.has_timed_out();
        if active && (self.is_leading() || self.majority_has_joined(cx)) {
            self.propose_all_due(cx);
        } else {
            self.synchronous.next_heartbeat = None;
        }
        let commit = self.tree.root();
        if self.is_leading() && commit.round > self.synchronous.announced {
            self.synchronous.announced = commit.round;
            cx.broadcast(&Message::Commit(commit));
        }
    }

    fn majority_has_joined(&mut self, cx: &Cx<Self>) -> bool {
        let joined = cx.config().peers().filter(|peer| {
            let high = self.synchronous.joined[*peer];
            high.is_some_and(|high| self.raise_high(high, cx))
        });
        1 + joined.count() >= cx.config().majority()
    }

    fn propose_all_due(&mut self, cx: &mut Cx<Self>) {
        if self.synchronous.next_heartbeat.is_none() {
            self.synchronous.next_heartbeat = Some(cx.now());
            self.rebase(self.promises.high, cx);
        }
        // The first block goes out even if empty, to commit what the leader inherited.
        let mut first = (!self.is_leading()).then(Payload::default);
        while let Some(payload) = self.next_payload(cx).or(first.take()) {
            self.propose(payload, cx);
            self.count_votes(cx);
        }
        if self.synchronous.next_heartbeat <= Some(cx.now()) {
            self.send_as_leader(&self.heartbeat(), cx);
        }
    }

    fn next_payload(&self, cx: &mut Cx<Self>) -> Option<Payload> {
        let in_flight = self.promises.high.round.0 - self.tree.root().round.0;
        // Blocks off its chain count as well, but only a commit clears them out.
        let bytes = match in_flight {
            0 => 0,
            _ => self.tree.open_bytes(),
        };
        cx.next_payload(in_flight as usize, bytes)
    }

    fn propose(&mut self, payload: Payload, cx: &mut Cx<Self>) {
        assert_eq!(self.leader(), self.me, "only the leader proposes (rule 2)");
        assert!(!self.promises.in_fallback, "`high` is frozen (rule 6)");
        let parent = self.promises.high;
        let block = Block {
            id: self.child_id(parent, 0),
            parent,
            is_final: false,
            k: self.better_k(cx),
            payload,
        };
        cx.keep_batches(&block.payload);
        self.store(block.clone(), cx);
        let commit = self.tree.root();
        self.send_as_leader(&Message::Propose { block, commit }, cx);
    }

    fn send_as_leader(&mut self, message: &Message, cx: &mut Cx<Self>) {
        cx.broadcast(message);
        self.synchronous.announced = self.tree.root().round;
        self.synchronous.next_heartbeat = Some(cx.now() + cx.config().tuning.heartbeat());
    }

    fn count_votes(&mut self, cx: &mut Cx<Self>) {
        if self.is_leading() {
            self.commit_what_a_majority_voted_for(cx);
        }
    }

    /// Rule 4, for a replica whose `high` is one of this view's synchronous blocks.
    pub(super) fn commit_what_a_majority_voted_for(&mut self, cx: &mut Cx<Self>) {
        let (tip, voted) = (self.promises.high, &mut self.synchronous.voted);
        voted[self.me] = tip.round;
        let round = cx.config().reached_by_majority(voted.iter().copied());
        self.commit(
            BlockId {
                round: round.min(tip.round),
                ..tip
            },
            cx,
        );
    }

    /// Tells `peer` again what it needs from this replica in the synchronous mode.
    pub(super) fn resend_synchronous(&mut self, peer: ReplicaId, cx: &mut Cx<Self>) {
        if peer == self.leader() {
            let established = self.promises.high.is_synchronous_in(self.promises.view);
            self.synchronous.owes_vote |= established;
            self.synchronous.owes_new_view |= !established;
        }
        if self.synchronous.has_timed_out() {
            cx.send(peer, &self.timeout());
        } else if self.is_leading() {
            cx.send(peer, &self.heartbeat());
        } else if self.leader() == self.me && self.synchronous.has_joined(self.me) {
            cx.send(peer, &self.new_view());
        }
    }
}
