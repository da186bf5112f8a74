//! The policies of `racs-hardened`. They choose when to act, and leave the rules of safety alone.
//!
//! `docs/protocols/racs-hardened.md` says why each is safe, and what it gains.

mod cost;
mod handover;
mod shared_votes;
mod siege;
mod survey;
mod timer;

use std::time::Duration;

use self::handover::Handover;
use self::shared_votes::SharedVotes;
use self::siege::Siege;
use self::survey::Survey;
use self::timer::Timer;
use super::Racs;
use crate::TuningValue::Flag;
use crate::log::{Cx, READS, REPROPOSE};
use crate::{Delays, RELAY, TuningKey, TuningValue};

const MOSTLY_ON: &[TuningValue] = &[Flag(true), Flag(true), Flag(true), Flag(false)];

const HANDOVER: TuningKey = TuningKey::flag("handover", true)
    .help(
        "Whether a hardened RACS replica takes over from a leader that is slower than it would be.",
    )
    .in_chaos(MOSTLY_ON);
const SHARED_VOTES: TuningKey = TuningKey::flag("shared_votes", true)
    .help("Whether hardened RACS replicas send their votes to all, so that each commits by itself.")
    .in_chaos(MOSTLY_ON);
const MEASURED_TIMEOUT: TuningKey = TuningKey::flag("measured_timeout", true)
    .help("Whether the timer of hardened RACS follows the round trips, and waits for commits.")
    .in_chaos(&[Flag(true), Flag(false)]);
const SIEGE: TuningKey = TuningKey::flag("siege", true)
    .help("Whether hardened RACS stays in its fallback while one new leader after another fails.")
    .in_chaos(MOSTLY_ON);

pub(super) const KEYS: &[TuningKey] = &[
    REPROPOSE,
    READS,
    RELAY,
    HANDOVER,
    SHARED_VOTES,
    MEASURED_TIMEOUT,
    SIEGE,
];

/// Those that are switched on. The paper's RACS has none.
#[derive(Default)]
pub(super) struct Policies {
    handover: Option<Handover>,
    shared_votes: Option<SharedVotes>,
    siege: Option<Siege>,
    pub timer: Option<Timer>,
    /// From the first probes on.
    survey: Option<Survey>,
}

impl Policies {
    pub fn new(cx: &Cx<Racs>) -> Self {
        let options = cx.options();
        let is_on = |key| options.is_hardened && options.flag(key);
        // A leader's read index must cover every write that has been answered.
        let shares_votes = is_on(&SHARED_VOTES) && !options.reads_by_index();
        Self {
            handover: is_on(&HANDOVER).then(|| Handover::new(cx, shares_votes)),
            shared_votes: shares_votes.then(SharedVotes::default),
            timer: is_on(&MEASURED_TIMEOUT).then(|| Timer::new(cx)),
            siege: is_on(&SIEGE).then(Siege::default),
            survey: None,
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.shared_votes.as_ref()?.deadline()
    }
}

impl Racs {
    pub(super) fn follow_delays(&mut self, delays: &Delays, cx: &mut Cx<Self>) {
        if !cx.options().is_hardened {
            return;
        }
        let leader = self.leader();
        let survey = (self.policies.survey).get_or_insert_with(|| Survey::new(delays, cx));
        survey.note(delays, cx);
        if let Some(timer) = &mut self.policies.timer {
            timer.note_delays(delays, survey.warm_up, cx);
        }
        let excused = survey.excusing(leader, self.replicas);
        if let Some(shared_votes) = &mut self.policies.shared_votes {
            shared_votes.note_delays(leader, &excused, cx.config());
        }
        self.take_over_if_it_pays(&excused, cx);
    }
}
