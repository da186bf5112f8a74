//! Downtime, and the time to recover.

use racs_results::{BUCKET_NS, Bucket, ClientMeasurement, DOWNTIME_GAP_NS, Latencies};
use racs_results::{FaultAction, FaultRow, Silence};

const SECOND_NS: i64 = 1_000_000_000;
/// A real testbed heals a moment before or after the end of the window. That heal is not inside.
const CLOSING_NS: i64 = 20_000_000;

/// The time inside the window in which a command waited and no client got an answer.
pub(super) fn downtime_ns(clients: &[ClientMeasurement], window: i64) -> i64 {
    let silences = clients.iter().map(|client| client.silences.clone());
    let shared = silences.reduce(|a, b| overlaps(&a, &b)).unwrap_or_default();
    (shared.iter())
        .filter_map(|silence| Some((silence.waiting_from_ns?, silence.until_ns)))
        .filter(|&(from, until)| until.saturating_sub(from) > DOWNTIME_GAP_NS)
        .map(|(from, until)| until.clamp(0, window) - from.clamp(0, window))
        .sum()
}

fn overlaps(mut a: &[Silence], mut b: &[Silence]) -> Vec<Silence> {
    let mut shared = Vec::new();
    while let (Some(x), Some(y)) = (a.first(), b.first()) {
        let (from_ns, until_ns) = (x.from_ns.max(y.from_ns), x.until_ns.min(y.until_ns));
        if from_ns < until_ns {
            let waiting = x.waiting_from_ns.into_iter().chain(y.waiting_from_ns).min();
            shared.push(Silence {
                from_ns,
                until_ns,
                waiting_from_ns: waiting.map(|time| time.max(from_ns)),
            });
        }
        if x.until_ns < y.until_ns {
            a = &a[1..];
        } else {
            b = &b[1..];
        }
    }
    shared
}

/// On a LAN, batching alone moves the median of a few commands by several times its value.
const NOISE_MS: f64 = 1.0;

/// From the last heal or crash until the median stays for a second under twice its earlier value.
///
/// `None` if nothing was measured before the first fault, or no second free of faults follows.
pub(super) fn recovery_s(buckets: &[Bucket], faults: &[FaultRow], window: i64) -> Option<f64> {
    let start = |bucket: &Bucket| bucket.index * BUCKET_NS;
    let first_fault = faults.iter().map(|row| row.time_ns).min()?;
    let before = &buckets[..buckets.partition_point(|b| start(b) + BUCKET_NS <= first_fault)];
    let usual = Latencies::merged(before.iter().map(|bucket| &bucket.latencies))
        .quantile_ms(0.5, before.iter().map(|bucket| bucket.offered).sum())
        .filter(|median| median.is_finite())?;

    let inside = || (faults.iter()).filter(|row| row.time_ns < window - CLOSING_NS);
    let lasting = || inside().filter(|row| row.kind != "crash");
    let relief = (inside().filter(|row| row.action == FaultAction::Heal || row.kind == "crash"))
        .map(|row| row.time_ns)
        .max()?;
    let count = |action| (lasting().filter(|r| r.action == action && r.time_ns <= relief)).count();
    let calm_until = (lasting().map(|row| row.time_ns))
        .filter(|&time| time > relief)
        .fold(window, i64::min);
    if count(FaultAction::Apply) > count(FaultAction::Heal) || calm_until - relief < SECOND_NS {
        return None;
    }

    let mut calm_from = relief;
    for bucket in buckets.iter().filter(|b| start(b) + BUCKET_NS > relief) {
        if start(bucket) >= calm_from + SECOND_NS {
            break;
        }
        let median = bucket.latencies.quantile_ms(0.5, bucket.offered);
        if median.is_some_and(|median| median >= usual + usual.max(NOISE_MS)) {
            calm_from = start(bucket) + BUCKET_NS;
        }
    }
    Some(match calm_from + SECOND_NS <= calm_until {
        true => (calm_from - relief) as f64 / 1e9,
        false => f64::INFINITY,
    })
}
