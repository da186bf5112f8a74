//! Times the link to one peer. Both ends send probes all the time, and each echoes the other's.

use std::time::Duration;

use super::message::{Health, Probe, Report};

/// Probes slow down on a slow link, so that about this many are under way.
const PROBES_IN_FLIGHT: u32 = 8;
const LONGEST_GAP: Duration = Duration::from_millis(250);
/// What a link that never answers counts as.
pub(super) const LONGEST: Duration = Duration::from_secs(10);
/// With two round trips, this outlasts TCP's first retransmission timeout.
const DEAD_AFTER: Duration = Duration::from_millis(300);
/// The last round trip may be that of a probe which an outage held up.
const SURELY_DEAD_AFTER: Duration = Duration::from_secs(1);
/// A link is steady once no answer has been later than the first for as long as the second.
const HICCUP: Duration = Duration::from_millis(100);
const STEADY_AFTER: Duration = Duration::from_millis(300);

pub(super) struct Prober {
    /// When the last probe left, and how long after it the next does.
    pub sent: Duration,
    gap: Duration,
    /// The `sent` of the peer's last probe, and when that came.
    heard: Option<(u64, Duration)>,
    their_gap: Duration,
    echo: Option<u64>,
    /// When `echo` last moved on, and the round trip that it showed.
    answered: Duration,
    round_trip: Duration,
    last_hiccup: Duration,
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl Prober {
    pub fn new(now: Duration) -> Self {
        Self {
            sent: now,
            gap: Duration::ZERO,
            heard: None,
            their_gap: Duration::ZERO,
            echo: None,
            answered: now,
            round_trip: Duration::ZERO,
            last_hiccup: now,
        }
    }

    pub fn receive(&mut self, probe: &Probe, now: Duration) {
        // An echo from the future is of this replica's last incarnation.
        if let Some(echo) = probe.echo.filter(|echo| *echo <= micros(now))
            && self.echo.replace(echo) != Some(echo)
        {
            if self.has_hiccup(now) {
                self.last_hiccup = now;
            }
            self.answered = now;
            self.round_trip = (now - Duration::from_micros(echo)).min(LONGEST);
        }
        self.heard = Some((probe.sent, now));
        self.their_gap = Duration::from_micros(probe.gap.into()).min(LONGEST);
    }

    pub fn is_due(&self, now: Duration) -> bool {
        now >= self.sent + self.gap
    }

    /// A probe to send now. Probes leave at ticks that are `tick` apart.
    pub fn probe(&mut self, now: Duration, tick: Duration, reports: Vec<Report>) -> Probe {
        let round_trip = self.round_trip + self.lateness(now);
        let gap = (round_trip / PROBES_IN_FLIGHT).min(LONGEST_GAP);
        let ticks = (micros(gap) / micros(tick)).max(1) as u32;
        (self.sent, self.gap) = (now, tick * ticks);
        // Past the gap, the wait is the link's doing, and the echo stands still.
        let held = |since| micros(now.saturating_sub(since).min(self.their_gap));
        Probe {
            sent: micros(now),
            gap: micros(self.gap) as u32,
            echo: self.heard.map(|(sent, since)| sent + held(since)),
            reports,
        }
    }

    fn silence(&self, now: Duration) -> Duration {
        now.saturating_sub(self.answered)
    }

    fn lateness(&self, now: Duration) -> Duration {
        self.silence(now).saturating_sub(self.their_gap * 3 / 2)
    }

    fn has_hiccup(&self, now: Duration) -> bool {
        self.lateness(now) > HICCUP
    }

    /// The last round trip, and on top of it however late the next answer is.
    pub fn round_trip(&self, now: Duration) -> Duration {
        match self.echo {
            Some(_) => (self.round_trip + self.lateness(now)).min(LONGEST),
            None => LONGEST,
        }
    }

    pub fn health(&self, now: Duration) -> Health {
        let dead_after = (DEAD_AFTER + 2 * self.round_trip).min(SURELY_DEAD_AFTER);
        if self.echo.is_none() || self.lateness(now) > dead_after {
            Health::Dead
        } else if self.has_hiccup(now) || now < self.last_hiccup + STEADY_AFTER {
            Health::Alive
        } else {
            Health::Steady
        }
    }
}
