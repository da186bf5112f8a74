//! The paper's claims, judged from the runs of `experiments/paper`.

mod contest;
mod finding;
mod headline;
mod paper;
mod rule;
#[cfg(test)]
mod tests;

use std::fmt;

use racs_results::table::{self, number};

use crate::columns::{plain, range, short};
use crate::figure::Drawn;
use crate::results::{Results, group_by};
use crate::table::{Cell, Table, named};
use contest::{Contest, OLD_OUR_CASE, Profile};
use finding::Finding;
use headline::Headline;
use paper::{CLAIMS, OUR_ATTACKS};

pub(crate) use rule::RULE;

/// The verdicts on the claims whose experiments were run. It prints as a table.
pub struct Claims {
    findings: Vec<Finding>,
    /// What a reader should conclude about the paper's headline.
    pub(crate) conclusions: Vec<String>,
    /// The figures that draw ratios.
    pub(crate) figures: Vec<Drawn>,
}

pub(crate) fn judge(experiments: &[Results]) -> Claims {
    let mut findings = Vec::new();
    for claim in &CLAIMS {
        for results in experiments
            .iter()
            .filter(|r| r.manifest.name == claim.experiment)
        {
            let finding = |contest| Finding::new(claim, contest, &results.manifest.testbed);
            findings.extend(Contest::all(claim, results).iter().map(finding));
        }
    }
    let headline = Headline::new(experiments);
    Claims {
        conclusions: headline.conclusions(&findings),
        figures: headline.figures(),
        findings,
    }
}

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.findings.is_empty()
    }

    /// What a reader must know of some of the rows.
    pub(crate) fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let any = |test: fn(&Finding) -> bool| self.findings.iter().any(test);
        let caveats = [
            (
                any(|finding| finding.setting.ends_with(OLD_OUR_CASE)),
                "ours: SADL with a window of batches and early tips, which the paper does not have.",
            ),
            (
                any(|finding| finding.claim.experiment == OUR_ATTACKS),
                "timeouts: harsher settings than the paper's attack.",
            ),
            (
                any(|finding| finding.measured.is_some_and(|ratio| ratio.repeats == 1)),
                "Rough: with one repeat, an interval shows only the resolution of the searches.",
            ),
            (
                any(Finding::lacks_repeats),
                "Under attack, one repeat decides nothing. Run the full experiment for a verdict.",
            ),
        ];
        (caveats.into_iter()).filter_map(|(applies, text)| applies.then_some(text))
    }

    /// A row for each claim in the paper's own settings, and a column for each profile.
    pub(crate) fn overview(&self) -> Table {
        let findings = (self.findings.iter()).filter(|f| f.claim.experiment != OUR_ATTACKS);
        let row = |(name, findings): (&str, Vec<&Finding>)| {
            let claim = findings[0].claim;
            let mut quoted = Vec::from_iter(findings.iter().map(|f| f.claim.quoted.to_string()));
            quoted.dedup();
            let title = Cell::text(format!("{name}: {}", claim.statement)).linked(claim.experiment);
            let mut cells = named([
                ("claim", title),
                ("paper's ratio", Cell::text(quoted.join(", "))),
            ]);
            for profile in Profile::BOTH {
                let own = findings.iter().filter(|finding| finding.profile == profile);
                cells.push((
                    profile.name().into(),
                    outcome(&Vec::from_iter(own.copied())),
                ));
            }
            cells
        };
        Table::new(group_by(findings, |f| f.claim.name).into_iter().map(row))
    }

    /// A row for each finding. `in_full` adds what is too wide for a terminal.
    pub(crate) fn table(&self, in_full: bool) -> Table {
        let pair = |rates: Option<[f64; 2]>| {
            Cell::text(rates.map_or(String::new(), |rates| rates.map(short).join(" / ")))
        };
        Table::new(self.findings.iter().map(|finding| {
            let (claim, measured) = (finding.claim, finding.measured);
            let repeated = measured.filter(|_| !finding.lacks_repeats());
            let interval = repeated.map(|m| format!("{} to {}", plain(m.low), plain(m.high)));
            let mut cells = named([
                ("claim", Cell::text(claim.name)),
                ("profile", Cell::text(finding.profile.name())),
                (
                    "setting",
                    Cell::text(&finding.setting).linked(claim.experiment),
                ),
                ("verdict", Cell::text(finding.verdict())),
                (
                    "paper",
                    Cell::number(claim.quoted.ratio(), |_| claim.quoted.to_string()),
                ),
                ("measured", Cell::number(measured.map(|m| m.median), plain)),
                ("interval", Cell::text(interval.unwrap_or_default())),
                ("cmd/s", pair(measured.map(|m| m.rates))),
                ("paper's cmd/s", pair(claim.quoted_rates)),
            ]);
            cells.extend(in_full.then(|| ("reason".into(), Cell::text(finding.reason()))));
            cells
        }))
    }

    pub(crate) fn to_csv(&self) -> Vec<u8> {
        const HEADER: &str = "claim setting testbed paper measured low high verdict repeats profile \
            reason rate baseline_rate paper_rate paper_baseline_rate figure";
        let row = |finding: &Finding| {
            let (claim, measured) = (finding.claim, finding.measured);
            vec![
                claim.name.into(),
                finding.setting.clone(),
                finding.testbed.clone(),
                number(claim.quoted.ratio()),
                number(measured.map(|ratio| ratio.median)),
                number(measured.map(|ratio| ratio.low)),
                number(measured.map(|ratio| ratio.high)),
                finding.verdict().to_string(),
                number(measured.map(|ratio| ratio.repeats as f64)),
                finding.profile.name().into(),
                finding.reason(),
                number(measured.map(|ratio| ratio.rates[0])),
                number(measured.map(|ratio| ratio.rates[1])),
                number(claim.quoted_rates.map(|rates| rates[0])),
                number(claim.quoted_rates.map(|rates| rates[1])),
                format!("{0}/figures/{0}.svg", claim.experiment),
            ]
        };
        let header = Vec::from_iter(HEADER.split(' '));
        table::encode(&header, self.findings.iter().map(row))
    }
}

/// The verdicts of one claim under one profile, with the range of its ratios.
fn outcome(findings: &[&Finding]) -> Cell {
    let verdicts = group_by(findings, |finding| finding.verdict().to_string());
    let each = verdicts.iter().map(|(verdict, findings)| {
        let medians = findings.iter().filter_map(|f| Some(f.measured?.median));
        match range(medians, plain) {
            ratios if ratios.is_empty() => verdict.clone(),
            ratios => format!("{verdict}: {ratios}"),
        }
    });
    Cell::text(Vec::from_iter(each).join("; "))
}

impl fmt::Display for Claims {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let claims = group_by(&self.findings, |finding| finding.claim.name);
        for (name, findings) in claims {
            writeln!(f, "{name}: {}.", findings[0].claim.statement)?;
        }
        for (testbed, _) in group_by(&self.findings, |finding| &finding.testbed) {
            writeln!(
                f,
                "{}",
                crate::table::printable(&crate::columns::testbed(testbed))
            )?;
        }
        write!(f, "\n{}", self.table(false))?;
        self.caveats().try_for_each(|text| writeln!(f, "{text}"))?;
        if !self.conclusions.is_empty() {
            writeln!(f)?;
        }
        (self.conclusions.iter())
            .try_for_each(|text| writeln!(f, "{}", crate::table::printable(text)))
    }
}
