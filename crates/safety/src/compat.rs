//! The released checks, which take the released types and give only a verdict.

use racs_results::history::Names;
use racs_results::{Measurements, Observed, Operation};

use crate::{Promise, Verdict, check_operations, check_replicas};

/// Checks a history of gets and puts on keys that start empty.
pub fn linearizability<'a>(
    history: impl IntoIterator<Item = &'a Operation>,
    promise: Promise,
) -> Verdict {
    let mut history = Vec::from_iter(history.into_iter().map(|&released| released.into()));
    let checked = check_operations(&mut history, promise);
    Verdict::of_legality(&checked, &Names::default())
}

/// Checks a run for [`agreement`](crate::agreement()) and [`linearizability`].
pub fn check(run: &Measurements, promise: Promise) -> Verdict {
    check_replicas(run).and(check_history(run, promise))
}

/// Checks only what the clients saw, for a system whose replicas report no digests.
pub fn check_history(run: &Measurements, promise: Promise) -> Verdict {
    let checked = check_operations(&mut Observed::from(run.clone()).operations(), promise);
    Verdict::of_legality(&checked, &Names::default()).and(Verdict::of_evidence(&checked))
}
