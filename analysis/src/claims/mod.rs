//! The paper's claims, judged from the runs of `experiments/paper`.

mod rule;
#[cfg(test)]
mod tests;

use std::fmt;

use racs_results::Row;
use racs_results::table::{self, number};

use crate::columns::{self, plain};
use crate::results::{Results, group_by};
use crate::table::{Cell, Table, named};
use rule::Quoted::{About, AtLeast};
use rule::{Quoted, Ratio, Verdict};

pub(crate) use rule::RULE;

/// The case in which every protocol is as the paper has it.
const PAPER_CASE: &str = "paper";
/// The case with our variants of protocols, which meet the baselines of the paper's case.
const OUR_CASE: &str = "ours";
/// The experiment that judges a claim in settings of our own.
const OUR_ATTACKS: &str = "timeouts";

/// One protocol's saturation throughput over that of the best of some others.
struct Claim {
    name: &'static str,
    statement: &'static str,
    experiment: &'static str,
    replicas: usize,
    subject: &'static str,
    baselines: &'static [&'static str],
    quoted: Quoted,
    /// Under attack, one seed's search can end ten times as high as the next one's.
    needs_repeats: bool,
}

const PARITY: Claim = Claim {
    name: "C2",
    statement: "RACS costs nothing on a calm network (RACS / Multi-Paxos).",
    experiment: "wan",
    replicas: 5,
    subject: "racs",
    baselines: &["multi-paxos"],
    quoted: About(1.0),
    needs_repeats: false,
};

const SADL: Claim = Claim {
    name: "C3",
    statement: "SADL raises throughput (SADL-RACS / RACS).",
    subject: "sadl-racs",
    baselines: &["racs"],
    quoted: About(2.5),
    ..PARITY
};

const ROBUST: Claim = Claim {
    name: "C1",
    statement: "RACS is robust under attack (RACS / the better of Raft and Multi-Paxos).",
    experiment: "adversarial",
    baselines: &["raft", "multi-paxos"],
    quoted: About(10.0),
    needs_repeats: true,
    ..PARITY
};

const CLAIMS: [Claim; 8] = [
    ROBUST,
    Claim {
        experiment: OUR_ATTACKS,
        ..ROBUST
    },
    Claim {
        name: "C1b",
        statement: "SADL helps under attack too (SADL-RACS / RACS).",
        experiment: "adversarial",
        quoted: About(7.0),
        needs_repeats: true,
        ..SADL
    },
    PARITY,
    Claim {
        experiment: "lan",
        quoted: About(0.93),
        ..PARITY
    },
    SADL,
    Claim {
        name: "C4.1",
        statement: "SADL raises throughput with 11 replicas (SADL-RACS / RACS).",
        replicas: 11,
        quoted: About(2.9),
        ..SADL
    },
    Claim {
        name: "C4.2",
        statement: "SADL raises throughput with larger commands \
            (SADL-RACS / the better of RACS and Multi-Paxos).",
        experiment: "payload",
        baselines: &["racs", "multi-paxos"],
        quoted: AtLeast(2.0),
        ..SADL
    },
];

/// One claim in one setting.
struct Finding {
    claim: &'static Claim,
    setting: String,
    testbed: String,
    measured: Option<Ratio>,
}

impl Finding {
    fn lacks_repeats(&self) -> bool {
        self.claim.needs_repeats && self.measured.is_some_and(|ratio| ratio.repeats == 1)
    }

    fn verdict(&self) -> Verdict {
        let measured = self.measured.filter(|_| !self.lacks_repeats());
        self.claim.quoted.verdict(measured)
    }
}

/// The verdicts on the claims whose experiments were run. It prints as a table.
pub struct Claims(Vec<Finding>);

pub(crate) fn judge(experiments: &[Results]) -> Claims {
    let findings = CLAIMS.iter().flat_map(|claim| {
        let own = (experiments.iter()).filter(|results| results.manifest.name == claim.experiment);
        own.flat_map(|results| claim.findings(results))
    });
    Claims(findings.collect())
}

impl Claim {
    /// A finding for each setting in which the subject ran.
    fn findings(&'static self, results: &Results) -> Vec<Finding> {
        let rows = results.runs.iter().map(|run| &run.row);
        let rows: Vec<_> = rows.filter(|row| row.replicas == self.replicas).collect();
        let mut swept = Row::swept_columns(rows.iter().copied());
        swept.retain(|&path| path != "case");
        let unfinished = results.pending() > 0;

        let subjects = rows
            .iter()
            .copied()
            .filter(|row| row.protocol == self.subject);
        let finding = |((case, setting), subject): ((String, String), Vec<&Row>)| {
            let baseline_case = if case == OUR_CASE { PAPER_CASE } else { &case };
            let is_baseline = |row: &&Row| {
                self.baselines.contains(&&row.protocol[..])
                    && row.cell("case") == baseline_case
                    && columns::label(row, &swept) == setting
            };
            let baselines: Vec<_> = rows.iter().copied().filter(is_baseline).collect();
            let words = [self.experiment, &setting, &case].into_iter();
            let words = words.filter(|word| ![PAPER_CASE, ""].contains(word));
            Finding {
                claim: self,
                setting: Vec::from_iter(words).join(", "),
                testbed: results.manifest.testbed.clone(),
                measured: rule::ratio(&subject, &baselines).filter(|_| !unfinished),
            }
        };
        let settings = group_by(subjects, |row| {
            (row.cell("case"), columns::label(row, &swept))
        });
        settings.into_iter().map(finding).collect()
    }
}

impl Claims {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn statements(&self) -> Vec<String> {
        let claims = self.0.iter().map(|finding| finding.claim);
        let mut lines = Vec::from_iter(claims.map(|c| format!("{}: {}", c.name, c.statement)));
        lines.dedup();
        lines
    }

    /// What a reader must know of some of the rows.
    pub(crate) fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let any = |test: fn(&Finding) -> bool| self.0.iter().any(test);
        let caveats = [
            (
                any(|finding| finding.setting.ends_with(OUR_CASE)),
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

    pub(crate) fn table(&self) -> Table {
        Table::new(self.0.iter().map(|finding| {
            let (quoted, measured) = (finding.claim.quoted, finding.measured);
            let bound = if let AtLeast(_) = quoted { "≥ " } else { "" };
            let interval = measured.map(|m| format!("{} to {}", plain(m.low), plain(m.high)));
            named([
                ("claim", Cell::text(finding.claim.name)),
                ("setting", Cell::text(&finding.setting)),
                ("verdict", Cell::text(finding.verdict())),
                (
                    "paper",
                    Cell::number(quoted.ratio(), |r| format!("{bound}{r}")),
                ),
                ("measured", Cell::number(measured.map(|m| m.median), plain)),
                ("interval", Cell::text(interval.unwrap_or_default())),
                ("testbed", Cell::text(&finding.testbed)),
            ])
        }))
    }

    pub(crate) fn to_csv(&self) -> Vec<u8> {
        const HEADER: [&str; 9] = [
            "claim", "setting", "testbed", "paper", "measured", "low", "high", "verdict", "repeats",
        ];
        let row = |finding: &Finding| {
            let (quoted, measured) = (finding.claim.quoted, finding.measured);
            vec![
                finding.claim.name.into(),
                finding.setting.clone(),
                finding.testbed.clone(),
                number(quoted.ratio()),
                number(measured.map(|ratio| ratio.median)),
                number(measured.map(|ratio| ratio.low)),
                number(measured.map(|ratio| ratio.high)),
                finding.verdict().to_string(),
                number(measured.map(|ratio| ratio.repeats as f64)),
            ]
        };
        table::encode(&HEADER, self.0.iter().map(row))
    }
}

impl fmt::Display for Claims {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for statement in self.statements() {
            writeln!(f, "{statement}")?;
        }
        write!(f, "\n{}", self.table())?;
        self.caveats().try_for_each(|text| writeln!(f, "{text}"))
    }
}
