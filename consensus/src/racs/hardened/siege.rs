//! Goes from one fallback straight to the next, while an attacker strikes down each new leader.
//!
//! No leader is named meanwhile, so the attacker has nobody to aim at, and no timeout is paid.

use std::time::Duration;

use crate::log::Cx;
use crate::racs::Racs;
use crate::racs::block::{Round, View};

/// So many leaders in a row must fail. Rivals for one handover can account for two.
const FAILURES: u32 = 3;
/// A leader has not failed if its commits span this time.
const LEAST_TENURE: Duration = Duration::from_millis(200);
/// After this, a leader is tried again. If that one fails too, the siege goes on.
const LENGTH: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct Siege {
    view: View,
    /// When this view's first commit was seen, and the last commit.
    first_commit: Option<Duration>,
    commit: Round,
    /// The view of a leader that has taken over, and has yet to last.
    on_trial: Option<View>,
    /// Whether this view's leader has been found to last or to fail.
    is_judged: bool,
    has_timed_out: bool,
    failures: u32,
    until: Duration,
}

impl Siege {
    fn note_failure(&mut self, cx: &mut Cx<Racs>) {
        self.failures = self.failures.saturating_add(1);
        if self.failures >= FAILURES && cx.now() >= self.until {
            self.until = cx.now() + LENGTH;
            let detail = format!("{} leaders in a row have failed", self.failures);
            cx.out().event("siege", detail);
        }
    }
}

impl Racs {
    /// A fallback that another replica starts is no failure here, or sieges would feed each other.
    pub(in crate::racs) fn stay_in_fallback_under_siege(&mut self, cx: &mut Cx<Self>) {
        let (view, commit, leader) = (self.promises.view, self.tree.root(), self.leader());
        let (Some(state), now) = (&mut self.policies.siege, cx.now()) else {
            return;
        };
        if std::mem::replace(&mut state.view, view) != view {
            (state.first_commit, state.is_judged, state.has_timed_out) = (None, false, false);
        }
        if !state.is_judged
            && self.synchronous.has_joined(leader)
            && state
                .on_trial
                .replace(view)
                .is_some_and(|last| last != view)
        {
            state.note_failure(cx);
        }
        if self.synchronous.has_timed_out() && !std::mem::replace(&mut state.has_timed_out, true) {
            (state.on_trial, state.is_judged) = (None, true);
            state.note_failure(cx);
        }
        if std::mem::replace(&mut state.commit, commit.round) != commit.round
            && commit.is_synchronous_in(view)
            && now >= *state.first_commit.get_or_insert(now) + LEAST_TENURE
        {
            (state.on_trial, state.is_judged) = (None, true);
            (state.failures, state.until) = (0, Duration::ZERO);
        }
        if now < state.until && !self.promises.in_fallback && cx.waiting_since().is_some() {
            state.on_trial = None;
            self.enter_fallback(cx);
        }
    }
}
