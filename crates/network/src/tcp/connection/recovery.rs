//! What acknowledgements tell a connection, and how it gets over a loss.

use super::{Connection, Phase};
use crate::tcp::cubic::Sample;
use crate::tcp::scoreboard::Delivered;
use crate::tcp::{NEVER, Nanos};

/// So many packets behind a gap show that it is a loss.
const DUPLICATE_THRESHOLD: u32 = 3;

impl Connection {
    /// An acknowledgement also says all that the lost ones before it did.
    pub(super) fn on_ack(&mut self, now: Nanos) {
        let (acknowledged, mut delivered) = (self.board.acknowledged, Delivered::default());
        let copy = loop {
            let copy = self
                .copies
                .pop_front()
                .expect("an acknowledgement has its copy");
            match copy.arrival {
                NEVER => self.overtaken.push_back((copy.bytes.clone(), copy.sent_at)),
                _ => {
                    self.board.acknowledge(&copy.bytes, &mut delivered);
                    self.window_end = self.window_end.max(copy.window_end);
                }
            }
            if copy.ack != NEVER {
                break copy;
            }
        };
        self.find_next_ack();
        if delivered.packets == 0 {
            return;
        }
        self.sample(now, now - copy.sent_at, delivered.packets);
        let advanced = self.board.acknowledged > acknowledged;
        let early = copy.duplicate || copy.sent_at < self.stalled_since;
        self.end_recovery(delivered.wrongly_lost || (advanced && early), advanced);
        let lost_before = self.board.lost();
        self.detect_losses(now);
        if copy.is_probe && !copy.duplicate && self.may_probe() {
            // The probe itself mended a loss.
            self.window.on_loss();
            self.window.size = self.window.threshold;
        }
        if advanced {
            self.stalled_since = NEVER;
            self.set_timer(now, now + self.round_trip.timeout);
        }
        match self.phase {
            Phase::Recovery { .. } => {
                let going_well = advanced && self.board.lost() == lost_before;
                self.reduce_window(delivered.packets, going_well);
            }
            _ if advanced => self.window.grow(now, delivered.packets),
            _ => {}
        }
    }

    pub(super) fn sample(&mut self, now: Nanos, round_trip: Nanos, packets: u32) {
        // The kernel acknowledges every second packet. A few samples bring the estimate close.
        let acks = packets.div_ceil(2);
        let (acknowledged, sent) = (self.board.acknowledged, self.board.sent);
        (0..acks.min(8)).for_each(|_| self.round_trip.sample(round_trip, acknowledged, sent));
        self.window.on_sample(Sample {
            now,
            round_trip,
            acks,
            acknowledged,
            sent,
        });
    }

    /// `spurious` says that a first copy arrived, so that a timeout was needless.
    fn end_recovery(&mut self, spurious: bool, advanced: bool) {
        let acknowledged = self.board.acknowledged;
        match &mut self.phase {
            Phase::Loss {
                undo: Some(undo), ..
            } if spurious => {
                self.window.undo(*undo);
                let dropped = self.board.unmark_lost().into_iter();
                (self.overtaken).extend(dropped.map(|segment| (segment.bytes, segment.sent_at)));
            }
            Phase::Loss { until, .. } if acknowledged >= *until => {}
            Phase::Loss { undo, .. } => return *undo = undo.filter(|_| !advanced),
            Phase::Recovery { until, .. } if acknowledged >= *until => {
                self.window.size = self.window.threshold;
            }
            _ => return,
        }
        self.phase = Phase::Open;
    }

    /// RACK: an overtaken copy is lost once it is late by more than reordering would explain.
    pub(super) fn detect_losses(&mut self, now: Nanos) {
        if self.overtaken.is_empty() {
            return;
        }
        let is_open = matches!(self.phase, Phase::Open);
        let mut wait = self.round_trip.latest;
        if is_open && self.board.sacked() < DUPLICATE_THRESHOLD {
            wait += (self.round_trip.least / 4).min(self.round_trip.smoothed);
        }
        while let Some((bytes, sent_at)) = self.overtaken.pop_front_if(|o| o.1 + wait <= now) {
            self.board.mark_lost(&bytes, sent_at);
        }
        self.overtaken_due = self.overtaken.front().map_or(NEVER, |o| o.1 + wait);
        if is_open && self.board.lost() > 0 {
            self.phase = Phase::Recovery {
                until: self.board.sent,
                prior_window: self.window.size,
                delivered: 0,
                sent: 0,
            };
            self.window.on_loss();
            self.arm_timeout(now);
        }
    }

    /// Proportional rate reduction.
    pub(super) fn reduce_window(&mut self, packets: u32, going_well: bool) {
        let Phase::Recovery {
            prior_window,
            delivered,
            sent,
            ..
        } = &mut self.phase
        else {
            return;
        };
        *delivered += packets;
        let (threshold, in_flight) = (self.window.threshold, self.board.in_flight());
        let allowed = match threshold.checked_sub(in_flight) {
            Some(room) => {
                room.min(delivered.saturating_sub(*sent).max(packets) + u32::from(going_well))
            }
            None => {
                let share = u64::from(threshold) * u64::from(*delivered);
                (share.div_ceil((*prior_window).into()) as u32).saturating_sub(*sent)
            }
        };
        self.window.size = (in_flight + allowed.max(u32::from(*sent == 0))).max(1);
    }
}
