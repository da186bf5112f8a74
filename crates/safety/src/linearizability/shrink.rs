//! Cuts an illegal key down to operations that are each needed to show it.
//!
//! Leaving out a read only ever makes a history easier to explain. Leaving out a write could turn
//! a legal history illegal, so one stays if any remaining operation could have seen it. What is
//! left is thus proof against the whole history.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use racs_results::history::{Action, Operation, Outcome, Value};

use super::search::{Budget, has_order};
use super::{Decision, has_written, unique};

/// Once the parts that were tried have this many operations in all, the last stays as it is. A long
/// history gets more, so that it can be halved again and again.
const MOST_TRIED: usize = 1 << 23;
const TRIES_OF_EACH: usize = 8;

pub(super) fn smallest(mut part: Vec<Operation>, budget: &mut Budget) -> Vec<Operation> {
    part.retain(|one| one.may_write() || looks(one));
    let most = MOST_TRIED.max(TRIES_OF_EACH * part.len());
    let (mut size, mut tried) = (part.len().div_ceil(2), 0);
    while size > 0 && tried < most {
        // From the end, so that of several anomalies the first is kept.
        let (mut end, mut has_shrunk) = (part.len(), false);
        while end > 0 && tried < most {
            let start = end.saturating_sub(size);
            let smaller = without(&part, start..end);
            tried += part.len();
            if smaller.len() < part.len() && is_illegal(&smaller, budget) {
                (part, has_shrunk) = (smaller, true);
            }
            end = start;
        }
        if size > 1 || !has_shrunk {
            size = (size / 2).min(part.len().div_ceil(2));
        }
    }
    part
}

fn is_illegal(part: &[Operation], budget: &mut Budget) -> bool {
    match unique::decide(part) {
        Decision::Undecided => has_order(part, budget) == Some(false),
        decision => matches!(decision, Decision::Illegal(_)),
    }
}

/// About `width` operations on each side of a time, and the earlier writes that they could see.
pub(super) fn around(all: &[Operation], time_ns: i64, width: usize) -> Vec<Operation> {
    let middle = all.partition_point(|one| one.call_ns <= time_ns);
    let end_ns = all.get(middle + width).map_or(i64::MAX, |one| one.call_ns);
    let known = Vec::from_iter(all.iter().map_while(|one| one.as_of(end_ns)));
    without(&known, 0..middle.saturating_sub(width))
}

/// Whether its outcome depends on what the key holds.
fn looks(operation: &Operation) -> bool {
    let has_happened = !matches!(operation.outcome, Outcome::Refused | Outcome::Unknown);
    match operation.action {
        Action::Cas => has_happened || operation.may_write(),
        action => action == Action::Get && has_happened,
    }
}

fn without(part: &[Operation], gone: Range<usize>) -> Vec<Operation> {
    let (before, after) = (&part[..gone.start], &part[gone.end..]);
    let sight = Sight::of(before.iter().chain(after));
    // A compare-and-set stays as a plain write, or it would need the write before it in turn.
    let as_put = |write: &Operation| {
        let mut put = *write;
        (put.action, put.from) = (Action::Put, None);
        put
    };
    let sources = sight.sources(part);
    let is_needed = |&place: &usize| sight.could_see(&part[place]) || sources.contains(&place);
    let seen = gone.filter(is_needed).map(|place| &part[place]);
    [before, &Vec::from_iter(seen.map(as_put)), after].concat()
}

/// The times in which a write must lie for some operations to have seen it.
struct Sight {
    /// By the value that they saw. `None` is for those that saw only what the key did not hold.
    /// In the order of their ends, each with the earliest start of those from it on.
    spans: HashMap<Option<Option<Value>>, Vec<Span>>,
}

struct Span {
    from: i64,
    until: i64,
}

impl Sight {
    fn of<'a>(kept: impl Iterator<Item = &'a Operation> + Clone) -> Self {
        // By return, each with the latest call so far: what ended before that was overwritten.
        let writes = kept.clone().filter(|one| has_written(one));
        let mut writes = Vec::from_iter(writes.map(|write| (write.return_ns, write.call_ns)));
        writes.sort_unstable();
        for i in 1..writes.len() {
            writes[i].1 = writes[i].1.max(writes[i - 1].1);
        }
        let mut spans = HashMap::<_, Vec<_>>::new();
        for one in kept.filter(|one| looks(one)) {
            let earlier = &writes[..writes.partition_point(|write| write.0 < one.call_ns)];
            let from = earlier.last().map_or(i64::MIN, |write| write.1);
            let value = one.observed().or(one.may_write().then_some(one.from));
            let until = one.return_ns;
            spans.entry(value).or_default().push(Span { from, until });
        }
        for spans in spans.values_mut() {
            spans.sort_by_key(|span| span.until);
            for i in (1..spans.len()).rev() {
                spans[i - 1].from = spans[i - 1].from.min(spans[i].from);
            }
        }
        Self { spans }
    }

    /// The spans for a value that end at this time or later.
    fn open_at(&self, value: Option<Option<Value>>, time: i64) -> &[Span] {
        let spans = self.spans.get(&value).map_or(&[][..], Vec::as_slice);
        &spans[spans.partition_point(|span| span.until < time)..]
    }

    fn could_see(&self, write: &Operation) -> bool {
        let first = |value| self.open_at(value, write.call_ns).first();
        let mut spans = [Some(write.value), None].into_iter().filter_map(first);
        write.may_write() && spans.any(|span| span.from <= write.return_ns)
    }

    /// The place of each operation's likeliest write: the last before it, or else the first.
    /// Without that, a stale value would seem to come from nowhere.
    fn sources(&self, part: &[Operation]) -> HashSet<usize> {
        // By value: the last write so far, and how many that look at the value end after its call.
        let (mut sources, mut last) = (HashSet::new(), HashMap::new());
        for (place, write) in part.iter().enumerate().filter(|(_, one)| one.may_write()) {
            let open = |time| self.open_at(Some(write.value), time).len();
            let (before, open_before) = (last.insert(write.value, (place, open(write.call_ns))))
                .unwrap_or((place, open(i64::MIN)));
            sources.extend((open(write.call_ns) < open_before).then_some(before));
        }
        sources.extend(
            last.into_values()
                .filter(|last| last.1 > 0)
                .map(|last| last.0),
        );
        sources
    }
}
