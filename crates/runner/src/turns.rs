//! The order in which runs are made.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use racs_plan::{Run, Testbed};

/// One job's place in the queue. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Turn {
    /// On EC2 the largest clusters go first, so that their extra hosts can be released.
    size: Reverse<usize>,
    pub session: usize,
    /// On real links, which drift, a round has one job of each protocol: the repeat, and how many
    /// of the protocol's jobs come earlier in it. Elsewhere all are in one round.
    round: (u32, usize),
    /// The searches of such a round take turns, a run at a time.
    step: Option<usize>,
    pub job: usize,
}

impl Turn {
    /// The job's place once it has made this many runs.
    pub fn after(self, runs: usize) -> Self {
        let step = self.step.map(|_| runs);
        Self { step, ..self }
    }
}

/// The first turn of each of a session's jobs.
pub fn first_turns(session: usize, jobs: &[Run]) -> BTreeSet<Turn> {
    let mut earlier = HashMap::new();
    let turn = |job: usize| {
        let run = &jobs[job];
        let Run {
            testbed,
            replicas,
            repeat,
            ..
        } = *run;
        let drifts = matches!(testbed, Testbed::Ssh | Testbed::Ec2);
        let rank = earlier.entry((&run.protocol, replicas, repeat));
        let rank = *rank.and_modify(|rank| *rank += 1).or_insert(0);
        Turn {
            size: Reverse(if testbed == Testbed::Ec2 { replicas } else { 0 }),
            session,
            round: if drifts { (repeat, rank) } else { (0, 0) },
            step: drifts.then_some(0),
            job,
        }
    };
    (0..jobs.len()).map(turn).collect()
}

#[cfg(test)]
mod tests {
    use racs_plan::{Overrides, Plan};

    use super::*;

    /// Each run as its protocol's last letter, its size and its rate, if every job makes `steps`.
    fn order(settings: &str, steps: usize) -> String {
        let text = format!("protocols: [racs, raft]\n{settings}");
        let plan = Plan::parse("test.yaml", &text, &Overrides::default()).unwrap();
        let (mut waiting, mut made) = (first_turns(0, &plan.runs), Vec::new());
        while let Some(turn) = waiting.pop_first() {
            let run = &plan.runs[turn.job];
            let name = format!("{}{}@{}", &run.protocol[3..], run.replicas, run.rate);
            made.push(name.clone());
            let runs = made.iter().filter(|other| **other == name).count();
            waiting.extend((runs < steps).then(|| turn.after(runs)));
        }
        made.join(" ")
    }

    #[test]
    fn on_ec2_large_runs_go_first_and_protocols_take_turns() {
        let made = order(
            "testbed: ec2\nreplicas: [3, 5]\nworkload: {rate: [1, 2]}",
            1,
        );
        assert_eq!(made, "s5@1 t5@1 s5@2 t5@2 s3@1 t3@1 s3@2 t3@2");
    }

    #[test]
    fn searches_take_turns_only_on_real_links() {
        let on = |testbed| {
            order(
                &format!("testbed: {testbed}\nworkload: {{rate: [1, 2]}}"),
                2,
            )
        };
        assert_eq!(on("ec2"), "s5@1 t5@1 s5@1 t5@1 s5@2 t5@2 s5@2 t5@2");
        assert_eq!(on("sim"), "s5@1 s5@1 s5@2 s5@2 t5@1 t5@1 t5@2 t5@2");
    }
}
