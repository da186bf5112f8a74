//! The safety checks that every run goes through.
//!
//! They use no thread, clock or randomness: the same input always gets the same [`Verdict`].

mod agreement;
mod compat;
mod linearizability;

use racs_results::Measurements;
use racs_results::history::Names;
use racs_results::safety::{Checked, Finding};

pub use agreement::{FORK_EVENT, agreement};
pub use compat::{check, check_history, linearizability};
pub use linearizability::{Promise, check_operations};

/// What a check found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    Ok,
    /// The check could not run to its end, for this reason.
    Unknown(String),
    /// The smallest offending part that was found, as lines of text.
    Violated(String),
}

impl Verdict {
    /// The worse of two verdicts, or the first if they are equally bad.
    pub fn and(self, other: Verdict) -> Verdict {
        match (&self, &other) {
            (Verdict::Ok, _) | (Verdict::Unknown(_), Verdict::Violated(_)) => other,
            _ => self,
        }
    }

    /// Whether a history was legal. A violation shows one key for each kind of anomaly.
    pub fn of_legality(checked: &Checked, names: &Names) -> Verdict {
        let describe = |alike: &[Finding]| match alike.len() - 1 {
            0 => alike[0].describe(names),
            more => format!("{}\n  (and {more} more like it)", alike[0].describe(names)),
        };
        let mut parts = Vec::from_iter(checked.by_kind().map(describe));
        if checked.illegal_keys > 1 {
            let (illegal, keys) = (checked.illegal_keys, checked.keys);
            parts.push(format!("{illegal} of {keys} keys have an illegal history"));
        }
        match &checked.undecided {
            _ if !parts.is_empty() => Verdict::Violated(parts.join("\n")),
            Some(why) => Verdict::Unknown(why.clone()),
            None => Verdict::Ok,
        }
    }

    /// Whether a history could have shown that a write was missing.
    pub fn of_evidence(checked: &Checked) -> Verdict {
        Verdict::Unknown(String::from(match checked {
            Checked { operations: 0, .. } => "no operation was checked",
            Checked { writes: 0, .. } => "no write succeeded",
            Checked {
                reads_after_write: 0,
                ..
            } => "no key was read after a write of it had succeeded",
            _ => return Verdict::Ok,
        }))
    }
}

/// Checks that the replicas agree, and that they reported enough to tell.
pub fn check_replicas(run: &Measurements) -> Verdict {
    let digests = || run.replicas.iter().map(|replica| &replica.digests[..]);
    let mut buckets = run.clients.iter().flat_map(|client| &client.buckets);
    // Replicas that answered nothing have nothing to agree on.
    let is_comparable = run.replicas.len() == 1
        || agreement::share_a_position(digests())
        || buckets.all(|bucket| bucket.answered == 0);
    let verdict = agreement(digests()).and(agreement::reported_fork(&run.replicas));
    verdict.and(match is_comparable {
        true => Verdict::Ok,
        false => Verdict::Unknown("no two replicas reported a digest at the same position".into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use racs_results::{Bucket, ClientMeasurement, DigestPoint, Op, Operation, ReplicaMeasurement};

    #[test]
    fn a_fork_that_a_replica_refused_to_apply_is_a_violation() {
        let verdict = |name: &str| {
            let mut run = Measurements::default();
            run.replicas.resize_with(2, Default::default);
            run.replicas[1].events.push(racs_results::Event {
                time_ns: 1_500_000_000,
                event: name.into(),
                detail: "slot 7".into(),
                view: None,
            });
            check_replicas(&run)
        };
        assert_eq!(verdict("snapshot"), Verdict::Ok);
        let expected = "replica 1 met a fork at 1.500000 s: slot 7";
        assert_eq!(verdict(FORK_EVENT), Verdict::Violated(expected.into()));
    }

    #[test]
    fn a_run_with_answers_is_ok_only_if_both_checks_had_something_to_check() {
        let history = [(Op::Put, 0), (Op::Get, 1), (Op::Get, 2)].map(|(op, call_ns)| Operation {
            client: 0,
            op,
            key: 0,
            value: Some(1),
            call_ns,
            return_ns: Some(call_ns + 1),
        });
        let run = |positions: [u64; 2], operations: usize| Measurements {
            clients: vec![ClientMeasurement {
                buckets: vec![Bucket {
                    answered: 1,
                    ..Bucket::default()
                }],
                history: history[..operations].into(),
                ..ClientMeasurement::default()
            }],
            replicas: Vec::from(positions.map(|position| ReplicaMeasurement {
                digests: vec![DigestPoint {
                    stream: 0,
                    position,
                    digest: 7,
                }],
                ..ReplicaMeasurement::default()
            })),
            ..Measurements::default()
        };
        let verdict = |run| check(&run, Promise::Linearizable);
        assert_eq!(verdict(run([1, 1], 3)), Verdict::Ok);
        assert!(matches!(verdict(run([1, 2], 3)), Verdict::Unknown(_)));

        let from_outside = |run| check_history(&run, Promise::Linearizable);
        assert_eq!(from_outside(run([1, 2], 3)), Verdict::Ok);
        for operations in 0..3 {
            assert!(matches!(
                verdict(run([1, 1], operations)),
                Verdict::Unknown(_)
            ));
            assert!(matches!(
                from_outside(run([1, 1], operations)),
                Verdict::Unknown(_)
            ));
        }
    }
}
