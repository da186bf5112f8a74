//! Which runs a claim compares.

use racs_results::Row;

use super::paper::Claim;
use super::rule::{self, Ratio};
use crate::columns;
use crate::results::{Results, Run, group_by};

/// Folders from before the profiles have SADL as in the paper in one case, beside the baselines,
/// and our SADL in another.
const OLD_PAPER_CASE: &str = "paper";
pub(super) const OLD_OUR_CASE: &str = "ours";

/// Whose settings a run has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Profile {
    Authors,
    Production,
}

impl Profile {
    pub const BOTH: [Self; 2] = [Self::Authors, Self::Production];

    pub fn name(self) -> &'static str {
        match self {
            Self::Authors => "authors",
            Self::Production => "production",
        }
    }

    pub fn owner(self) -> &'static str {
        match self {
            Self::Authors => "the authors'",
            Self::Production => "our",
        }
    }
}

/// A claim's protocols in one setting.
pub(super) struct Contest<'a> {
    /// The name of their cases up to any `/`: protocols that need settings of their own have a
    /// case each, such as `authors/racs` and `authors/baselines`.
    pub case: String,
    /// The swept values.
    pub swept: String,
    pub subject: Vec<&'a Run>,
    pub baselines: Vec<&'a Run>,
    is_finished: bool,
}

impl<'a> Contest<'a> {
    /// One for each setting in which the claim's subject ran.
    pub fn all(claim: &Claim, results: &'a Results) -> Vec<Self> {
        let runs = || (results.runs.iter()).filter(|run| run.row.replicas == claim.replicas);
        let mut columns = Row::swept_columns(runs().map(|run| &run.row));
        columns.retain(|&path| path != "case");
        let setting = |run: &&Run| {
            let mut case = run.row.cell("case");
            case.truncate(case.find('/').unwrap_or(case.len()));
            (case, columns::label(&run.row, &columns))
        };
        let contest = |((case, swept), subject): ((String, String), _)| {
            let baseline_case = if case == OLD_OUR_CASE {
                OLD_PAPER_CASE
            } else {
                &case
            };
            let baseline_setting = (baseline_case.to_owned(), swept.clone());
            let baselines = runs().filter(|run| {
                claim.baselines.contains(&&run.row.protocol[..]) && setting(run) == baseline_setting
            });
            Self {
                baselines: baselines.collect(),
                case,
                swept,
                subject,
                is_finished: results.gaps.has_every_run(),
            }
        };
        let subjects = runs().filter(|run| run.row.protocol == claim.subject);
        group_by(subjects, setting)
            .into_iter()
            .map(contest)
            .collect()
    }

    pub fn profile(&self) -> Profile {
        let named = Profile::BOTH.into_iter().find(|p| p.name() == self.case);
        named.unwrap_or(Profile::Production)
    }

    /// What sets it apart within its profile, after the name of the experiment.
    pub fn setting(&self, experiment: &str) -> String {
        let unsaid = [OLD_PAPER_CASE, self.profile().name(), ""];
        let words = [experiment, &self.swept, &self.case].into_iter();
        Vec::from_iter(words.filter(|word| !unsaid.contains(word))).join(", ")
    }

    pub fn ratio(&self) -> Option<Ratio> {
        self.ratio_within(f64::INFINITY)
    }

    /// The ratio among the runs at fixed rates whose median is within the bound.
    pub fn ratio_within(&self, bound_ms: f64) -> Option<Ratio> {
        let rows = |runs: &[&'a Run]| Vec::from_iter(runs.iter().map(|run| &run.row));
        let ratio = rule::ratio(&rows(&self.subject), &rows(&self.baselines), bound_ms);
        ratio.filter(|_| self.is_finished)
    }
}
