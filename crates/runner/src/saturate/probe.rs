//! Whether one probe's rate was really served.

use racs_plan::units::Period;
use racs_plan::{Run, Saturate};
use racs_results::Summary;
use racs_results::run::Moment;

use crate::row::{answered, milliseconds};

const LEAST_ANSWERED: f64 = 0.99;
/// The share of the offered commands by which the backlog may grow.
const STEEPEST_CLIMB: f64 = 0.02;

/// What a probe showed. It follows from the probe's row, so a resumed search sees the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saturation {
    Served,
    /// The highest rate that a finished search found to be served.
    Peak,
    Overloaded,
}

impl Saturation {
    /// `None` for a run that broke off.
    pub fn of(row: &Summary) -> Option<Self> {
        let mut candidates = [Self::Served, Self::Peak, Self::Overloaded].into_iter();
        candidates.find(|candidate| candidate.cell() == row.saturation)
    }

    /// Its text in the `saturation` column.
    pub fn cell(self) -> &'static str {
        match self {
            Self::Served => "served",
            Self::Peak => "peak",
            Self::Overloaded => "overloaded",
        }
    }
}

/// What was measured at one rate.
pub struct Probe<'a> {
    pub row: &'a Summary,
    pub timeline: &'a [Moment],
    pub has_faults: bool,
}

impl Probe<'_> {
    /// Writes the verdict into `row`, which is all that the search looks at.
    pub fn mark(&self, run: &Run, bounds: &Saturate, row: &mut Summary) {
        match self.overload(run, bounds) {
            None => {
                (row.saturation, row.reason) = (Saturation::Served.cell().into(), String::new())
            }
            Some(reason) => {
                row.saturation = Saturation::Overloaded.cell().into();
                row.reason = reason;
                if row.generator_limited() {
                    row.reason += ", and the load generator ran late";
                }
            }
        }
    }

    fn overload(&self, run: &Run, bounds: &Saturate) -> Option<String> {
        let row = self.row;
        if row.ok == 0 {
            return Some(match row.throughput > Some(0.0) {
                true => "only commands from the warm-up were answered".into(),
                false => "nothing was answered".into(),
            });
        }
        let latencies = [
            ("p50", row.p50_ms, bounds.p50),
            ("p99", row.p99_ms, bounds.p99),
        ];
        for (name, measured, bound) in latencies {
            if let Some(bound) = bound
                && measured.is_none_or(|measured| measured > milliseconds(bound))
            {
                return Some(format!("{name} is over {bound}"));
            }
        }
        if answered(row).is_none_or(|share| share < LEAST_ANSWERED) {
            return Some("over 1% of commands went unanswered".into());
        }
        // A fault may raise latency as far as the bound without any backlog that lasts.
        let slack = bounds.p50.or(bounds.p99).filter(|_| self.has_faults);
        let grows = self.backlog_grows(run, slack.unwrap_or_default())
            || slack.is_some_and(|slack| self.falls_behind(run, slack));
        grows.then(|| "the backlog grows".into())
    }

    /// Faults heal when the window ends, so the drain can answer what was never served under them.
    fn falls_behind(&self, run: &Run, slack: Period) -> bool {
        let share = 1.0 - slack.0.as_secs_f64() / run.duration.as_secs_f64();
        (self.row.throughput).is_some_and(|answered| answered < share * self.row.rate)
    }

    /// Compares how many commands wait in the calmer moments of the window's last third and in the
    /// busier moments of its first. Neither a spike nor the sawtooth of large batches can move that.
    ///
    /// Latency would mislead: the last commands are fast again, since no new load is in their way.
    fn backlog_grows(&self, run: &Run, slack: Period) -> bool {
        let third_s = run.duration.as_secs_f64() / 3.0;
        let quartile = |nth: usize, from_s: f64| {
            let waiting = self.timeline.iter().scan(0.0, |waiting, moment| {
                *waiting += moment.offered as f64 - moment.answered as f64;
                Some((moment.time_s, *waiting))
            });
            let within = waiting.filter(|(time_s, _)| (from_s..from_s + third_s).contains(time_s));
            let mut counts: Vec<f64> = within.map(|(_, waiting)| waiting).collect();
            counts.sort_by(f64::total_cmp);
            counts.get(nth * counts.len() / 4).copied()
        };
        let (Some(early), Some(late)) = (quartile(3, 0.0), quartile(1, 2.0 * third_s)) else {
            return false;
        };
        let noise = 0.02 * early + 3.0 * early.max(1.0).sqrt();
        // In a steady climb, the two quartiles are half the window apart.
        let allowed_s = STEEPEST_CLIMB * 1.5 * third_s + slack.0.as_secs_f64();
        late - early > allowed_s * self.row.rate + noise
    }
}
