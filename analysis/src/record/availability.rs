//! Downtime, and the time to recover.
//!
//! Both must come out the same at any rate. So neither trusts a pause between two commands, or the
//! median of a few.

use racs_results::{BUCKET_NS, Bucket, DOWNTIME_GAP_NS, Latencies};
use racs_results::{FaultAction, FaultRow, Gap, Service};

const SECOND_NS: i64 = 1_000_000_000;
/// A real testbed heals a moment before or after the end of the window. That heal is not inside.
const CLOSING_NS: i64 = 20_000_000;

/// The time inside the window in which no client was served, though an answer was overdue.
pub(super) fn downtime_ns(clients: &[&Service], faults: &[FaultRow], window: i64) -> i64 {
    let spans =
        |client: &&Service| Vec::from_iter(client.gaps.iter().map(|g| (g.from_ns, g.until_ns)));
    let shared = clients.iter().map(spans).reduce(|a, b| overlaps(&a, &b));
    let down = |(from, until): (i64, i64)| {
        let (mut overdue, mut slowest) = (i64::MAX, 0);
        for client in clients {
            let gap = &client.gaps[client.gaps.partition_point(|gap| gap.until_ns < until)];
            let usual = usual_ns(client, gap, faults);
            slowest = slowest.max(usual);
            // A client that was cut off before, and still is afterwards, says nothing of the rest.
            let is_witness = from - gap.from_ns <= DOWNTIME_GAP_NS
                || (until < i64::MAX && gap.until_ns - until <= DOWNTIME_GAP_NS);
            if let Some(due) = gap.due_ns.filter(|_| is_witness) {
                overdue = overdue.min(from.max(due + usual));
            }
        }
        // On a slow path, TCP alone brings the answers in bursts, a round trip apart.
        let patience = slowest.clamp(DOWNTIME_GAP_NS, SECOND_NS);
        // The last command of a run may fail, and that is no outage.
        let known_until = if until == i64::MAX { window } else { until };
        (known_until.saturating_sub(overdue) > patience)
            .then(|| until.clamp(0, window) - overdue.clamp(0, window))
    };
    shared.into_iter().flatten().filter_map(down).sum()
}

/// How long the first command of a gap should have taken.
///
/// When a delay begins, answers pause for as long as it adds. If the commands that follow take as
/// long under the same faults, the system was slow and not down.
fn usual_ns(client: &Service, gap: &Gap, faults: &[FaultRow]) -> i64 {
    let due = gap.due_ns.unwrap_or(gap.from_ns) + gap.usual_ns;
    let (before, after) = faults.split_at(faults.partition_point(|row| row.time_ns <= due));
    let delays = |action| {
        before
            .iter()
            .filter(move |row| row.kind == "delay" && row.action == action)
    };
    if delays(FaultAction::Apply).count() == delays(FaultAction::Heal).count() {
        return gap.usual_ns;
    }
    let change = after.first().map_or(i64::MAX, |row| row.time_ns);
    let fastest = &client.fastest_ns;
    let later = fastest[fastest.partition_point(|&(start, _)| start < gap.until_ns)..].iter();
    let unchanged = later.take_while(|&&(start, latency)| start + BUCKET_NS + latency <= change);
    let slow = unchanged.map(|&(_, latency)| latency).min();
    gap.usual_ns.max(slow.unwrap_or(0))
}

fn overlaps(mut a: &[(i64, i64)], mut b: &[(i64, i64)]) -> Vec<(i64, i64)> {
    let mut shared = Vec::new();
    while let (Some(x), Some(y)) = (a.first(), b.first()) {
        let (from, until) = (x.0.max(y.0), x.1.min(y.1));
        if from < until {
            shared.push((from, until));
        }
        if x.1 < y.1 {
            a = &a[1..];
        } else {
            b = &b[1..];
        }
    }
    shared
}

/// On a LAN, batching alone moves the median of a few commands by several times its value.
const NOISE_MS: f64 = 1.0;
/// Slow commands must be this many more than the others, or it may be chance.
const LEAST_SURPLUS: f64 = 3.0;

/// What commands took before the first fault.
struct Usual {
    /// A command that takes longer, or fails, is slow.
    slow_ms: f64,
    slow_share: f64,
}

impl Usual {
    fn of(before: &[Bucket]) -> Option<Self> {
        // The first half may hold a cold start.
        let later = &before[before.len() / 2..];
        let is_enough = later
            .iter()
            .map(|bucket| bucket.latencies.count())
            .sum::<u64>()
            >= 20;
        let before = if is_enough { later } else { before };
        let latencies = Latencies::merged(before.iter().map(|bucket| &bucket.latencies));
        let quantile = |quantile| latencies.quantile_ms(quantile, latencies.count());
        let median = quantile(0.5)?;
        // Near and far clients differ by more than twice, and a few commands may all be far ones.
        let slow_ms = (median + median.max(NOISE_MS)).max(1.1 * quantile(0.95)?);
        let offered: u64 = before.iter().map(|bucket| bucket.offered).sum();
        Some(Self {
            slow_ms,
            slow_share: 1.0 - latencies.count_within(slow_ms) as f64 / offered as f64,
        })
    }

    /// How many more of a bucket's commands were slow than not, beyond what is usual.
    fn surplus(&self, bucket: &Bucket) -> f64 {
        let slow = bucket
            .offered
            .saturating_sub(bucket.latencies.count_within(self.slow_ms));
        2.0 * slow as f64 - (1.0 + self.slow_share) * bucket.offered as f64
    }
}

/// From the last heal or crash until most commands are as fast as before, for a whole second.
///
/// `None` if nothing was measured before the first fault, or no second free of faults follows.
/// `weight` is how many commands each recorded one stood for.
pub(super) fn recovery_s(
    buckets: &[Bucket],
    faults: &[FaultRow],
    window: i64,
    weight: u64,
) -> Option<f64> {
    let start = |bucket: &Bucket| bucket.index * BUCKET_NS;
    let first_fault = faults.iter().map(|row| row.time_ns).min()?;
    let usual =
        Usual::of(&buckets[..buckets.partition_point(|b| start(b) + BUCKET_NS <= first_fault)])?;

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

    let (mut calm_from, mut surplus) = (relief, 0.0);
    for bucket in buckets.iter().filter(|b| start(b) + BUCKET_NS > relief) {
        let own = usual.surplus(bucket) / weight as f64;
        // At a low rate, the next slow command may be over a second away.
        let is_calm = start(bucket) >= calm_from + SECOND_NS && surplus == 0.0;
        if is_calm || start(bucket) >= calm_until {
            break;
        }
        surplus = (surplus + own).clamp(0.0, LEAST_SURPLUS);
        if own > 0.0 && surplus == LEAST_SURPLUS {
            calm_from = start(bucket) + BUCKET_NS;
        }
    }
    Some(match calm_from + SECOND_NS <= calm_until {
        true => (calm_from - relief) as f64 / 1e9,
        false => f64::INFINITY,
    })
}
