//! A leader appends, streams its log to each follower, and commits what a majority holds.

use std::time::Duration;

use super::entries::Entries;
use super::message::{Body, Entry, EntryId, Index, Message, Term};
use super::progress::{BytesAppended, Progress};
use super::{Cx, Raft, State};
use crate::batching::first_bytes;
use crate::election::CheckQuorum;
use crate::log::Payload;
use crate::replica_set::ReplicaSet;
use crate::{Malformed, PlantedBug, ReplicaId};

pub(super) const CURRENT_TERM_COMMIT: PlantedBug = PlantedBug::new(
    "current-term-commit",
    "commits entries of earlier terms by counting replicas",
);

pub struct Leader {
    term: Term,
    followers: Vec<Progress>,
    check_quorum: CheckQuorum,
    appended: BytesAppended,
}

impl Raft {
    pub(super) fn become_leader(&mut self, cx: &mut Cx) {
        let (config, last) = (cx.config(), self.entries.last().index);
        assert_eq!(self.vote, Some(config.id), "a leader voted for itself");
        assert_eq!(self.leader, None, "a term has one leader (§5.2)");
        self.state = State::Leader(Leader {
            term: self.term,
            followers: config
                .peers()
                .map(|p| Progress::new(p, last, &config.tuning))
                .collect(),
            check_quorum: CheckQuorum::new(config, cx.options(), cx.now() + self.timer.timeout()),
            appended: BytesAppended::default(),
        });
        self.timer.hear_leader(cx.now());
        self.learn_leader(config.id, cx);
        cx.rebase(self.entries.uncommitted().map(|entry| &entry.payload));
        // Inherited entries commit only under one of this term, so it appends a no-op (§8) and
        // does not wait for a client.
        self.append(Payload::default(), cx);
    }

    /// CheckQuorum (dissertation §6.2).
    pub(super) fn resign_without_quorum(&mut self, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state
            && leader.check_quorum.fails(cx.now(), cx.config())
        {
            let detail = format!("no majority answers in term {}", self.term);
            cx.out().event("resign", detail);
            self.step_down(cx);
        }
    }

    pub(super) fn propose(&mut self, cx: &mut Cx) {
        while let State::Leader(_) = self.state {
            let in_flight = self.entries.uncommitted().len();
            match cx.next_payload(in_flight, self.entries.uncommitted_bytes()) {
                Some(payload) => self.append(payload, cx),
                None => break,
            }
        }
    }

    pub(super) fn replicate(&mut self, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state {
            assert_eq!(leader.term, self.term, "a leader ends with its term");
            leader.stream(&self.entries, cx);
            leader.send_heartbeats(&self.entries, cx);
            leader.announce_commit(&self.entries, cx);
        }
    }

    pub(super) fn on_appended(
        &mut self,
        from: ReplicaId,
        matched: Index,
        cx: &mut Cx,
    ) -> Result<(), Malformed> {
        if let State::Leader(leader) = &mut self.state {
            let exists = matched <= self.entries.last().index;
            Malformed::unless(exists, "an acknowledgement of entries that do not exist")?;
            leader.check_quorum.hear(from, cx.now());
            leader.follower(from).acknowledge(matched, cx.now());
            self.advance_commit(cx);
        }
        Ok(())
    }

    /// Steps back to where the logs may agree (§5.3), or offers a snapshot if that is gone (§7).
    pub(super) fn on_rejected(&mut self, from: ReplicaId, hint: EntryId, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state {
            leader.check_quorum.hear(from, cx.now());
            let follower = leader.follower(from);
            let guess = self.entries.last_match(hint);
            let index = guess.unwrap_or(self.entries.base()).index;
            follower.probe(index.min(follower.sent));
            if guess.is_none() && follower.offer_is_due(cx.now()) {
                cx.offer_snapshot(from);
            }
        }
    }

    fn append(&mut self, payload: Payload, cx: &mut Cx) {
        if let State::Leader(leader) = &mut self.state {
            leader.appended.total += payload.size() as u64;
        }
        let term = self.term;
        self.put(self.entries.last().index + 1, Entry { term, payload }, cx);
        if cx.config().majority() == 1 {
            self.advance_commit(cx);
        }
    }

    /// An entry of an earlier term can be on a majority and still be replaced, by a leader whose
    /// last entry has a later term (Figure 8). So replicas are counted only for entries of this
    /// term (§5.4.2).
    fn advance_commit(&mut self, cx: &mut Cx) {
        let State::Leader(leader) = &self.state else {
            return;
        };
        let (config, own) = (cx.config(), self.entries.last().index);
        let matched = leader.followers.iter().map(|follower| follower.matched);
        let index = config.reached_by_majority(matched.chain([own]));
        let current = self.entries.contains(EntryId {
            term: self.term,
            index,
        });
        if current || cx.options().is_planted(&CURRENT_TERM_COMMIT) {
            self.commit_through(index, cx);
        }
    }
}

impl Leader {
    pub fn hear(&mut self, peer: ReplicaId, cx: &Cx) {
        (self.check_quorum).hear_forward(peer, cx.now(), cx.has_backlog());
    }

    pub fn link_up(&mut self, peer: ReplicaId) {
        self.follower(peer).link_up();
    }

    pub fn deadline(&self) -> Option<Duration> {
        let heartbeats = self.followers.iter().map(|f| f.heartbeat_due);
        heartbeats.chain(self.check_quorum.deadline()).min()
    }

    fn follower(&mut self, peer: ReplicaId) -> &mut Progress {
        let found = self.followers.iter_mut().find(|f| f.peer == peer);
        found.expect("the node admits only peers")
    }

    /// Sends every follower what its window allows, without waiting for answers (dissertation
    /// §10.2.2). They take turns, about a block each, so that on a narrow link none waits long.
    fn stream(&mut self, entries: &Entries, cx: &mut Cx) {
        let base = entries.base().index;
        for follower in self.followers.iter_mut().filter(|f| f.sent < base) {
            follower.probe(base);
        }
        let (tuning, last) = (&cx.config().tuning, entries.last().index);
        let (appended, commit) = (self.appended, entries.commit().index);
        let ready = |f: &Progress| f.sent < last && f.has_room(commit, appended, tuning);
        while self.followers.iter().any(ready) {
            self.send_appends(ready, |f| f.append_bytes(commit, tuning), entries, cx);
        }
        self.appended.at_last_stream = appended.total;
    }

    fn send_heartbeats(&mut self, entries: &Entries, cx: &mut Cx) {
        let now = cx.now();
        self.send_appends(|f| f.heartbeat_due <= now, |_| 0, entries, cx);
    }

    /// Sends one `Append` to each follower that is `due`, with entries until `bytes` are reached.
    /// Followers at the same place share one encoding.
    fn send_appends(
        &mut self,
        due: impl Fn(&Progress) -> bool,
        bytes: impl Fn(&Progress) -> usize,
        entries: &Entries,
        cx: &mut Cx,
    ) {
        let mut served = ReplicaSet::default();
        let waits = |f: &Progress, served: ReplicaSet| due(f) && !served.contains(f.peer);
        let (term, commit) = (self.term, entries.commit().index);
        let heartbeat_due = cx.now() + cx.config().tuning.heartbeat();
        while let Some(first) = self.followers.iter().find(|f| waits(f, served)) {
            let previous = entries.id(first.sent).expect("`stream` skips to the base");
            let unsent = entries.after(previous.index);
            let (chunk, size) =
                first_bytes(unsent.cloned(), bytes(first), |entry| entry.payload.size());
            let last = previous.index + chunk.len() as u64;
            let mut receivers = ReplicaSet::default();
            for follower in &mut self.followers {
                if follower.sent == previous.index && waits(follower, served) {
                    follower.note_sent(last, size, self.appended, cx.now());
                    follower.told_commit = commit.min(last);
                    follower.heartbeat_due = heartbeat_due;
                    receivers.insert(follower.peer);
                    served.insert(follower.peer);
                }
            }
            let body = Body::Append {
                previous,
                entries: chunk,
                commit,
            };
            let receivers = cx.config().peers().filter(|p| receivers.contains(*p));
            cx.multicast(receivers, &Message { term, body });
        }
    }

    /// Followers answer their own clients, so they must hear of a commit at once.
    fn announce_commit(&mut self, entries: &Entries, cx: &mut Cx) {
        let commit = entries.commit();
        let uninformed = self.followers.iter_mut().filter_map(|f| {
            let news = !f.probing && f.told_commit < commit.index && commit.index <= f.sent;
            news.then(|| {
                f.told_commit = commit.index;
                f.peer
            })
        });
        let (term, body) = (self.term, Body::Commit(commit));
        cx.multicast(uninformed, &Message { term, body });
    }
}
