//! The latency that a replica would give as the leader. Times are in microseconds.

use crate::{Config, Delays, MAX_REPLICAS, ReplicaId};

/// The mean counts this much less than the median. It favours a leader that serves all.
const MEAN_DIVISOR: u32 = 8;
/// In the mean, no client counts as slower than this. A victim is slow whoever leads.
const MOST_MEDIANS: u32 = 4;

pub(super) fn seconds(micros: u32) -> f64 {
    f64::from(micros) / 1e6
}

/// The least of the values that a majority stays within, given one for each replica.
pub(super) fn within_majority(config: &Config, value: impl Fn(ReplicaId) -> u32) -> u32 {
    let mut all = [0; MAX_REPLICAS];
    let all = &mut all[..config.replicas];
    (all.iter_mut().enumerate()).for_each(|(replica, slot)| *slot = value(replica));
    *all.select_nth_unstable(config.majority() - 1).1
}

pub(super) fn majority_round_trip(from: ReplicaId, delays: &Delays, config: &Config) -> u32 {
    within_majority(config, |peer| delays.micros(from, peer))
}

/// Mostly the median client's latency, with one client beside each replica.
pub(super) fn cost(leader: ReplicaId, delays: &Delays, shares_votes: bool, config: &Config) -> u32 {
    let commit = majority_round_trip(leader, delays, config);
    let mut latencies = [0; MAX_REPLICAS];
    for (origin, latency) in latencies[..config.replicas].iter_mut().enumerate() {
        let to_leader = delays.micros(origin, leader);
        *latency = to_leader + commit;
        if shares_votes {
            let by_voter = |voter| delays.micros(leader, voter) + delays.micros(voter, origin);
            let votes = within_majority(config, by_voter).max(to_leader);
            *latency = (*latency).min((to_leader + votes) / 2);
        }
    }
    let median = within_majority(config, |origin| latencies[origin]);
    let capped = latencies
        .iter()
        .map(|latency| (*latency).min(MOST_MEDIANS * median));
    let mean = capped
        .map(|latency| latency / config.replicas as u32)
        .sum::<u32>();
    median + mean / MEAN_DIVISOR
}
