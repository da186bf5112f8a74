//! What a connection does when acknowledgements stay away.

use super::{Connection, DEAD_AFTER, Phase, Timer};
use crate::path::{PACKET, Paths};
use crate::tcp::round_trip::LEAST_MARGIN;
use crate::tcp::{MILLISECOND, NEVER, Nanos};

/// One tick of the kernel's clock, at Linux's default of 250 a second.
const TICK: Nanos = 4 * MILLISECOND;

impl Connection {
    /// A timer is due on a later tick, and Linux's timer wheel is coarser for longer waits. So a
    /// sender that writes every few milliseconds keeps putting its timeout off.
    pub(super) fn arm(&mut self, timer: Timer, now: Nanos, due: Nanos) {
        let ticks = due.saturating_sub(now).div_ceil(TICK).max(1);
        let level = (ticks * 8 / 63).checked_ilog(8).unwrap_or(0);
        let step = 8u64.pow(level);
        self.timer = (timer, ((now / TICK + ticks) / step + 1) * step * TICK);
    }

    pub(super) fn arm_timeout(&mut self, now: Nanos) {
        self.arm(Timer::Retransmit, now, now + self.round_trip.timeout);
    }

    pub(super) fn may_probe(&self) -> bool {
        matches!(self.phase, Phase::Open) && self.board.sacked() == 0
    }

    pub(super) fn first_overdue_at(&self) -> Nanos {
        self.board.segment(0).sent_at + self.round_trip.timeout
    }

    /// A probe after two round trips, or else a timeout when that is `due`.
    pub(super) fn set_timer(&mut self, now: Nanos, due: Nanos) {
        // A lone packet's acknowledgement may be delayed.
        let slack = match self.board.outstanding() {
            0 => return self.timer.1 = NEVER,
            1 => LEAST_MARGIN,
            _ => 2 * MILLISECOND,
        };
        let probe = now + 2 * self.round_trip.smoothed + slack;
        match self.may_probe() {
            true if due > now => self.arm(Timer::Probe, now, probe.min(due)),
            true => self.arm(Timer::Probe, now, probe),
            false => self.arm(Timer::Retransmit, now, due),
        }
    }

    /// A tail loss probe: one packet beyond the window, whose acknowledgement shows any gap.
    pub(super) fn probe(&mut self, now: Nanos, paths: &mut Paths, returns: &mut Paths) {
        if self.board.acknowledged < self.probed_to || !self.may_probe() {
            return self.arm(Timer::Retransmit, now, self.first_overdue_at());
        }
        let unsent = self.sendable();
        let index = match unsent {
            0 => self.board.retransmit_last(now),
            _ => self.board.push(now, unsent.min(PACKET as u64)),
        };
        self.send(now, index, unsent == 0, paths, returns);
        self.probed_to = self.board.sent;
        self.arm_timeout(now);
    }

    pub(super) fn time_out(&mut self, now: Nanos) {
        let is_first = self.stalled_since == NEVER;
        self.stalled_since = self.stalled_since.min(now);
        let dead_at = self.stalled_since + DEAD_AFTER;
        if now >= dead_at {
            return self.reconnect(now);
        }
        let undo = match self.phase {
            Phase::Loss { undo, .. } if !is_first => undo,
            Phase::Recovery { .. } => None,
            _ => Some(self.window.on_loss()),
        };
        let until = self.board.sent;
        (self.phase, self.probed_to) = (Phase::Loss { until, undo }, 0);
        (self.board).mark_overdue(now.saturating_sub(self.round_trip.latest));
        self.window.on_timeout(self.board.in_flight());
        self.round_trip.back_off();
        self.round_trip.timeout = self.round_trip.timeout.min(dead_at - now);
    }
}
