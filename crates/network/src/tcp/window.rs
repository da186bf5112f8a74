//! The congestion window, in packets.

use super::cubic::{Cubic, Sample};
use super::{Algorithm, MAX_BUFFER, Nanos, Tcp};
use crate::path::PACKET;

const INITIAL: u32 = 10;
const LARGEST: u32 = (MAX_BUFFER / PACKET) as u32;
/// HyStart leaves smaller windows alone.
const LEAST_FOR_HYSTART: u32 = 16;

#[derive(Clone, Debug)]
pub struct Window {
    pub size: u32,
    /// Slow start ends here.
    pub threshold: u32,
    /// Acknowledged packets that have yet to add to the size.
    credit: u32,
    /// `None` for Reno.
    cubic: Option<Cubic>,
    shrinks_when_idle: bool,
    usage: Usage,
}

/// Only a window that is used may grow.
#[derive(Clone, Debug, Default)]
struct Usage {
    /// Whether it was full, and the most packets outstanding, until `round_end` is acknowledged.
    full: bool,
    peak: u32,
    round_end: u64,
    /// When it last held the sender back, and the most packets outstanding since.
    needed_at: Nanos,
    peak_since: u32,
}

/// How things stand after sending.
#[derive(Clone, Copy)]
pub struct Use {
    pub full: bool,
    pub outstanding: u32,
    /// The bytes acknowledged and sent so far.
    pub acknowledged: u64,
    pub sent: u64,
}

/// What a timeout took away.
#[derive(Clone, Copy, Debug)]
pub struct Undo {
    size: u32,
    threshold: u32,
}

impl Window {
    pub fn new(tcp: Tcp) -> Self {
        Self {
            size: INITIAL,
            threshold: u32::MAX,
            credit: 0,
            cubic: (tcp.algorithm == Algorithm::Cubic).then(Cubic::default),
            shrinks_when_idle: tcp.slow_start_after_idle,
            usage: Usage::default(),
        }
    }

    fn in_slow_start(&self) -> bool {
        self.size < self.threshold
    }

    fn is_needed(&self) -> bool {
        self.usage.full || (self.in_slow_start() && self.size < 2 * self.usage.peak)
    }

    /// The threshold, raised to remember most of the present size.
    fn remembered_threshold(&self) -> u32 {
        self.threshold.max(self.size / 2 + self.size / 4)
    }

    pub fn on_sample(&mut self, sample: Sample) {
        let probing = self.in_slow_start() && self.size >= LEAST_FOR_HYSTART;
        if (self.cubic.as_mut()).is_some_and(|cubic| cubic.on_sample(sample, probing)) {
            self.threshold = self.size;
        }
    }

    pub fn grow(&mut self, now: Nanos, mut acknowledged: u32) {
        if !self.is_needed() {
            return;
        }
        let doubling = acknowledged.min(self.threshold.saturating_sub(self.size));
        self.size += doubling;
        acknowledged -= doubling;
        if acknowledged > 0 {
            let step = match &mut self.cubic {
                Some(cubic) => cubic.packets_per_step(now, self.size, acknowledged),
                None => self.size,
            };
            // Credit from a time of slower growth is worth one packet at most.
            self.credit = self.credit.min(step) + acknowledged;
            self.size += self.credit / step;
            self.credit %= step;
        }
        self.size = self.size.min(LARGEST);
    }

    /// Lowers the threshold. Recovery then brings the size down to it.
    pub fn on_loss(&mut self) -> Undo {
        let (size, threshold) = (self.size, self.remembered_threshold());
        let lowered = self.cubic.as_mut().map_or(size / 2, |c| c.on_loss(size));
        (self.threshold, self.credit) = (lowered.max(2), 0);
        Undo { size, threshold }
    }

    /// Leaves room for one packet. CUBIC forgets the path, even if this is undone.
    pub fn on_timeout(&mut self, in_flight: u32) {
        (self.size, self.credit) = (in_flight + 1, 0);
        self.cubic.iter_mut().for_each(|c| *c = Cubic::default());
    }

    pub fn undo(&mut self, undo: Undo) {
        self.size = self.size.max(undo.size);
        self.threshold = self.threshold.max(undo.threshold);
    }

    /// Call it before sending with nothing in flight.
    pub fn after_idle(&mut self, now: Nanos, idle: Nanos, timeout: Nanos) {
        self.cubic.iter_mut().for_each(|c| c.skip_idle(now, idle));
        if self.shrinks_when_idle && idle > timeout {
            let halved = self.size.checked_shr((idle / timeout).min(32) as u32);
            self.threshold = self.remembered_threshold();
            self.size = halved.unwrap_or(0).max(INITIAL.min(self.size));
            (self.usage.needed_at, self.usage.peak_since) = (now, 0);
        }
    }

    /// `timeout` is `None` during a recovery, when an unused window is left alone.
    pub fn note_use(&mut self, now: Nanos, used: Use, timeout: Option<Nanos>) {
        let usage = &mut self.usage;
        let is_higher = used.full || (!usage.full && used.outstanding > usage.peak);
        if is_higher || used.acknowledged >= usage.round_end {
            (usage.full, usage.peak, usage.round_end) = (used.full, used.outstanding, used.sent);
        }
        if !self.shrinks_when_idle {
            return;
        }
        let peak = self.usage.peak_since.max(used.outstanding);
        self.usage.peak_since = peak;
        if !self.is_needed() {
            if timeout.is_none_or(|timeout| now - self.usage.needed_at < timeout) {
                return;
            }
            if peak.max(INITIAL) < self.size {
                self.threshold = self.remembered_threshold();
                self.size = (self.size + peak.max(INITIAL)) / 2;
            }
        }
        (self.usage.needed_at, self.usage.peak_since) = (now, 0);
    }
}
