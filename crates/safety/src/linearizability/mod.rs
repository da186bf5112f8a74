//! Each key must behave like one register that starts empty.
//!
//! A key whose written values are all different is decided by [`unique`], in about the time of a
//! sort. Any other is left to [`search`]. For an illegal key, [`shrink`] picks the few operations
//! that show it, and [`name`] says what they mean.

mod list;
mod name;
mod search;
mod shrink;
#[cfg(test)]
mod tests;
mod unique;

use std::borrow::Cow;

use racs_results::history::{Action, Operation, Outcome};
use racs_results::safety::{Anomaly, Checked, Finding};

use self::search::Budget;

/// Further illegal keys are only counted.
const MOST_FINDINGS: usize = 100;
/// How many more anomalies of a key are tried for a clearer name, and how far from the first.
const MOST_TRIES: usize = 16;
const TRIED_WIDTH: usize = 4000;

/// What a protocol's answers promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// Every operation takes effect before it is answered.
    Linearizable,
    /// A put is answered when it commits, and takes effect when it is executed.
    ///
    /// A get that is called after that answer cannot return before the put is executed, so the
    /// put is taken to last until the first such get returns.
    WritesAtCommit,
}

/// Whether one key's operations have a legal order.
enum Decision {
    Legal,
    /// With a part of them that is illegal too, if one is at hand.
    Illegal(Option<Vec<Operation>>),
    Undecided,
}

/// Checks a history, and leaves it sorted by key and then by call.
pub fn check_operations(history: &mut [Operation], promise: Promise) -> Checked {
    // Two sorts by one number are faster than one by both.
    history.sort_unstable_by_key(|one| one.key);
    for operations in history.chunk_by_mut(|a, b| a.key == b.key) {
        operations.sort_unstable_by_key(|one| one.call_ns);
    }
    let (mut checked, mut budgets) = (Checked::default(), [Budget::default(), Budget::default()]);
    let writes = history.iter().filter(|one| one.action != Action::Get);
    let last_write = writes.map(|write| write.call_ns).max();
    for operations in history.chunk_by(|a, b| a.key == b.key) {
        let writes = operations.iter().filter(|one| has_written(one));
        checked.writes += writes.count() as u64;
        let operations = match promise {
            Promise::Linearizable => Cow::Borrowed(operations),
            Promise::WritesAtCommit => Cow::Owned(until_executed(operations)),
        };
        check_key(&operations, &mut budgets, &mut checked);
        count_telling_reads(&operations, last_write, &mut checked);
    }
    checked.findings.sort_by_key(|finding| finding.anomaly);
    checked
}

/// Explaining has a budget of its own, so that it cannot cost a later key its verdict.
fn check_key(operations: &[Operation], budgets: &mut [Budget; 2], checked: &mut Checked) {
    let [deciding, explaining] = budgets;
    let is_sound = operations.iter().all(|one| one.call_ns <= one.return_ns);
    match is_sound.then(|| decide(operations, deciding)) {
        Some(Decision::Legal) => {}
        Some(Decision::Illegal(part)) => {
            checked.illegal_keys += 1;
            if checked.findings.len() < MOST_FINDINGS {
                checked.findings.push(explain(operations, part, explaining));
            }
        }
        undecided => {
            let why = match undecided {
                None => "an operation returned before it was called",
                Some(_) => "the search for a legal order ran out of its budget",
            };
            checked.undecided.get_or_insert_with(|| why.into());
            return;
        }
    }
    checked.keys += 1;
    checked.operations += operations.len() as u64;
}

/// The operations are of one key, in the order of their calls.
fn decide(operations: &[Operation], budget: &mut Budget) -> Decision {
    match unique::decide(operations) {
        Decision::Undecided => decide_by_search(operations, budget),
        decision => decision,
    }
}

/// A search soon finds an order, or the place where there is none. To prove that it must try all
/// that came before, so the operations near that place are first tried alone.
fn decide_by_search(operations: &[Operation], budget: &mut Budget) -> Decision {
    let (found, reached) = search::explore(operations, &mut Budget::for_length(operations.len()));
    if found == Some(true) {
        return Decision::Legal;
    }
    for width in [16, 128, 1024]
        .into_iter()
        .filter(|&width| width < operations.len())
    {
        let near = shrink::around(operations, reached, width);
        let mut share = Budget(budget.0 / 16);
        budget.0 -= share.0;
        let found = search::has_order(&near, &mut share);
        budget.0 += share.0;
        if found == Some(false) {
            return Decision::Illegal(Some(near));
        }
    }
    match found.or_else(|| search::has_order(operations, budget)) {
        Some(true) => Decision::Legal,
        Some(false) => Decision::Illegal(None),
        None => Decision::Undecided,
    }
}

fn explain(all: &[Operation], part: Option<Vec<Operation>>, budget: &mut Budget) -> Finding {
    let find = |rest: &[Operation], part: Option<Vec<_>>, budget: &mut Budget| {
        name::finding(
            shrink::smallest(part.unwrap_or_else(|| rest.to_vec()), budget),
            all,
        )
    };
    let mut best = find(all, part, budget);
    // A read that lags can look like a loss. Another anomaly of the key may tell which it is.
    let is_open = |anomaly| matches!(anomaly, Anomaly::StaleReadOrLostWrite | Anomaly::LostWrite);
    let Some(mut last) = best
        .operations
        .last()
        .copied()
        .filter(|_| is_open(best.anomaly))
    else {
        return best;
    };
    let mut rest = shrink::around(all, last.call_ns, TRIED_WIDTH);
    for _ in 0..MOST_TRIES {
        rest.retain(|one| one.may_write() || one.observed() != last.observed());
        let Decision::Illegal(part) = decide(&rest, budget) else {
            break;
        };
        let next = find(&rest, part, budget);
        last = next.operations.last().copied().unwrap_or(last);
        match next.anomaly {
            Anomaly::StaleRead => return next,
            Anomaly::LostWrite if best.anomaly != Anomaly::LostWrite => best = next,
            _ => {}
        }
    }
    best
}

fn has_written(operation: &Operation) -> bool {
    operation.may_write() && operation.outcome == Outcome::Ok
}

/// The reads after `last_write` all look at one calm moment, so they do not count as soon.
fn count_telling_reads(operations: &[Operation], last_write: Option<i64>, checked: &mut Checked) {
    let writes = operations.iter().filter(|one| has_written(one));
    let mut ends = Vec::from_iter(writes.map(|write| write.return_ns));
    ends.sort_unstable();
    for read in operations.iter().filter(|one| one.observed().is_some()) {
        if let Some(end) = ends[..ends.partition_point(|&end| end < read.call_ns)].last() {
            checked.reads_after_write += 1;
            let is_soon = read.call_ns.saturating_sub(*end) <= Checked::SOON_NS;
            checked.reads_soon_after_write +=
                u64::from(is_soon && Some(read.call_ns) <= last_write);
        }
    }
}

/// Has each put last until the first later read of the key returns.
fn until_executed(operations: &[Operation]) -> Vec<Operation> {
    let reads = operations.iter().filter(|one| one.observed().is_some());
    let mut reads = Vec::from_iter(reads.map(|read| (read.call_ns, read.return_ns)));
    for i in (1..reads.len()).rev() {
        reads[i - 1].1 = reads[i - 1].1.min(reads[i].1);
    }
    let mut operations = operations.to_vec();
    for put in (operations.iter_mut()).filter(|one| one.action == Action::Put && has_written(one)) {
        match reads.get(reads.partition_point(|&(call, _)| call <= put.return_ns)) {
            Some(&(_, first_return)) => put.return_ns = first_return,
            None => put.end(Outcome::Unknown, i64::MAX),
        }
    }
    operations
}
