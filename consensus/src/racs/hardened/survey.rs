//! What the policies know of the network and the load, beyond the latest round trips.
//!
//! Times are in seconds.

use std::time::Duration;

use super::cost::{majority_round_trip, seconds, within_majority};
use crate::log::Cx;
use crate::peak::Peak;
use crate::racs::Racs;
use crate::{Delays, ReplicaId};

/// With more bytes than this in a second, or waiting, a new leader's connections need a slow start.
const LIGHT_LOAD: f64 = 100e3;
/// Past this, TCP has stopped doubling its window, and the backlog grows while it creeps up.
const HEAVY_LOAD: f64 = 2e6;
/// What each such round trip adds in queues, on a network with no distance too.
const QUEUE: f64 = 0.01;
const LOAD_SAMPLE: Duration = Duration::from_secs(1);
/// The highest load counts for one to two such times.
const LOAD_MEMORY: Duration = Duration::from_secs(5);
/// Jitter is a mean over about so many looks, and grows by little more than this in each.
const JITTER_LOOKS: f64 = 16.0;
const JITTER_STEP: f64 = 0.002;

pub(super) struct Survey {
    /// The least round trips that were ever seen, and the last.
    floor: Delays,
    last: Delays,
    /// How much a round trip changes from one look to the next.
    pub jitter: f64,
    /// How long a new leader's connections would take to carry the load. The present leader's own
    /// traffic may add as much to its round trips.
    pub warm_up: f64,
    /// In bytes.
    load: Peak,
    sampled_at: Duration,
    /// Submitted here, and applied here, by then.
    sampled_bytes: [u64; 2],
}

impl Survey {
    pub fn new(delays: &Delays, cx: &Cx<Racs>) -> Self {
        Self {
            floor: delays.clone(),
            last: delays.clone(),
            jitter: 0.0,
            warm_up: 0.0,
            load: Peak::default(),
            sampled_at: cx.now(),
            sampled_bytes: cx.bytes_submitted_and_applied(),
        }
    }

    pub fn note(&mut self, delays: &Delays, cx: &Cx<Racs>) {
        let (config, me) = (cx.config(), cx.config().id);
        let change = |peer| delays.micros(me, peer).abs_diff(self.last.micros(me, peer));
        // One leap, such as the end of an outage, is no jitter.
        let change = seconds(within_majority(config, change)).min(2.0 * self.jitter + JITTER_STEP);
        self.jitter += (change - self.jitter) / JITTER_LOOKS;
        self.last.clone_from(delays);
        let least = |a, b| self.floor.micros(a, b).min(delays.micros(a, b));
        self.floor = Delays::from_fn(config.replicas, least);

        self.sample_load(cx);
        let usual = within_majority(config, |a| majority_round_trip(a, &self.floor, config));
        let load = self.load.get();
        let round_trips = (1.0 + load / LIGHT_LOAD).log2() + (load / HEAVY_LOAD).powi(2);
        self.warm_up = round_trips * (seconds(usual) + QUEUE);
    }

    /// Other replicas' clients are taken to be as busy as its own.
    fn sample_load(&mut self, cx: &Cx<Racs>) {
        let (time, replicas) = (
            cx.now().saturating_sub(self.sampled_at),
            cx.config().replicas,
        );
        (self.load).note(
            (cx.backlog_bytes() * replicas) as f64,
            cx.now(),
            LOAD_MEMORY,
        );
        if time >= LOAD_SAMPLE {
            let bytes = cx.bytes_submitted_and_applied();
            let [submitted, applied] =
                [0, 1].map(|i| (bytes[i] - self.sampled_bytes[i]) as f64 / time.as_secs_f64());
            let load = applied.max(submitted * replicas as f64);
            self.load.note(load, cx.now(), LOAD_MEMORY);
            (self.sampled_at, self.sampled_bytes) = (cx.now(), bytes);
        }
    }

    /// The last round trips, less what the load would add to any leader's.
    pub fn excusing(&self, leader: ReplicaId, replicas: usize) -> Delays {
        let excuse = (self.warm_up * 1e6) as u32;
        Delays::from_fn(replicas, |a, b| {
            let time = self.last.micros(a, b);
            match a == leader || b == leader {
                true => time.saturating_sub(excuse).max(self.floor.micros(a, b)),
                false => time,
            }
        })
    }
}
