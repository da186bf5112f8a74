//! Decides a key on which no value is written twice, after Gibbons and Korach.
//!
//! Each read then names its write, and the operations on one value stand together in any legal
//! order. A compare-and-set joins two such groups, so they form *chains*. A chain has begun by the
//! first return in it, and lasts until the last call. The key is legal if each chain is legal
//! alone, and no two must each begin before the other ends.

use racs_results::history::{Action, Operation, Outcome, Value};

use super::Decision;

/// The places of the operations that pin down when one value was in the register.
#[derive(Clone, Copy)]
struct Group {
    value: Option<Value>,
    /// [`NONE`] for the absence with which a key starts.
    write: u32,
    /// The read that returned first, and the one that was called last.
    reads: [u32; 2],
    /// The group of the compare-and-set that replaced this value.
    next: u32,
}

const NONE: u32 = u32::MAX;

struct Chain {
    begun_by: i64,
    lasts_until: i64,
    first: u32,
}

struct Key<'a> {
    operations: &'a [Operation],
    /// By value, so the absence comes first.
    groups: Vec<Group>,
}

/// A part of the key that is illegal, if one is at hand.
type Illegal = Option<Vec<Operation>>;

/// [`Decision::Undecided`] if a value repeats, or if all is well but for compare-and-sets that did
/// not say what they found.
pub(super) fn decide(operations: &[Operation]) -> Decision {
    let Some(mut key) = Key::new(operations) else {
        return Decision::Undecided;
    };
    let is_vague = |one: &Operation| one.outcome == Outcome::NotSwapped;
    match key.check() {
        Err(part) => Decision::Illegal(part),
        Ok(()) if operations.iter().any(is_vague) => Decision::Undecided,
        Ok(()) => Decision::Legal,
    }
}

impl<'a> Key<'a> {
    fn new(operations: &'a [Operation]) -> Option<Self> {
        let writes = || (operations.iter().zip(0..)).filter(|(one, _)| one.may_write());
        let group = |value, write| Group {
            value,
            write,
            reads: [NONE; 2],
            next: NONE,
        };
        let mut groups = Vec::with_capacity(1 + writes().count());
        groups.push(group(None, NONE));
        groups.extend(writes().map(|(write, place)| group(write.value, place)));
        groups.sort_unstable_by_key(|group| group.value);
        let is_unique = groups.windows(2).all(|pair| pair[0].value != pair[1].value);
        is_unique.then_some(Self { operations, groups })
    }

    fn check(&mut self) -> Result<(), Illegal> {
        self.add_reads()?;
        let swaps = self.link_swaps()?;
        let (mut chains, mut swaps_in_chains) = (Vec::with_capacity(self.groups.len()), 0);
        for (group, first) in self.groups.iter().zip(0..) {
            let write = self.operation(group.write);
            if write.is_none_or(|write| write.action == Action::Put && self.happened(group)) {
                chains.push(self.chain(first)?);
                swaps_in_chains += self.members(first).count() - 1;
            }
        }
        // The others form a ring, in which each took its value from the next.
        if swaps_in_chains < swaps {
            return Err(None);
        }
        match overlapping(chains) {
            Some(pair) => Err(Some(self.operations_of(&pair))),
            None => Ok(()),
        }
    }

    fn add_reads(&mut self) -> Result<(), Illegal> {
        let operations = self.operations;
        for (read, place) in operations.iter().zip(0..) {
            let Some(value) = read.observed().filter(|_| !read.may_write()) else {
                continue;
            };
            if read.outcome == Outcome::FoundOther && value == read.from {
                return Err(None);
            }
            let group = self.group_of(value).ok_or_else(|| Some(vec![*read]))?;
            let [first, last] = &mut self.groups[group].reads;
            if *first == NONE || read.return_ns < operations[*first as usize].return_ns {
                *first = place;
            }
            *last = place;
        }
        Ok(())
    }

    /// Links each compare-and-set that took effect to the value that it replaced, and counts them.
    fn link_swaps(&mut self) -> Result<usize, Illegal> {
        let mut swaps = 0;
        for mut group in 0..self.groups.len() {
            // One whose outcome is unknown turns out to have happened when a later one needs it.
            while let Some(swap) = self.operation(self.groups[group].write)
                && swap.action == Action::Cas
                && self.happened(&self.groups[group])
            {
                let before = self.group_of(swap.from).ok_or(None)?;
                match std::mem::replace(&mut self.groups[before].next, group as u32) {
                    NONE => (group, swaps) = (before, swaps + 1),
                    same if same == group as u32 => break,
                    _ => return Err(None),
                }
            }
        }
        Ok(swaps)
    }

    /// A write whose outcome is unknown, and that nobody saw, need never have happened.
    fn happened(&self, group: &Group) -> bool {
        let is_answered = |write: &Operation| write.outcome == Outcome::Ok;
        (group.reads[0], group.next) != (NONE, NONE)
            || self.operation(group.write).is_some_and(is_answered)
    }

    /// Has each operation of a chain take effect as early as it can.
    fn chain(&self, first: u32) -> Result<Chain, Illegal> {
        let (mut begun_by, mut now) = (if first == 0 { i64::MIN } else { i64::MAX }, i64::MIN);
        for one in self.members(first).flat_map(|group| self.pins(group)) {
            now = now.max(one.call_ns);
            if one.return_ns < now {
                return Err(Some(self.operations_of(&[first])));
            }
            begun_by = begun_by.min(one.return_ns);
        }
        Ok(Chain {
            begun_by,
            lasts_until: now,
            first,
        })
    }

    fn members(&self, first: u32) -> impl Iterator<Item = &Group> {
        let group = |place: u32| self.groups.get(place as usize);
        std::iter::successors(group(first), move |last| group(last.next))
    }

    /// The write, and then the reads, which may be one.
    fn pins(&self, group: &Group) -> impl Iterator<Item = &'a Operation> {
        let [first, last] = group.reads;
        let places = [group.write, first, if last == first { NONE } else { last }];
        places.into_iter().filter_map(|place| self.operation(place))
    }

    fn operations_of(&self, chains: &[u32]) -> Vec<Operation> {
        let groups = chains.iter().flat_map(|&first| self.members(first));
        let mut part = Vec::from_iter(groups.flat_map(|group| self.pins(group)).copied());
        part.sort_by_key(|one| one.call_ns);
        part
    }

    fn operation(&self, place: u32) -> Option<&'a Operation> {
        self.operations.get(place as usize)
    }

    fn group_of(&self, value: Option<Value>) -> Option<usize> {
        (self
            .groups
            .binary_search_by_key(&value, |group| group.value))
        .ok()
    }
}

/// Two chains that must each begin before the other ends.
fn overlapping(mut chains: Vec<Chain>) -> Option<[u32; 2]> {
    chains.sort_unstable_by_key(|chain| (chain.begun_by, chain.first));
    for i in 1..chains.len() {
        // Each earlier chain now stands for the one that lasts longest, up to its place.
        let (earlier, [own, ..]) = chains.split_at_mut(i) else {
            break;
        };
        let begun = earlier.partition_point(|other| other.begun_by < own.lasts_until);
        if let Some(other) = earlier[..begun].last()
            && own.begun_by < other.lasts_until
        {
            return Some([other.first, own.first]);
        }
        let longest = &earlier[i - 1];
        if longest.lasts_until > own.lasts_until {
            (own.lasts_until, own.first) = (longest.lasts_until, longest.first);
        }
    }
    None
}
