//! One seed run again: to read what happened, and to find the few faults that matter.

use super::failure::Failure;
use super::hunt::Hunt;
use super::scenario::Scenario;
use super::trial::Played;
use crate::trace::millis;

/// The lines of its trace that are shown with a failure.
const TRACE_SHOWN: usize = 40;
/// Shrinking stops after this many runs,
const MAX_SHRINK_RUNS: usize = 2000;
/// or after this many steps in all, since a run that stalls in a storm of messages is slow.
const MAX_SHRINK_STEPS: u64 = 50_000_000;

/// One seed's run, with its trace.
pub struct Replay {
    hunt: Hunt,
    seed: u64,
    scenario: Scenario,
    played: Played,
    /// How the shrinking went, in words.
    shrunk: Option<String>,
}

impl Hunt {
    pub fn replay(self, seed: u64) -> Replay {
        let scenario = self.scenario(seed);
        Replay {
            hunt: self,
            seed,
            played: self.play(&scenario, true),
            scenario,
            shrunk: None,
        }
    }
}

impl Replay {
    pub fn failure(&self) -> Option<&Failure> {
        self.played.outcome.failure.as_ref()
    }

    /// Its messages, as far as they tell anything.
    pub fn messages(&self) -> &racs_results::trace::Trace {
        &self.played.messages
    }

    /// Removes faults for as long as the same check fails, or until `stop` says so. A seed always
    /// shrinks to the same schedule. One that passes stays as it is.
    pub fn shrink(&mut self, stop: impl Fn() -> bool) {
        let Some(check) = self.played.failed_check else {
            return;
        };
        let begun = |played: &Played| Vec::from_iter(played.faults.iter().map(|a| a.fault.clone()));
        let (mut faults, mut runs, mut steps) = (begun(&self.played), 0, 0);
        let before = faults.len();
        // Tries to remove each run of `length` neighbours, from long runs to single faults, and
        // begins again after a round that removed any.
        let ending = 'shrinking: loop {
            let at_first = faults.len();
            for length in
                std::iter::successors(Some(at_first), |&n| Some(n * 2 / 3)).take_while(|&n| n > 0)
            {
                let mut first = 0;
                while first < faults.len() {
                    if runs >= MAX_SHRINK_RUNS || steps >= MAX_SHRINK_STEPS || stop() {
                        break 'shrinking "It stopped early, so fewer may do";
                    }
                    self.scenario.faults = faults.clone();
                    (self.scenario.faults).drain(first..faults.len().min(first + length));
                    let played = self.hunt.play(&self.scenario, false);
                    (runs, steps) = (runs + 1, steps + played.steps);
                    match played.failed_check == Some(check) {
                        true => faults = begun(&played),
                        false => first += length.div_ceil(2),
                    }
                }
            }
            if faults.len() == at_first {
                break "None of them can be left out";
            }
        };
        let after = faults.len();
        self.shrunk = Some(match after {
            0 => "It fails with no fault at all.".into(),
            _ => format!("Shrunk from {before} faults to {after} in {runs} runs. {ending}:"),
        });
        self.scenario.faults = faults;
        self.played = self.hunt.play(&self.scenario, true);
    }

    /// What the seed picked, the part of its trace that tells most, the verdict, and the command
    /// that prints [`Self::in_full`].
    pub fn explain(&self) -> String {
        let outcome = &self.played.outcome;
        let total = outcome.trace.len();
        let end = total.min(outcome.telling_lines + TRACE_SHOWN / 2);
        let start = end.saturating_sub(TRACE_SHOWN);
        let (hint, flag) = match self.shrunk {
            None => ("To see which faults matter, add --shrink.\n", ""),
            Some(_) => ("", " --shrink"),
        };
        format!(
            "{}\n\nLines {start} to {end} of {total}:\n{}\n\n{hint}{}\nReplay it with: {}{flag}",
            outcome.scenario,
            outcome.trace[start..end].join("\n"),
            self.verdict(),
            self.hunt.replay_command(self.seed)
        )
    }

    /// What the seed picked, all of its trace, and the verdict.
    pub fn in_full(&self) -> String {
        let outcome = &self.played.outcome;
        let (trace, verdict) = (outcome.trace.join("\n"), self.verdict());
        format!("{}\n\n{trace}\n\n{verdict}", outcome.scenario)
    }

    fn verdict(&self) -> String {
        let mut lines = Vec::from_iter(self.shrunk.clone());
        if self.shrunk.is_some() {
            lines.extend(self.played.faults.iter().map(|applied| {
                let words = applied.fault.describe(&applied.victims);
                format!("{:>13}  {words}", millis(applied.time))
            }));
            lines.push(String::new());
        }
        let check = self.played.failed_check;
        lines.extend(check.map(|check| format!("Failed check: {}", check.name())));
        let verdict = self.failure().map_or("passes".into(), Failure::to_string);
        lines.push(format!("Seed {} {verdict}", self.seed));
        lines.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use std::ops::ControlFlow;

    use racs_consensus::registry;

    use super::super::failure::Check;
    use super::*;

    fn first_failure(protocol: &str, bug: &str) -> Replay {
        let hunt = Hunt::new(registry::find(protocol).unwrap());
        let hunt = hunt.with_bug(bug).unwrap();
        let findings = hunt.run(0..1000, false, |_| ControlFlow::Continue(()));
        hunt.replay(findings.failures[0].0)
    }

    #[test]
    fn the_faults_that_never_began_have_no_effect() {
        let hunt = Hunt::new(registry::find("racs").unwrap());
        let mut removed = 0;
        for mut replay in (0..12).map(|seed| hunt.replay(seed)) {
            let begun = Vec::from_iter(replay.played.faults.into_iter().map(|a| a.fault));
            removed += replay.scenario.faults.len() - begun.len();
            replay.scenario.faults = begun;
            assert!(hunt.play(&replay.scenario, true).outcome == replay.played.outcome);
        }
        assert!(removed > 0);
    }

    #[test]
    fn a_shrunk_schedule_fails_the_same_check_and_needs_every_fault() {
        let mut replay = first_failure("raft", "sync-before-send");
        let (check, drawn) = (replay.played.failed_check, replay.scenario.faults.clone());
        replay.shrink(|| false);
        let kept = replay.scenario.faults.clone();
        assert_eq!(replay.played.failed_check, check);
        assert!(!kept.is_empty() && kept.len() < drawn.len());
        assert!(kept.iter().all(|fault| drawn.contains(fault)));
        assert!(replay.explain().contains("None of them can be left out"));
        assert!(replay.verdict().contains(" ms  crash replica"));
        for place in 0..kept.len() {
            replay.scenario.faults = kept.clone();
            replay.scenario.faults.remove(place);
            assert_ne!(
                replay.hunt.play(&replay.scenario, false).failed_check,
                check
            );
        }
    }

    #[test]
    fn shrinking_says_when_it_was_stopped_or_no_fault_is_needed() {
        let mut replay = first_failure("raft", "fresh-reads");
        replay.shrink(|| true);
        assert!(replay.verdict().contains("in 0 runs. It stopped early"));
        replay.shrink(|| false);
        assert!(
            replay
                .verdict()
                .starts_with("It fails with no fault at all.")
        );
        assert_eq!(replay.played.failed_check, Some(Check::Linearizability));
    }
}
