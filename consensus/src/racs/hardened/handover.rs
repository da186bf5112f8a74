//! A replica that would be a faster leader takes over, once that pays.
//!
//! It adds up the time that clients lose with the present leader, its *regret*. When that reaches
//! what a change of leader would cost them, it enters the next view that it leads. This one rule
//! leaves a dead leader at once, a slow one soon, and a badly placed one in a few seconds.
//!
//! Times are in seconds.

use std::time::Duration;

use super::cost::{cost, majority_round_trip, within_majority};
use crate::log::Cx;
use crate::peak::Peak;
use crate::racs::Racs;
use crate::racs::block::{Round, View};
use crate::{Config, Delays, ReplicaId};

/// A gain counts only beyond this, this share of the latency, and the links' jitter.
const LEAST_GAIN: f64 = 0.002;
const GAIN_SHARE: f64 = 0.05;
/// What a change of leader takes beside its two round trips.
const LEAST_STALL: f64 = 0.04;
/// With more bytes a second than this, a new leader's connections need a slow start.
const LIGHT_LOAD: f64 = 100e3;
/// What each doubling of the load may add to a round trip, beside one more round trip.
const QUEUE_PER_DOUBLING: f64 = 0.01;
const LOAD_SAMPLE: Duration = Duration::from_millis(100);
const LOAD_MEMORY: Duration = Duration::from_secs(5);
/// A replica takes over at most so often with no commit between. So in the end nobody does, and
/// the fallback makes progress however the network behaves.
const MOST_TRIES: u8 = 2;

fn seconds(micros: u32) -> f64 {
    f64::from(micros) / 1e6
}

pub(super) struct Handover {
    shares_votes: bool,
    /// The least round trips that were ever seen, and the last.
    floor: Option<Delays>,
    last: Delays,
    looked_at: Duration,
    /// How much a round trip changes from one look to the next.
    jitter: f64,
    load: Load,
    view: View,
    regret: f64,
    commit: Round,
    tries: u8,
    /// A new cluster's first leader has until then to connect.
    grace_end: Duration,
}

/// The bytes a second that the cluster is offered, as far as one replica can tell.
#[derive(Default)]
struct Load {
    peak: Peak,
    since: Duration,
    /// Submitted here, and applied here.
    bytes: [u64; 2],
}

impl Load {
    fn doublings(&mut self, cx: &Cx<Racs>) -> f64 {
        let time = cx.now().saturating_sub(self.since);
        if time >= LOAD_SAMPLE {
            let [submitted, applied] = cx.bytes_submitted_and_applied();
            let own = (submitted - self.bytes[0]) * cx.config().replicas as u64;
            let rate = own.max(applied - self.bytes[1]) as f64 / time.as_secs_f64();
            self.peak.note(rate, cx.now(), LOAD_MEMORY);
            (self.since, self.bytes) = (cx.now(), [submitted, applied]);
        }
        (1.0 + self.peak.get() / LIGHT_LOAD).log2()
    }
}

impl Handover {
    pub fn new(cx: &Cx<Racs>, shares_votes: bool) -> Self {
        Self {
            shares_votes,
            floor: None,
            last: Delays::default(),
            looked_at: cx.now(),
            jitter: 0.0,
            load: Load {
                since: cx.now(),
                bytes: cx.bytes_submitted_and_applied(),
                ..Load::default()
            },
            view: View(0),
            regret: 0.0,
            commit: Round(0),
            tries: 0,
            grace_end: cx.now() + cx.config().tuning.start_grace(),
        }
    }

    fn note(&mut self, delays: &Delays, config: &Config) -> &Delays {
        if self.floor.is_some() {
            let change =
                |peer| (delays.micros(config.id, peer)).abs_diff(self.last.micros(config.id, peer));
            let change = seconds(within_majority(config, change));
            // One leap, such as the end of an outage, is no jitter.
            self.jitter += (change.min(2.0 * self.jitter + LEAST_GAIN) - self.jitter) / 16.0;
        }
        self.last.clone_from(delays);
        let floor = self.floor.as_ref().unwrap_or(delays);
        let least = |a, b| floor.micros(a, b).min(delays.micros(a, b));
        let floor = Delays::from_fn(config.replicas, least);
        self.floor.insert(floor)
    }

    /// The leader's cost and this replica's, if it is time to take over.
    fn judge(&mut self, leader: ReplicaId, delays: &Delays, cx: &Cx<Racs>) -> Option<[f64; 2]> {
        let (config, me, shares_votes) = (cx.config(), cx.config().id, self.shares_votes);
        let elapsed = cx.now() - std::mem::replace(&mut self.looked_at, cx.now());
        let doublings = self.load.doublings(cx);
        let floor = self.note(delays, config);
        if leader == me {
            return None;
        }
        // The leader's own traffic swells its round trips, as it would any other leader's.
        let usual = seconds(within_majority(config, |a| {
            majority_round_trip(a, floor, config)
        }));
        let slow_start = doublings * (usual + QUEUE_PER_DOUBLING);
        let excused = Delays::from_fn(config.replicas, |a, b| match a == leader || b == leader {
            true => (delays
                .micros(a, b)
                .saturating_sub((slow_start * 1e6) as u32))
            .max(floor.micros(a, b)),
            false => delays.micros(a, b),
        });
        let cost_of = |replica, delays| seconds(cost(replica, delays, shares_votes, config));
        let (theirs, own) = (cost_of(leader, &excused), cost_of(me, &excused));
        let gain = theirs - own - (LEAST_GAIN + GAIN_SHARE * own + self.jitter);
        // A replica that was itself stopped has seen nothing meanwhile.
        self.regret = (self.regret + gain * elapsed.as_secs_f64().min(0.25)).max(0.0);

        let round_trip = seconds(majority_round_trip(me, delays, config));
        let stall = LEAST_STALL + 2.0 * round_trip + slow_start;
        // Commands that arrive during a stall wait for half of it, on average.
        let pays = |stall: f64| gain > 0.0 && self.regret >= stall * stall / 2.0;
        if !pays(stall) {
            return None;
        }
        // The second best waits until it would have heard from the best, and so on.
        let is_better =
            |peer: &ReplicaId| *peer != leader && (cost_of(*peer, &excused), *peer) < (own, me);
        let ahead = config.peers().filter(is_better).count();
        pays(stall + ahead as f64 * (round_trip + LEAST_STALL)).then_some([theirs, own])
    }
}

impl Racs {
    pub(super) fn take_over_if_it_pays(&mut self, delays: &Delays, cx: &mut Cx<Self>) {
        let (view, leader, commit) = (self.promises.view, self.leader(), self.tree.root());
        let Some(state) = &mut self.policies.handover else {
            return;
        };
        if std::mem::replace(&mut state.commit, commit.round) != commit.round {
            (state.tries, state.grace_end) = (0, Duration::ZERO);
        }
        if std::mem::replace(&mut state.view, view) != view || cx.now() < state.grace_end {
            state.regret = 0.0;
        }
        let costs = state.judge(leader, delays, cx);
        let is_ready = !self.promises.in_fallback && !self.tree.lacks(self.target);
        let is_allowed = state.tries < MOST_TRIES && cx.now() >= state.grace_end;
        let Some([theirs, own]) = costs.filter(|_| is_ready && is_allowed) else {
            return;
        };
        state.tries += 1;
        let (theirs, own) = (theirs * 1e3, own * 1e3);
        let detail = format!("from replica {leader}: {own:.0} ms in place of {theirs:.0} ms");
        cx.out().event("handover", detail);
        let views_ahead = (self.me + self.replicas - leader) % self.replicas;
        self.enter_view(view + views_ahead as u64, true, cx);
        // By rule 13 this brings the others to the view, and by rule 1 they answer.
        cx.broadcast(&self.new_view());
    }
}
