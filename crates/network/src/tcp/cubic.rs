//! CUBIC's curve, and HyStart, with which it leaves slow start before a loss.

use super::{MILLISECOND, NEVER, Nanos, SECOND};

/// The share of the window that a loss leaves.
const BETA: f64 = 717.0 / 1024.0;
/// The curve's steepness, in packets for each second cubed.
const C: f64 = 0.4;

#[derive(Clone, Debug, Default)]
pub struct Cubic {
    /// The window at the last loss.
    last_peak: u32,
    epoch: Option<Epoch>,
    least_round_trip: Option<Nanos>,
    hystart: HyStart,
}

/// The time since the window began to grow by the curve.
#[derive(Clone, Debug)]
struct Epoch {
    start: Nanos,
    plateau: u32,
    seconds_to_plateau: f64,
    /// What Reno's window would be, and the acknowledged packets that it has yet to grow by.
    reno_window: u32,
    reno_credit: u32,
}

#[derive(Clone, Debug, Default)]
struct HyStart {
    done: bool,
    round_start: Nanos,
    round_end: u64,
    last_ack: Nanos,
    least_in_round: Nanos,
    samples: u32,
}

/// What an acknowledgement tells.
#[derive(Clone, Copy)]
pub struct Sample {
    pub now: Nanos,
    pub round_trip: Nanos,
    /// How many of the kernel's acknowledgements it stands for.
    pub acks: u32,
    /// The bytes acknowledged and sent so far.
    pub acknowledged: u64,
    pub sent: u64,
}

impl Cubic {
    /// The threshold after a loss at this window.
    pub fn on_loss(&mut self, window: u32) -> u32 {
        self.epoch = None;
        // A flow that falls short of its last peak makes room for newer ones.
        self.last_peak = match window < self.last_peak {
            true => (f64::from(window) * (1.0 + BETA) / 2.0) as u32,
            false => window,
        };
        (f64::from(window) * BETA) as u32
    }

    /// The curve stands still while nothing is in flight.
    pub fn skip_idle(&mut self, now: Nanos, idle: Nanos) {
        if let Some(epoch) = &mut self.epoch {
            epoch.start = (epoch.start + idle).min(now);
        }
    }

    /// How many acknowledged packets it now takes to add one to the window.
    pub fn packets_per_step(&mut self, now: Nanos, window: u32, acknowledged: u32) -> u32 {
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            start: now,
            plateau: self.last_peak.max(window),
            seconds_to_plateau: (f64::from(self.last_peak.saturating_sub(window)) / C).cbrt(),
            reno_window: window,
            reno_credit: 0,
        });
        let ahead = now - epoch.start + self.least_round_trip.unwrap_or(0);
        let offset = ahead as f64 / SECOND as f64 - epoch.seconds_to_plateau;
        let target = (f64::from(epoch.plateau) + (C * offset * offset * offset).trunc()) as u32;

        let reno_step = (f64::from(window) * (1.0 + BETA) / (3.0 * (1.0 - BETA))) as u32;
        epoch.reno_credit += acknowledged;
        epoch.reno_window += epoch.reno_credit / reno_step;
        epoch.reno_credit %= reno_step;

        let missing = target.max(epoch.reno_window).saturating_sub(window);
        let step = window.checked_div(missing).unwrap_or(100 * window);
        // Before the first loss, it grows by at least 5% a round trip. It never grows by over half.
        step.clamp(2, if self.last_peak == 0 { 20 } else { u32::MAX })
    }

    /// Returns whether slow start should end. `probing` says that it is on, with a large window.
    pub fn on_sample(&mut self, sample: Sample, probing: bool) -> bool {
        // Just after a loss, the queue that caused it is still there.
        if (self.epoch.as_ref()).is_some_and(|epoch| sample.now - epoch.start < SECOND) {
            return false;
        }
        let least = sample
            .round_trip
            .min(self.least_round_trip.unwrap_or(NEVER));
        self.least_round_trip = Some(least);
        self.hystart.finds_limit(sample, least, probing)
    }
}

impl HyStart {
    const TRAIN_GAP: Nanos = 2 * MILLISECOND;
    const SAMPLES: u32 = 8;

    /// The path is full once the acknowledgements of a round come without a gap for half a round
    /// trip, or once all of them come late.
    fn finds_limit(&mut self, sample: Sample, least: Nanos, probing: bool) -> bool {
        let now = sample.now;
        if sample.acknowledged > self.round_end {
            (self.round_start, self.last_ack, self.round_end) = (now, now, sample.sent);
            (self.least_in_round, self.samples) = (NEVER, 0);
        }
        if self.done || !probing {
            return false;
        }
        if now - self.last_ack <= Self::TRAIN_GAP {
            self.last_ack = now;
            self.done |= now - self.round_start > (least + MILLISECOND) / 2;
        }
        self.least_in_round = self.least_in_round.min(sample.round_trip);
        self.samples += sample.acks;
        let late = least + (least / 8).clamp(4 * MILLISECOND, 16 * MILLISECOND);
        self.done |= self.samples > Self::SAMPLES && self.least_in_round > late;
        self.done
    }
}
