//! Says what a few illegal operations mean, in the light of all on their key.

use std::collections::HashSet;

use racs_results::history::{Action, Operation, Outcome, Value};
use racs_results::safety::{Anomaly, Finding};

/// Naming takes time for each pair of operations, and a part that could not be shrunk may be huge.
const MOST_NAMED: usize = 500;
/// How many later operations are searched for a sign of a missed write.
const LOOK_AHEAD: usize = 10_000;

pub(super) fn finding(mut part: Vec<Operation>, all: &[Operation]) -> Finding {
    let anomaly = anomaly(&mut part, all);
    part.sort_by_key(|one| one.call_ns);
    Finding::new(anomaly, all[0].key, part)
}

/// It also gives `part` the operations that show the anomaly best.
fn anomaly(part: &mut Vec<Operation>, all: &[Operation]) -> Anomaly {
    let is_wrong = |one: &Operation| match one.outcome {
        Outcome::FoundOther => one.found == one.from,
        outcome => outcome == Outcome::NotSwapped,
    };
    if part.iter().any(is_wrong) {
        return Anomaly::WrongCompare;
    }
    if part.len() > MOST_NAMED {
        return Anomaly::NoOrder;
    }
    let mut seen = part.iter().filter_map(|one| one.observed()?);
    if let Some(value) = seen.find(|&value| writes_of(Some(value), all).next().is_none()) {
        let refused =
            (all.iter()).find(|one| one.action != Action::Get && one.value == Some(value));
        part.extend(refused);
        return refused.map_or(Anomaly::NeverWritten, |_| Anomaly::RefusedWriteTookEffect);
    }
    let missed = part.iter().rev().find_map(|&read| {
        let old = read.observed()?;
        let is_missed = |write: &&Operation| {
            let is_news = write.may_write() && write.value != old && **write != read;
            is_news && written_by(write, part) < read.call_ns
        };
        Some((read, old, *part.iter().rfind(is_missed)?))
    });
    match missed {
        Some((read, old, write)) if !read.may_write() => {
            let newest = newest_missed(&read, old, all);
            if let Some(newest) = newest {
                *part = Vec::from_iter(writes_of(old, all).copied().chain([newest, read]));
            }
            missed_write(&read, &newest.unwrap_or(write), all)
        }
        _ if part.iter().any(|one| one.action == Action::Cas) => Anomaly::WrongCompare,
        _ => Anomaly::NoOrder,
    }
}

fn writes_of(value: Option<Value>, all: &[Operation]) -> impl Iterator<Item = &Operation> {
    (all.iter()).filter(move |one| one.may_write() && one.value == value)
}

/// The last write that lies wholly between that of the old value and `read`, or better the last
/// that was read soon afterwards. `None` if the old value was written twice.
fn newest_missed(read: &Operation, old: Option<Value>, all: &[Operation]) -> Option<Operation> {
    let mut ends = writes_of(old, all).map(|write| write.return_ns);
    let (old_end, None) = (ends.next().unwrap_or(i64::MIN), ends.next()) else {
        return None;
    };
    let is_between = |one: &&Operation| old_end < one.call_ns && one.return_ns < read.call_ns;
    let missed = || all.iter().filter(|one| one.may_write()).filter(is_between);
    let later = all[all.partition_point(|one| one.call_ns < read.return_ns)..].iter();
    let seen: HashSet<_> = later
        .take(LOOK_AHEAD)
        .filter_map(Operation::observed)
        .collect();
    (missed().rfind(|write| seen.contains(&write.value)))
        .or_else(|| missed().next_back())
        .copied()
}

/// When a write had been answered or read.
fn written_by(write: &Operation, part: &[Operation]) -> i64 {
    let reads = part
        .iter()
        .filter(|one| one.observed() == Some(write.value));
    reads.fold(write.return_ns, |time, read| time.min(read.return_ns))
}

/// `read` began after `write` had ended, and found an older value. The write was lost only if it
/// stays away, and a replica that lags must not pass for that.
fn missed_write(read: &Operation, write: &Operation, all: &[Operation]) -> Anomaly {
    let later = || all.iter().filter(|one| one.return_ns >= read.call_ns);
    let shows_it = |one: &&Operation| one.observed() == Some(write.value);
    // Where a value repeats, a read of it does not say which write it saw.
    if writes_of(write.value, all).count() > 1 {
        return Anomaly::StaleReadOrLostWrite;
    }
    match later().filter(shows_it).map(|one| one.call_ns).max() {
        Some(call_ns) if call_ns >= read.return_ns => return Anomaly::StaleRead,
        Some(_) => return Anomaly::StaleReadOrLostWrite,
        None => {}
    }
    let misses = || {
        let since = all.iter().filter(|one| one.call_ns > write.return_ns);
        since.filter(|one| one.observed() == read.observed())
    };
    let is_repeated = misses().count() > 1;
    let is_lost = match later().any(|one| one.may_write() && one.value != write.value) {
        true => is_repeated && misses().any(|miss| miss.replica == write.replica),
        false => is_repeated || !all.iter().any(|one| shows_it(&one)),
    };
    match is_lost {
        true => Anomaly::LostWrite,
        false => Anomaly::StaleReadOrLostWrite,
    }
}
