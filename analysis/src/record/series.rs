//! From the replicas' samples to the rows of `replicas.csv`, and to who led when.

use racs_results::{BUCKET_NS, Observed, ReplicaLog, ReplicaMoment, Sample};

/// A sample from further off is a mistake, and must not make room for all rows in between.
const MOST_BUCKETS: i64 = 3 * 24 * 36_000;

pub(super) fn seconds(buckets: i64) -> f64 {
    (buckets * BUCKET_NS) as f64 / 1e9
}

/// Each bucket in which any replica took a sample, with every replica's sample if it took one.
fn by_bucket(logs: &[ReplicaLog]) -> impl Iterator<Item = (i64, Vec<Option<&Sample>>)> {
    let indexes = logs
        .iter()
        .flat_map(|log| &log.samples)
        .map(|one| one.index);
    let indexes = indexes.filter(|index| (-MOST_BUCKETS..MOST_BUCKETS).contains(index));
    let (first, last) = (indexes.clone().min(), indexes.max());
    (first.unwrap_or(1)..=last.unwrap_or(0)).map(move |index| {
        let at = logs.iter().map(|log| {
            let place = log.samples.binary_search_by_key(&index, |one| one.index);
            Some(&log.samples[place.ok()?])
        });
        (index, at.collect())
    })
}

/// A replica that took no sample, as when it was down, did nothing and fell behind.
pub(super) fn moments(logs: &[ReplicaLog]) -> Vec<ReplicaMoment> {
    let (mut committed, mut rows) = (vec![0; logs.len()], Vec::new());
    // For each bucket so far, the most that any replica had committed.
    let mut frontier = Vec::new();
    for (index, samples) in by_bucket(logs) {
        for (own, sample) in committed.iter_mut().zip(&samples) {
            *own = sample.map_or(*own, |sample| sample.committed);
        }
        let furthest = *committed.iter().chain(frontier.last()).max().unwrap_or(&0);
        frontier.push(furthest);
        for (replica, sample) in samples.into_iter().enumerate() {
            let (mut row, own) = (ReplicaMoment::default(), committed[replica]);
            let passed = frontier.len() - frontier.partition_point(|&most| most <= own);
            (row.time_s, row.replica) = (seconds(index), replica);
            row.commit_lag = furthest - own;
            row.commit_lag_s = seconds(passed.saturating_sub(1) as i64);
            if let Some(sample) = sample {
                (row.cpu_share, row.sync_ms) = (sample.cpu_share, sample.sync_ms);
                (row.sent_bytes, row.queued_bytes) = (sample.sent_bytes, sample.queued_bytes);
                row.contended_share = sample.contended_share;
            }
            rows.push(row);
        }
    }
    rows
}

/// Each change of leader. Of two that both believe that they lead, the later view counts.
pub(super) fn leaders(observed: &Observed) -> Vec<(f64, Option<usize>)> {
    let leader = |(index, samples): (i64, Vec<Option<&Sample>>)| {
        let claims = (samples.iter().zip(0..)).filter_map(|(one, id)| Some(((*one)?.leads?, id)));
        (seconds(index), claims.max().map(|(_, replica)| replica))
    };
    let mut leaders = Vec::from_iter(by_bucket(&observed.replica_logs).map(leader));
    // The changes of an outside system are events of the replica that took over.
    if leaders.is_empty() && !observed.replica_logs.is_empty() {
        for (replica, seen) in observed.measurements.replicas.iter().enumerate() {
            let views = seen.events.iter().filter(|event| event.view.is_some());
            leaders.extend(views.map(|event| (event.time_ns as f64 / 1e9, Some(replica))));
        }
        leaders.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    leaders.dedup_by_key(|(_, leader)| *leader);
    leaders
}
