//! From searches for saturation to a ratio with an interval, and from that to a verdict.

use std::fmt;

use racs_results::{Row, Safety, Status};

use crate::results::{group_by, spread};

/// A ratio this close to the paper's counts as the paper's.
const CLOSE_ENOUGH: f64 = 0.85;

/// The rule in words, for the report.
pub(crate) const RULE: &str = "Each figure is a ratio of saturation throughputs: the median over \
    repeats, in an interval that spans every repeat and the resolution of its searches. The bar \
    is 85% of the paper's ratio, or the ratio itself where the paper says \"at least\". \
    Reproduced: the whole interval reaches the bar. Weaker: it lies below the bar but above 1. \
    Not reproduced: it lies below the bar and shows no advantage. Inconclusive: it straddles the \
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

    pub fn verdict(self, measured: Option<Ratio>) -> Verdict {
        let bar = match self {
            Self::About(ratio) => CLOSE_ENOUGH * ratio,
            Self::AtLeast(ratio) => ratio,
        };
        match measured {
            Some(Ratio { low, .. }) if low >= bar => Verdict::Reproduced,
            Some(Ratio { low, high, .. }) if high < bar && low > 1.0 => Verdict::Weaker,
            Some(Ratio { high, .. }) if high < bar => Verdict::NotReproduced,
            _ => Verdict::Inconclusive,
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
}

/// What one search shows of a capacity: this much was served, and this much was too much.
#[derive(Clone, Copy)]
struct Capacity {
    served: f64,
    refused: f64,
}

impl Capacity {
    fn of(probes: &[&Row]) -> Self {
        let peak = probes.iter().find(|probe| probe.is_peak());
        let served = peak.map_or(0.0, |peak| peak.rate);
        // A probe at which the generator gave out says nothing about the system.
        let too_much = (probes.iter()).filter(|probe| {
            probe.saturation == "overloaded" && probe.rate > served && !probe.generator_limited()
        });
        let refused = too_much.fold(f64::INFINITY, |least, probe| least.min(probe.rate));
        Self { served, refused }
    }

    /// The capacity of the best of the protocols that made these probes.
    fn best(probes: &[&Row]) -> Option<Self> {
        let searches = group_by(probes.iter().copied(), |probe| &probe.protocol);
        let each = searches.iter().map(|(_, probes)| Self::of(probes));
        each.reduce(|a, b| Self {
            served: a.served.max(b.served),
            refused: a.refused.max(b.refused),
        })
    }
}

/// The capacity of `subject` over the best of `baselines`, repeat by repeat.
///
/// `None` if a run cannot be trusted, or if some repeat leaves nothing to compare.
pub(super) fn ratio(subject: &[&Row], baselines: &[&Row]) -> Option<Ratio> {
    let all = || subject.iter().chain(baselines);
    // An overloaded probe may answer too little to be judged.
    let is_safe = |row: &Row| match row.safety {
        Safety::Unknown => row.saturation == "overloaded",
        safety => safety == Safety::Ok,
    };
    let sound = |row: &&Row| row.status != Status::Failed && is_safe(row);
    if !all().all(|row| row.is_probe() && sound(row)) {
        return None;
    }
    let one_repeat = |&(repeat, _): &(u32, _)| {
        let capacity = |probes: &[&Row]| {
            let own = probes.iter().filter(|probe| probe.repeat == repeat);
            Capacity::best(&Vec::from_iter(own.copied()))
        };
        let (ours, theirs) = (capacity(subject)?, capacity(baselines)?);
        let ratio = ours.served / theirs.served;
        (!ratio.is_nan()).then(|| {
            [
                ours.served / theirs.refused,
                ratio,
                ours.refused / theirs.served,
            ]
        })
    };
    let repeats = group_by(all(), |row| row.repeat);
    let ratios: Vec<_> = repeats.iter().map(one_repeat).collect::<Option<_>>()?;
    let across = |part: usize| Some(spread(ratios.iter().map(|ratio| ratio[part]))?[part]);
    Some(Ratio {
        low: across(0)?,
        median: across(1)?,
        high: across(2)?,
        repeats: ratios.len(),
    })
}
