//! From the runs of some protocols to a ratio with an interval, and from that to a verdict.

use std::fmt;

use racs_results::{Row, Safety, Status};

use crate::results::{group_by, spread};

/// A ratio this close to the paper's counts as the paper's.
const CLOSE_ENOUGH: f64 = 0.85;

/// The rule in words, for the report.
pub(crate) const RULE: &str = "Each claim is a ratio of highest rates. With no attack that is the \
    highest rate that a search finds served within a bound on latency. Under attack it is, as in \
    the paper, the highest throughput at any of a list of loads. The ratio is the median over \
    repeats, in an interval that spans every repeat and the resolution of its searches. The bar \
    is 85% of the paper's ratio, or the ratio itself where the paper says \"at least\". \
    Reproduced: the whole interval reaches the bar. Weaker: it lies below the bar, but the other side reaches under 85% \
    in every repeat. Not reproduced: it lies below the bar, and shows no such gain. Inconclusive: it straddles the \
    bar, a run failed or was not shown to be safe, or an attack had only one repeat.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Reproduced,
    Weaker,
    NotReproduced,
    Inconclusive,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Reproduced => "reproduced",
            Self::Weaker => "weaker",
            Self::NotReproduced => "not reproduced",
            Self::Inconclusive => "inconclusive",
        })
    }
}

/// The ratio that the paper gives.
#[derive(Clone, Copy, Debug)]
pub(super) enum Quoted {
    About(f64),
    AtLeast(f64),
}

impl Quoted {
    pub fn ratio(self) -> f64 {
        let (Self::About(ratio) | Self::AtLeast(ratio)) = self;
        ratio
    }

    /// The least ratio that bears the paper out.
    pub fn bar(self) -> f64 {
        match self {
            Self::About(ratio) => CLOSE_ENOUGH * ratio,
            Self::AtLeast(ratio) => ratio,
        }
    }

    pub fn verdict(self, measured: Option<Ratio>) -> Verdict {
        let bar = self.bar();
        match measured {
            Some(Ratio { low, .. }) if low >= bar => Verdict::Reproduced,
            Some(Ratio { low, high, .. }) if high < bar && CLOSE_ENOUGH * low > 1.0 => {
                Verdict::Weaker
            }
            Some(Ratio { high, .. }) if high < bar => Verdict::NotReproduced,
            _ => Verdict::Inconclusive,
        }
    }
}

impl fmt::Display for Quoted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::About(ratio) => write!(f, "{ratio}"),
            Self::AtLeast(ratio) => write!(f, "≥ {ratio}"),
        }
    }
}

/// A measured ratio. It is infinite where only the numerator served anything.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Ratio {
    pub low: f64,
    pub median: f64,
    pub high: f64,
    pub repeats: usize,
    /// The medians of its numerator and of its denominator.
    pub rates: [f64; 2],
}

/// What one repeat shows of a capacity: this much was served, and this much was too much.
#[derive(Clone, Copy)]
struct Capacity {
    served: f64,
    refused: f64,
}

impl Capacity {
    /// Of one search, or of one list of loads. `None` if it rests on a run not shown to be safe.
    fn of(rows: &[&Row], bound_ms: f64) -> Option<Self> {
        if !rows.iter().any(|row| row.is_probe()) {
            let within = |row: &&Row| row.p50_ms.unwrap_or(f64::INFINITY) <= bound_ms;
            let best = busiest(rows.iter().copied().filter(within));
            let served = best.and_then(|row| row.throughput).unwrap_or(0.0);
            let is_safe = served == 0.0 || best.is_some_and(|row| row.safety == Safety::Ok);
            return is_safe.then_some(Self {
                served,
                refused: served,
            });
        }
        let peak = rows.iter().find(|probe| probe.is_peak());
        let served = peak.map_or(0.0, |peak| peak.rate);
        let is_overloaded = |probe: &Row| probe.saturation == "overloaded";
        // A probe at which the generator gave out says nothing about the system.
        let too_much = (rows.iter()).filter(|probe| {
            is_overloaded(probe) && probe.rate > served && !probe.generator_limited()
        });
        let refused = too_much.fold(f64::INFINITY, |least, probe| least.min(probe.rate));
        // An overloaded probe may answer too little to be judged.
        let is_safe =
            |row: &&Row| row.is_probe() && (row.safety == Safety::Ok || is_overloaded(row));
        rows.iter().all(is_safe).then_some(Self { served, refused })
    }

    /// The capacity of the best of the protocols that made these runs.
    fn best(rows: &[&Row], bound_ms: f64) -> Option<Self> {
        let protocols = group_by(rows.iter().copied(), |row| &row.protocol);
        let each = protocols.iter().map(|(_, rows)| Self::of(rows, bound_ms));
        let each: Vec<_> = each.collect::<Option<_>>()?;
        each.into_iter().reduce(|a, b| Self {
            served: a.served.max(b.served),
            refused: a.refused.max(b.refused),
        })
    }
}

/// The run with the highest throughput.
pub(super) fn busiest<'a, T: AsRef<Row>>(runs: impl Iterator<Item = &'a T>) -> Option<&'a T> {
    let throughput = |run: &T| run.as_ref().throughput.unwrap_or(0.0);
    runs.max_by(|a, b| throughput(a).total_cmp(&throughput(b)))
}

/// The capacity of `subject` over the best of `baselines`, repeat by repeat. A run at a fixed rate
/// counts only if its median is within the bound.
///
/// `None` if a run cannot be trusted, or if some repeat leaves nothing to compare.
pub(super) fn ratio(subject: &[&Row], baselines: &[&Row], bound_ms: f64) -> Option<Ratio> {
    let all = || subject.iter().chain(baselines);
    if all().any(|row| row.status == Status::Failed || row.safety == Safety::Violated) {
        return None;
    }
    let one_repeat = |&(repeat, _): &(u32, _)| {
        let capacity = |rows: &[&Row]| {
            let own = rows.iter().filter(|row| row.repeat == repeat);
            Capacity::best(&Vec::from_iter(own.copied()), bound_ms)
        };
        let (ours, theirs) = (capacity(subject)?, capacity(baselines)?);
        (!(ours.served / theirs.served).is_nan()).then_some((ours, theirs))
    };
    let repeats = group_by(all(), |row| row.repeat);
    let pairs: Vec<_> = repeats.iter().map(one_repeat).collect::<Option<_>>()?;
    let across = |of: fn(Capacity, Capacity) -> f64| spread(pairs.iter().map(|&(a, b)| of(a, b)));
    Some(Ratio {
        low: across(|ours, theirs| ours.served / theirs.refused)?[0],
        median: across(|ours, theirs| ours.served / theirs.served)?[1],
        high: across(|ours, theirs| ours.refused / theirs.served)?[2],
        repeats: pairs.len(),
        rates: [
            across(|ours, _| ours.served)?[1],
            across(|_, theirs| theirs.served)?[1],
        ],
    })
}
