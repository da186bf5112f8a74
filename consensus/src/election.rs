//! The timers of protocols that elect a leader: when to campaign, and when to resign.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::{Config, Options, ReplicaId, TuningKey, TuningValue};

const MOSTLY_ON: &[TuningValue] = &[
    TuningValue::Flag(true),
    TuningValue::Flag(true),
    TuningValue::Flag(true),
    TuningValue::Flag(false),
];

pub(crate) const PRE_VOTE: TuningKey = TuningKey::flag("pre_vote", true)
    .help("Whether a replica of Raft or Multi-Paxos asks who would support it before it campaigns.")
    .in_chaos(MOSTLY_ON);

pub(crate) const CHECK_QUORUM: TuningKey = TuningKey::flag("check_quorum", true)
    .help("Whether a leader of Raft or Multi-Paxos resigns when no majority answers it.")
    .in_chaos(MOSTLY_ON);

/// The random part of a wait grows to at most this many timeouts.
const MAX_SPREAD: u32 = 8;

/// Tells a replica when to give up on a leader or a campaign.
pub(crate) struct ElectionTimer {
    random: Xoshiro256PlusPlus,
    timeout: Duration,
    /// Stands in for `timeout` in a new cluster, until its first election is over.
    first_timeout: Option<Duration>,
    spread: u32,
    /// Drawn once for each attempt: a new draw at every message would cost time and gain nothing.
    jitter: Duration,
    restarted: Duration,
    leader_heard: Option<Duration>,
}

impl ElectionTimer {
    pub fn new(config: &Config) -> Self {
        let mut timer = Self {
            // Replicas that were given one seed must still draw different waits.
            random: Xoshiro256PlusPlus::seed_from_u64(config.seed ^ ((config.id as u64) << 56)),
            timeout: config.tuning.view_timeout,
            first_timeout: None,
            spread: 1,
            jitter: Duration::ZERO,
            restarted: Duration::ZERO,
            leader_heard: None,
        };
        timer.draw();
        timer
    }

    /// Leaves replica 0 of a new cluster the time to connect and win.
    pub fn await_first_leader(&mut self, config: &Config) {
        self.first_timeout = Some(config.tuning.first_timeout());
    }

    /// The shortest wait.
    pub fn timeout(&self) -> Duration {
        self.first_timeout.unwrap_or(self.timeout)
    }

    pub fn restart(&mut self, now: Duration) {
        self.restarted = now;
    }

    /// Restarts the timer on a sign of life from a leader, which may be this replica.
    pub fn hear_leader(&mut self, now: Duration) {
        self.first_timeout = None;
        self.leader_heard = Some(now);
        self.restarted = now;
        if std::mem::replace(&mut self.spread, 1) > 1 {
            self.draw();
        }
    }

    /// Whether a leader was heard so lately that no other should be helped to power.
    pub fn leader_is_alive(&self, now: Duration) -> bool {
        let recent = |heard| now < heard + self.timeout;
        self.leader_heard.is_some_and(recent)
    }

    /// Doubles the random part of the wait, until a leader is heard.
    pub fn back_off(&mut self) {
        self.spread = (2 * self.spread).min(MAX_SPREAD);
        self.draw();
    }

    /// Whether the wait is over. If so, another begins.
    pub fn fire(&mut self, now: Duration) -> bool {
        let fires = self.deadline() <= now;
        if fires {
            self.first_timeout = None;
            self.restarted = now;
            self.draw();
        }
        fires
    }

    pub fn deadline(&self) -> Duration {
        self.restarted + self.timeout() + self.jitter
    }

    fn draw(&mut self) {
        let nanoseconds = (self.timeout * self.spread).as_nanos() as u64;
        self.jitter = Duration::from_nanos(self.random.random_range(0..nanoseconds));
    }
}

/// A leader that no majority answers must resign (Ongaro's dissertation, §6.2). If it can send but
/// not hear, its heartbeats would keep the others from replacing it.
pub(crate) struct CheckQuorum {
    /// When each replica's last answer stops counting.
    expiries: Vec<Duration>,
    last_answers: Vec<Duration>,
    timeout: Duration,
    next_check: Duration,
}

impl CheckQuorum {
    /// For a new leader, which needs no answer before `first_check`.
    pub fn new(config: &Config, options: &Options, first_check: Duration) -> Self {
        let mut expiries = vec![Duration::ZERO; config.replicas];
        expiries[config.id] = Duration::MAX;
        Self {
            expiries,
            last_answers: vec![Duration::ZERO; config.replicas],
            timeout: config.tuning.view_timeout,
            next_check: match options.flag(&CHECK_QUORUM) {
                true => first_check,
                false => Duration::MAX,
            },
        }
    }

    /// Notes that an answer arrived, however old the message that it answers.
    pub fn hear(&mut self, from: ReplicaId, now: Duration) {
        (self.last_answers[from], self.expiries[from]) = (now, now + self.timeout);
    }

    /// Notes forwarded commands, which an answer may be queued behind. A replica that cannot hear
    /// the leader forwards too, so without a backlog they count for one timeout after an answer.
    pub fn hear_forward(&mut self, from: ReplicaId, now: Duration, has_backlog: bool) {
        if has_backlog || now < self.last_answers[from] + self.timeout {
            self.expiries[from] = now + self.timeout;
        }
    }

    /// Whether no majority has answered within the last timeout.
    pub fn fails(&mut self, now: Duration, config: &Config) -> bool {
        if self.next_check <= now {
            self.next_check = config.reached_by_majority(self.expiries.iter().copied());
        }
        self.next_check <= now
    }

    pub fn deadline(&self) -> Option<Duration> {
        Some(self.next_check).filter(|check| *check < Duration::MAX)
    }
}
