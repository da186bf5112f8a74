//! One claim in one setting: its verdict, and the reason for it.

use racs_results::Status;

use super::contest::{Contest, Profile};
use super::paper::Claim;
use super::rule::{Ratio, Verdict, busiest};
use crate::chart::protocol_name;
use crate::columns::{plain, short};
use crate::results::{Run, group_by, spread};

pub(super) struct Finding {
    pub claim: &'static Claim,
    pub profile: Profile,
    pub setting: String,
    pub testbed: String,
    pub measured: Option<Ratio>,
    /// If the baselines' clients stopped for good: when, and the length of the window, in seconds.
    pub silence: Option<[f64; 2]>,
    /// Whether both sides served nearly all of the highest of a list of loads.
    out_of_loads: bool,
}

impl Finding {
    pub fn new(claim: &'static Claim, contest: &Contest, testbed: &str) -> Self {
        let measured = contest.ratio();
        let fixed = contest.subject.iter().filter(|run| !run.row.is_probe());
        let highest = fixed.map(|run| run.row.rate).reduce(f64::max);
        let keep_up = |(ratio, load): (Ratio, f64)| ratio.rates.iter().all(|&r| r > 0.85 * load);
        Self {
            claim,
            out_of_loads: measured.zip(highest).is_some_and(keep_up),
            profile: contest.profile(),
            setting: contest.setting(claim.experiment),
            testbed: testbed.into(),
            measured,
            silence: silence(&contest.baselines),
        }
    }

    pub fn lacks_repeats(&self) -> bool {
        self.claim.needs_repeats && self.measured.is_some_and(|ratio| ratio.repeats == 1)
    }

    pub fn verdict(&self) -> Verdict {
        let measured = self.measured.filter(|_| !self.lacks_repeats());
        self.claim.quoted.verdict(measured)
    }

    /// One sentence.
    pub fn reason(&self) -> String {
        let Some(ratio) = self.measured else {
            return "There is no ratio: a run is missing, failed or was not shown to be safe, or \
                neither side served anything."
                .into();
        };
        let bar = plain(self.claim.quoted.bar());
        let judgement = match self.verdict() {
            _ if self.lacks_repeats() => "but under attack one repeat decides nothing".into(),
            Verdict::Reproduced => format!("which clears the bar of {bar} in every repeat"),
            Verdict::Weaker => format!("which is a gain, but under the bar of {bar}"),
            Verdict::NotReproduced => format!("which is no sure gain, and under the bar of {bar}"),
            Verdict::Inconclusive => format!("but the interval holds the bar of {bar}"),
        };
        let baselines = Vec::from_iter(self.claim.baselines.iter().map(|name| protocol_name(name)));
        let baseline = match baselines[..] {
            [only] => only.into(),
            _ => format!("the better of {}", baselines.join(" and ")),
        };
        let cause = self.silence.map(|[last, window]| {
            format!(
                "; their clients stopped for good after {last:.0} s of {window:.0}, waiting for \
                 commands that were dropped at a change of leader"
            )
        });
        let limit = (self.out_of_loads).then_some("; both kept up with the highest load");
        format!(
            "{} reached {} cmd/s and {baseline} {}, {judgement}{}.",
            protocol_name(self.claim.subject),
            short(ratio.rates[0]),
            short(ratio.rates[1]),
            cause.unwrap_or(limit.unwrap_or_default().into()),
        )
    }
}

/// When the last answer came, and how long the window was, if in most repeats even the best of
/// these runs ended with its clients shedding all load behind commands that were never answered.
fn silence(runs: &[&Run]) -> Option<[f64; 2]> {
    if runs
        .iter()
        .any(|run| run.lacks_files && run.row.status != Status::Failed)
    {
        return None;
    }
    let window_s = runs.first()?.files.details.duration_s;
    let last_answer = |run: &Run| {
        let answers = run
            .files
            .timeline
            .iter()
            .filter(|moment| moment.answered > 0);
        let last_s = answers.fold(0.0, |last, moment| moment.time_s.max(last));
        let is_blocked = run.row.unfinished > 0 && run.row.failed > 0;
        if is_blocked { last_s } else { window_s }
    };
    let repeats = group_by(runs.iter().copied(), |run| run.row.repeat);
    let best = repeats
        .iter()
        .filter_map(|(_, runs)| busiest(runs.iter().copied()));
    let [_, last_s, _] = spread(best.map(last_answer))?;
    (last_s < 0.8 * window_s).then_some([last_s, window_s])
}
