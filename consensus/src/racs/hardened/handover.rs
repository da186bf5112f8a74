//! A replica that would be a faster leader takes over, once that pays.
//!
//! It adds up the time that clients lose with the present leader, its *regret*. When that reaches
//! what a change of leader would cost them, it enters the next view that it leads. This one rule
//! leaves a dead leader at once, a slow one soon, and a badly placed one in a few seconds.
//!
//! Times are in seconds.

use std::time::Duration;

use super::cost::{cost, majority_round_trip, seconds};
use super::survey::Survey;
use crate::log::Cx;
use crate::racs::Racs;
use crate::racs::block::{Round, View};
use crate::{Delays, ReplicaId};

/// A gain counts only beyond this, this share of the latency, and the links' jitter.
const LEAST_GAIN: f64 = 0.002;
const GAIN_SHARE: f64 = 0.05;
/// What a change of leader takes beside its two round trips.
const LEAST_STALL: f64 = 0.04;
/// The usual round trip is a mean over this time. An outage raises it to `WORST_USUAL` at most.
const USUAL_TIME: f64 = 2.0;
const WORST_USUAL: f64 = 1.0;
/// A relapse would slow the change itself, and the commands that are sent again after it.
const RELAPSES: f64 = 4.0;
/// A replica that was itself stopped for longer has seen nothing meanwhile.
const LONGEST_STEP: Duration = Duration::from_millis(300);
/// A replica takes over at most so often with no commit between. So in the end nobody does, and
/// the fallback makes progress however the network behaves.
const MOST_TRIES: u8 = 2;

#[derive(Default)]
pub(super) struct Handover {
    shares_votes: bool,
    /// Until then the leader may be connecting, and the first probes under way.
    grace_end: Duration,
    looked_at: Duration,
    /// Of whichever replica has been nearest to a majority.
    usual_round_trip: Option<f64>,
    view: View,
    regret: f64,
    commit: Round,
    tries: u8,
}

impl Handover {
    pub fn new(cx: &Cx<Racs>, shares_votes: bool) -> Self {
        Self {
            shares_votes,
            grace_end: cx.now() + cx.config().tuning.start_grace(),
            ..Self::default()
        }
    }

    /// The leader's cost and this replica's, if it is time to take over.
    fn judge(
        &mut self,
        leader: ReplicaId,
        delays: &Delays,
        survey: &Survey,
        cx: &Cx<Racs>,
    ) -> Option<[f64; 2]> {
        let (config, me, shares_votes) = (cx.config(), cx.config().id, self.shares_votes);
        let elapsed = cx.now() - std::mem::replace(&mut self.looked_at, cx.now());
        let elapsed = elapsed.min(LONGEST_STEP).as_secs_f64();
        if cx.now() < self.grace_end {
            return None;
        }
        let cost_of = |replica| seconds(cost(replica, delays, shares_votes, config));
        let (theirs, own) = (cost_of(leader), cost_of(me));
        let round_trip_of = |replica| seconds(majority_round_trip(replica, delays, config));
        let round_trip = round_trip_of(me);
        let best = config.peers().map(round_trip_of).fold(round_trip, f64::min);
        let usual = self.usual_round_trip.get_or_insert(best);
        *usual = (*usual + (best - *usual) * elapsed / USUAL_TIME).min(WORST_USUAL);
        // Where victims change fast, a good moment does not last.
        let relapse = (*usual - round_trip).max(0.0);
        let gain = theirs - own - relapse - (LEAST_GAIN + GAIN_SHARE * own + survey.jitter);
        self.regret = (self.regret + gain * elapsed).max(0.0);

        let stall = LEAST_STALL + 2.0 * round_trip + RELAPSES * relapse + survey.warm_up;
        // Commands that arrive during a stall wait for half of it, on average.
        let pays = |stall: f64| gain > 0.0 && self.regret >= stall * stall / 2.0;
        if !pays(stall) {
            return None;
        }
        // The second best waits until it would have heard from the best, and so on.
        let is_better = |peer: &ReplicaId| *peer != leader && (cost_of(*peer), *peer) < (own, me);
        let ahead = config.peers().filter(is_better).count();
        pays(stall + ahead as f64 * (round_trip + LEAST_STALL)).then_some([theirs, own])
    }
}

impl Racs {
    pub(super) fn take_over_if_it_pays(&mut self, delays: &Delays, cx: &mut Cx<Self>) {
        let (view, leader, commit) = (self.promises.view, self.leader(), self.tree.root());
        let (Some(state), Some(survey)) = (&mut self.policies.handover, &self.policies.survey)
        else {
            return;
        };
        if std::mem::replace(&mut state.commit, commit.round) != commit.round {
            state.tries = 0;
        }
        if std::mem::replace(&mut state.view, view) != view {
            state.regret = 0.0;
        }
        let costs = state.judge(leader, delays, survey, cx);
        let is_ready = !self.promises.in_fallback && !self.tree.lacks(self.target);
        let Some([theirs, own]) = costs.filter(|_| is_ready && state.tries < MOST_TRIES) else {
            return;
        };
        state.tries += 1;
        let (theirs, own) = (theirs * 1e3, own * 1e3);
        let detail = format!("from replica {leader}: {own:.0} ms in place of {theirs:.0} ms");
        cx.out().event("handover", detail);
        let views_ahead = (self.me + self.replicas - leader) % self.replicas;
        self.enter_view(view + views_ahead as u64, true, cx);
        self.synchronous.note_new_view(self.me, self.promises.high);
        // By rule 13 this brings the others to the view, and by rule 1 they answer.
        cx.broadcast(&self.new_view());
    }
}
