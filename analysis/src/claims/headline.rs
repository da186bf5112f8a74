//! The paper's tenfold gap under attack: where it appears, and why.

use racs_results::figure::{Axis, Kind};

use super::contest::{Contest, Profile};
use super::finding::Finding;
use super::paper::ROBUST;
use super::rule::{Ratio, Verdict};
use crate::chart::{Chart, Datum, Panel, Series, Style};
use crate::columns::{self, plain, range, short};
use crate::figure::Drawn;
use crate::results::{Results, Run, group_by, spread};

/// The experiments that vary the attack's settings one at a time, and its epoch.
const STEPS: &str = "steps";
const EPOCHS: &str = "epochs";
const EPOCH: &str = "faults.0.epoch";
const BOUNDS_MS: [f64; 12] = [
    100.0, 150.0, 200.0, 300.0, 500.0, 700.0, 1e3, 1.5e3, 2e3, 3e3, 5e3, 1e4,
];
const RATIO: &str = "RACS / better baseline";

/// The contests between RACS and the baselines under attack.
pub(super) struct Headline<'a> {
    attack: Vec<Contest<'a>>,
    steps: Vec<Contest<'a>>,
    epochs: Vec<Contest<'a>>,
    experiments: &'a [Results],
}

impl<'a> Headline<'a> {
    pub fn new(experiments: &'a [Results]) -> Self {
        let contests = |name: &str| {
            let own = experiments.iter().filter(|r| r.manifest.name == name);
            Vec::from_iter(own.flat_map(|results| Contest::all(&ROBUST, results)))
        };
        Self {
            attack: contests(ROBUST.experiment),
            steps: contests(STEPS),
            epochs: contests(EPOCHS),
            experiments,
        }
    }

    /// What a reader should conclude, the most important first.
    pub fn conclusions(&self, findings: &[Finding]) -> Vec<String> {
        let is_headline =
            |f: &&Finding| (f.claim.name, f.claim.experiment) == (ROBUST.name, ROBUST.experiment);
        let findings = Vec::from_iter(findings.iter().filter(is_headline));
        let silences = findings.iter().filter_map(|finding| finding.silence);
        let cause = silences.clone().next().map(|[_, window_s]| {
            format!(
                "The authors' programs lose commands when the leader changes. Their clients never \
                 send these again, and stop once too many are unanswered. Those of Raft and \
                 Multi-Paxos stopped for good after {} s of {window_s:.0}.",
                range(silences.map(|[last_s, _]| last_s.round()), plain),
            )
        });
        let mut sentences = Vec::from_iter(gap(&findings));
        sentences.extend(Profile::BOTH.into_iter().filter_map(|p| self.ratios(p)));
        sentences.extend(
            [cause, self.largest_step(), self.latency()]
                .into_iter()
                .flatten(),
        );
        sentences
    }

    fn ratios(&self, profile: Profile) -> Option<String> {
        let describe = |contest: &Contest| {
            let Ratio { median, rates, .. } = contest.ratio()?;
            let [ours, theirs] = rates.map(short);
            let when =
                epoch_of(contest).map(|epoch| format!(" if the victims change every {epoch}"));
            let (ratio, when) = (plain(median), when.unwrap_or_default());
            Some(format!("{ratio}{when} ({ours} cmd/s against {theirs})"))
        };
        let own = self.attack.iter().filter(|c| c.profile() == profile);
        let each = Vec::from_iter(own.filter_map(describe)).join(", and ");
        let whose = profile.owner();
        (!each.is_empty()).then(|| format!("With {whose} settings, the ratio is {each}."))
    }

    fn largest_step(&self) -> Option<String> {
        let (_, steps) = group_by(&self.steps, |step| &step.swept)
            .into_iter()
            .next()?;
        let ratios = steps
            .iter()
            .map(|step| Some((&step.case, step.ratio()?.median)));
        let ratios: Vec<_> = ratios.collect::<Option<_>>()?;
        let change = |pair: &[(_, f64)]| (pair[1].1 / pair[0].1).ln().abs();
        let pair = (ratios.windows(2)).max_by(|a, b| change(a).total_cmp(&change(b)))?;
        Some(format!(
            "Of the {} steps from their settings to ours, \"{}\" matters most: it takes the ratio \
             from {} to {}.",
            ratios.len() - 1,
            pair[1].0,
            plain(pair[0].1),
            plain(pair[1].1),
        ))
    }

    fn latency(&self) -> Option<String> {
        let compare = |contest: &Contest| {
            let fixed = contest.subject.iter().filter(|run| !run.row.is_probe());
            let lightest = fixed.map(|run| run.row.rate).reduce(f64::min)?;
            let fastest = |runs: &[&Run]| {
                let light = runs.iter().filter(|run| run.row.rate == lightest);
                let protocols = group_by(light, |run| &run.row.protocol).into_iter();
                let medians = protocols
                    .filter_map(|(_, runs)| spread(runs.iter().filter_map(|run| run.row.p50_ms)));
                medians.map(|[_, median, _]| median).reduce(f64::min)
            };
            Some(format!(
                "{} ms against {} ms if the victims change every {}",
                plain(fastest(&contest.subject)?),
                plain(fastest(&contest.baselines)?),
                epoch_of(contest)?,
            ))
        };
        let ours = (self.attack.iter()).filter(|contest| contest.profile() == Profile::Production);
        let each = Vec::from_iter(ours.filter_map(compare)).join(", and ");
        (!each.is_empty()).then(|| {
            format!("With our settings and a light load, RACS's median latency is {each}.")
        })
    }

    pub fn figures(&self) -> Vec<Drawn> {
        let figure = |name: &str, title: &str, caption: &str, mut panels: Vec<Panel>| {
            panels.retain(|panel| panel.series.iter().any(|series| series.points.len() > 1));
            let mut testbeds = self.experiments.iter().filter(|results| {
                [ROBUST.experiment, STEPS, EPOCHS].contains(&&results.manifest.name[..])
            });
            let chart = Chart {
                title: title.into(),
                testbed: testbeds.next()?.manifest.testbed.clone(),
                notes: Vec::new(),
                panels,
                ..Chart::default()
            };
            (!chart.panels.is_empty()).then(|| Drawn {
                name: name.into(),
                caption: Some(caption.into()),
                chart,
            })
        };
        let figures = [
            figure(
                "ratio-by-step",
                "Under attack, from the authors' settings to ours",
                "Each step keeps the changes to its left. Where both throughputs are flat, both keep \
                 up with the highest load.",
                vec![self.by_step(), self.rates_by_step()],
            ),
            figure(
                "ratio-by-bound-and-epoch",
                "Under attack, the two settings that the paper leaves out",
                "Within a bound, a protocol counts with its highest throughput at a load that keeps \
                 its median that low. The loads are few, so the ratio moves in jumps.",
                vec![self.by_bound(), self.by_epoch()],
            ),
        ];
        figures.into_iter().flatten().collect()
    }

    fn by_step(&self) -> Panel {
        let mut panel = self.step_panel("The ratio of the highest throughputs", ratio_panel());
        for (variant, (_, steps)) in group_by(&self.steps, |step| &step.swept).iter().enumerate() {
            let label = format!("ratio, epoch {}", epoch_of(steps[0]).unwrap_or_default());
            let points = steps
                .iter()
                .zip(0..)
                .map(|(step, x)| (f64::from(x), step.ratio()));
            (panel.series).push(ratio_series(label, Style::spare(2, variant), points));
        }
        panel
    }

    fn rates_by_step(&self) -> Panel {
        let rates = Panel {
            y: log_axis("throughput", columns::title("throughput")),
            ..Panel::default()
        };
        let mut panel = self.step_panel("The throughputs behind it", rates);
        for (variant, (_, steps)) in group_by(&self.steps, |step| &step.swept).iter().enumerate() {
            for (side, name, look) in [(0, "RACS", "racs"), (1, "better baseline", "raft")] {
                let point = |(step, x): (&&Contest, u32)| {
                    let ratio = step.ratio()?;
                    Some(Datum::exact(x.into(), ratio.rates[side], ratio.repeats))
                };
                panel.series.push(Series {
                    label: format!("{name}, epoch {}", epoch_of(steps[0]).unwrap_or_default()),
                    style: Style::new(look, variant),
                    points: steps.iter().zip(0..).filter_map(point).collect(),
                    view_changes: Vec::new(),
                });
            }
        }
        panel
    }

    fn step_panel(&self, title: &str, mut panel: Panel) -> Panel {
        let steps = group_by(&self.steps, |step| &step.case).into_iter();
        panel.categories = steps.map(|(name, _)| name.clone()).collect();
        (panel.title, panel.x.column) = (title.into(), Some("step".into()));
        panel
    }

    fn by_bound(&self) -> Panel {
        let mut panel = ratio_panel();
        panel.title = "By the bound on latency".into();
        panel.x = log_axis("bound_ms", "Bound on the median latency (ms)");
        for (look, profile) in Profile::BOTH.into_iter().enumerate() {
            let own = self
                .attack
                .iter()
                .filter(|contest| contest.profile() == profile);
            let at_fixed_rates = own.filter(|contest| !contest.subject[0].row.is_probe());
            for (variant, contest) in (1..).zip(at_fixed_rates) {
                let epoch = epoch_of(contest).unwrap_or_default();
                let label = format!("{}, epoch {epoch}", profile.name());
                let points = BOUNDS_MS.map(|bound| (bound, contest.ratio_within(bound)));
                (panel.series).push(ratio_series(label, Style::spare(look, variant), points));
            }
        }
        panel
    }

    fn by_epoch(&self) -> Panel {
        let mut panel = ratio_panel();
        panel.title = "By the epoch, with no bound".into();
        panel.x = log_axis("epoch_ms", "Time between changes of victims (ms)");
        for (look, profile) in Profile::BOTH.into_iter().enumerate() {
            let own = (self.attack.iter().chain(&self.epochs)).filter(|c| c.profile() == profile);
            let point = |c: &Contest| Some((columns::value(&c.subject[0].row, EPOCH)?, c.ratio()));
            let mut points = Vec::from_iter(own.filter_map(point));
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            (panel.series).push(ratio_series(
                profile.name().into(),
                Style::spare(look, 0),
                points,
            ));
        }
        panel.series.retain(|series| !series.points.is_empty());
        panel
    }
}

/// Under which profiles the paper's gap appears, for the epoch that favours it most.
fn gap(findings: &[&Finding]) -> Option<String> {
    const GAP: &str = "The paper's tenfold lead of RACS over Raft and Multi-Paxos under attack";
    if findings.iter().any(|finding| finding.lacks_repeats()) {
        return Some(format!("{GAP} cannot be judged from one repeat."));
    }
    let place = |profile: Profile| {
        let own = findings.iter().filter(|finding| finding.profile == profile);
        let verdicts = own.map(|finding| finding.measured.map(|_| finding.verdict()));
        let often = match verdicts.collect::<Option<Vec<_>>>()? {
            verdicts if verdicts.is_empty() => return None,
            verdicts if verdicts.contains(&Verdict::Reproduced) => "every repeat",
            verdicts if verdicts.contains(&Verdict::Inconclusive) => "some repeats",
            _ => "no repeat",
        };
        Some(format!("in {often} with {} settings", profile.owner()))
    };
    let places = Vec::from_iter(Profile::BOTH.into_iter().filter_map(place));
    (!places.is_empty()).then(|| format!("{GAP} appears {}.", places.join(", and ")))
}

fn epoch_of(contest: &Contest) -> Option<String> {
    Some(contest.subject[0].row.cell(EPOCH)).filter(|epoch| !epoch.is_empty())
}

fn log_axis(column: &str, label: &str) -> Axis {
    Axis {
        column: Some(column.into()),
        label: Some(label.into()),
        log: Some(true),
        ..Axis::default()
    }
}

fn ratio_panel() -> Panel {
    Panel {
        kind: Kind::Curve,
        y: log_axis("ratio", RATIO),
        level: Some((ROBUST.quoted.ratio(), "the paper's ratio")),
        ..Panel::default()
    }
}

fn ratio_series(
    label: String,
    style: Style,
    points: impl IntoIterator<Item = (f64, Option<Ratio>)>,
) -> Series {
    let datum = |(x, ratio): (f64, Option<Ratio>)| {
        ratio.map(|ratio| Datum {
            low: ratio.low,
            high: ratio.high,
            ..Datum::exact(x, ratio.median, ratio.repeats)
        })
    };
    Series {
        label,
        style,
        points: points.into_iter().filter_map(datum).collect(),
        view_changes: Vec::new(),
    }
}
