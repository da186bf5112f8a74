//! The search for an order of one key's operations, whatever values they write.
//!
//! This is Wing and Gong's algorithm with Lowe's cache. An operation may come next if it was called
//! before any remaining one returned. The search tries each that the register allows, and remembers
//! where it has been. Four rules spare it most guesses, and none loses a legal order:
//!
//! - A read that the register allows is placed at once, since it changes nothing.
//! - A value is not replaced while it has readers to come and no other writer.
//! - A write with an unknown outcome is placed only right before an operation that looks at it.
//! - Of such writes that are alike, only the earliest is tried.

use std::collections::{BTreeMap, HashSet};

use racs_results::history::{Action, Operation, Outcome, Value};
use xxhash_rust::xxh3::xxh3_128;

use super::list::List;

/// What the searches of one history may still spend. A unit is a look at one operation, or about
/// four bytes of memory.
pub(super) struct Budget(pub u64);

impl Budget {
    const STATE: u64 = 32;

    /// Enough to go through so many operations with few wrong guesses.
    pub fn for_length(operations: usize) -> Self {
        Self(200 * operations as u64)
    }

    fn spend(&mut self, units: u64) -> Option<()> {
        self.0 = self.0.checked_sub(units)?;
        Some(())
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self(1 << 28)
    }
}

/// Values are numbered. The first stands for all that no operation looks for.
const UNSEEN: usize = 0;
const ABSENT: usize = 1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Needs {
    Anything,
    Only(usize),
    AnyBut(usize),
    /// A compare-and-set that found what it expected, and did not swap.
    Impossible,
}

#[derive(Clone, Copy)]
struct Step {
    call: i64,
    end: i64,
    needs: Needs,
    writes: Option<usize>,
}

/// Writes with an unknown outcome that need and write the same.
struct Optional {
    /// In the order of their calls.
    steps: Vec<Step>,
    placed: usize,
}

#[derive(Clone, Copy)]
enum Move {
    Required(u32),
    Optional(u32),
}

#[derive(Clone, Copy)]
struct State {
    value: usize,
    /// Whether the last operation was optional, so that the next must look at the value.
    must_look: bool,
    /// A hash of the placed operations. At 128 bits, two sets do not share one.
    placed: u128,
}

/// A point with guesses that are left to try, the best last.
struct Fork {
    state: State,
    moves_made: usize,
    guesses: Vec<Move>,
}

struct Search {
    /// In the order of their calls.
    required: Vec<Step>,
    by_call: List,
    by_end: List,
    optional: Vec<Optional>,
    /// Places in `optional`, by the value that they need. The puts are under [`UNSEEN`].
    optional_for: Vec<Vec<u32>>,
    /// For each value, how many remaining operations must read it, and how many may write it.
    readers: Vec<isize>,
    writers: Vec<isize>,
    state: State,
    moves: Vec<Move>,
}

/// Whether the operations have a legal order, or `None` if the budget ran out first.
pub(super) fn has_order(operations: &[Operation], budget: &mut Budget) -> Option<bool> {
    explore(operations, budget).0
}

/// Like [`has_order`], and gives the latest return that any order got as far as.
pub(super) fn explore(operations: &[Operation], budget: &mut Budget) -> (Option<bool>, i64) {
    let mut reached = i64::MIN;
    (run(Search::new(operations), budget, &mut reached), reached)
}

fn run(mut search: Search, budget: &mut Budget, reached: &mut i64) -> Option<bool> {
    let (mut forks, mut seen) = (Vec::<Fork>::new(), HashSet::new());
    loop {
        let guesses = search.place_reads(budget)?;
        if search.by_call.first().is_none() {
            return Some(true);
        }
        *reached = search.deadline().max(*reached);
        let state = search.state;
        let fingerprint = state.placed ^ hash([0, state.value, state.must_look.into()]);
        if !guesses.is_empty() && seen.insert(fingerprint) {
            budget.spend(Budget::STATE)?;
            forks.push(Fork {
                state,
                moves_made: search.moves.len(),
                guesses,
            });
        }
        let Some(fork) = forks.last_mut() else {
            return Some(false);
        };
        search.go_back(fork);
        search.make(fork.guesses.pop()?);
        forks.pop_if(|fork| fork.guesses.is_empty());
    }
}

impl Search {
    fn new(operations: &[Operation]) -> Self {
        let (steps, values) = steps(operations);
        let (mut readers, mut writers) = (vec![0; values], vec![0; values]);
        for (step, is_answered) in &steps {
            step.writes
                .into_iter()
                .for_each(|value| writers[value] += 1);
            if let (Needs::Only(value), true) = (step.needs, is_answered) {
                readers[value] += 1;
            }
        }
        let (mut required, mut alike) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (step, is_answered) in steps {
            // The only write of a value that was read has happened.
            let was_seen =
                |value: usize| value != ABSENT && readers[value] > 0 && writers[value] == 1;
            if is_answered || step.writes.is_some_and(was_seen) {
                if let (Needs::Only(value), false) = (step.needs, is_answered) {
                    readers[value] += 1;
                }
                required.push(step);
            } else if step.writes.is_some() {
                alike
                    .entry((step.needs, step.writes))
                    .or_default()
                    .push(step);
            }
        }
        let mut optional_for = vec![Vec::new(); values];
        for ((needs, _), place) in alike.keys().zip(0..) {
            optional_for[if let Needs::Only(value) = needs {
                *value
            } else {
                UNSEEN
            }]
            .push(place);
        }
        let mut by_end = Vec::from_iter(0..required.len());
        by_end.sort_by_key(|&place| required[place].end);
        Self {
            by_call: List::new(Vec::from_iter(0..required.len())),
            by_end: List::new(by_end),
            required,
            optional: Vec::from_iter(
                alike
                    .into_values()
                    .map(|steps| Optional { steps, placed: 0 }),
            ),
            optional_for,
            readers,
            writers,
            state: State {
                value: ABSENT,
                must_look: false,
                placed: 0,
            },
            moves: Vec::new(),
        }
    }

    /// Places every read that the register allows, and gives the writes that may come next.
    fn place_reads(&mut self, budget: &mut Budget) -> Option<Vec<Move>> {
        let (value, mut guesses) = (self.state.value, Vec::new());
        let mut next = self.by_call.first();
        while let Some(place) = next.filter(|&place| self.required[place].call <= self.deadline()) {
            budget.spend(1)?;
            next = self.by_call.after(place);
            let step = self.required[place];
            let is_allowed = match step.needs {
                Needs::Anything => true,
                Needs::Only(needed) => needed == value,
                Needs::AnyBut(refused) => refused != value,
                Needs::Impossible => false,
            };
            match step.writes {
                None if is_allowed => self.make(Move::Required(place as u32)),
                Some(_) if is_allowed => guesses.push(Move::Required(place as u32)),
                _ => {}
            }
        }
        let swaps = self.optional_for[value].iter().filter(|_| value != UNSEEN);
        let optional = self.optional_for[UNSEEN].iter().chain(swaps);
        budget.spend(optional.clone().count() as u64)?;
        guesses.extend(optional.map(|&place| Move::Optional(place)));
        guesses.retain(|&guess| self.is_worth_trying(guess));
        guesses.sort_by_key(|&guess| std::cmp::Reverse(self.step(guess).map(|step| step.end)));
        Some(guesses)
    }

    fn is_worth_trying(&self, guess: Move) -> bool {
        let (Some(step), value) = (self.step(guess), self.state.value) else {
            return false;
        };
        let looks = step.needs != Needs::Anything;
        let is_reader = looks && matches!(guess, Move::Required(_));
        step.call <= self.deadline()
            && (looks || !self.state.must_look)
            && (self.readers[value] == isize::from(is_reader) || self.writers[value] > 0)
    }

    /// The first return of any remaining operation.
    fn deadline(&self) -> i64 {
        (self.by_end.first()).map_or(i64::MAX, |place| self.required[place].end)
    }

    fn step(&self, next: Move) -> Option<Step> {
        match next {
            Move::Required(place) => Some(self.required[place as usize]),
            Move::Optional(place) => {
                let Optional { steps, placed } = &self.optional[place as usize];
                steps.get(*placed).copied()
            }
        }
    }

    fn make(&mut self, next: Move) {
        let writes = self.count(next, -1);
        self.state.value = writes.unwrap_or(self.state.value);
        self.state.must_look = matches!(next, Move::Optional(_));
        self.state.placed ^= match next {
            Move::Required(place) => {
                self.by_call.take(place as usize);
                self.by_end.take(place as usize);
                hash([1, place as usize, 0])
            }
            Move::Optional(place) => {
                self.optional[place as usize].placed += 1;
                hash([2, place as usize, self.optional[place as usize].placed])
            }
        };
        self.moves.push(next);
    }

    fn go_back(&mut self, fork: &Fork) {
        while self.moves.len() > fork.moves_made
            && let Some(last) = self.moves.pop()
        {
            match last {
                Move::Required(place) => {
                    self.by_call.put_back(place as usize);
                    self.by_end.put_back(place as usize);
                }
                Move::Optional(place) => self.optional[place as usize].placed -= 1,
            }
            self.count(last, 1);
        }
        self.state = fork.state;
    }

    /// Changes the counts of readers and writers by one operation, and gives what it writes.
    fn count(&mut self, next: Move, change: isize) -> Option<usize> {
        let step = self.step(next)?;
        if let (Needs::Only(value), Move::Required(_)) = (step.needs, next) {
            self.readers[value] += change;
        }
        step.writes.inspect(|&value| self.writers[value] += change)
    }
}

/// Each operation that says something, and whether it was answered. Also how many values there are.
fn steps(operations: &[Operation]) -> (Vec<(Step, bool)>, usize) {
    let compared = |one: &Operation| (one.action == Action::Cas).then_some(one.from);
    let looked_for = operations
        .iter()
        .flat_map(|one| [one.observed(), compared(one)]);
    let mut values = Vec::from_iter(looked_for.flatten().chain([None]));
    values.sort_unstable();
    values.dedup();
    let number = |value: Option<Value>| values.binary_search(&value).map_or(UNSEEN, |i| i + ABSENT);
    let step = |one: &Operation| {
        let needs = match (one.outcome, one.observed().or(compared(one))) {
            (Outcome::Refused, _) => return None,
            (Outcome::FoundOther, _) if one.found == one.from => Needs::Impossible,
            (Outcome::NotSwapped, _) => Needs::AnyBut(number(one.from)),
            (_, Some(value)) => Needs::Only(number(value)),
            (_, None) => Needs::Anything,
        };
        let writes = one.may_write().then(|| number(one.value));
        let step = Step {
            call: one.call_ns,
            end: one.return_ns,
            needs,
            // A value that is swapped for itself has only been read.
            writes: writes.filter(|&value| needs != Needs::Only(value)),
        };
        Some((step, one.outcome != Outcome::Unknown))
    };
    let steps = operations.iter().filter_map(step).collect();
    (steps, values.len() + ABSENT)
}

fn hash(words: [usize; 3]) -> u128 {
    xxh3_128(words.map(|word| (word as u64).to_le_bytes()).as_flattened())
}
