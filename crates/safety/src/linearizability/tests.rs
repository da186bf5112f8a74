use proptest::prelude::*;
use proptest::strategy::ValueTree;
use racs_results::history::{Names, Value};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

const MS: i64 = 1_000_000;

fn value(number: u64) -> Option<Value> {
    (number > 0).then(|| Value::new(number))
}

fn operation(action: Action, number: u64, call_ms: i64, end_ms: Option<i64>) -> Operation {
    let mut operation = Operation::called(action, 1, value(number), call_ms * MS);
    if let Some(end_ms) = end_ms {
        operation.end(Outcome::Ok, end_ms * MS);
    }
    operation
}

fn put(number: u64, call_ms: i64, end_ms: impl Into<Option<i64>>) -> Operation {
    operation(Action::Put, number, call_ms, end_ms.into())
}

fn get(number: u64, call_ms: i64, end_ms: i64) -> Operation {
    operation(Action::Get, number, call_ms, Some(end_ms))
}

fn cas(from: u64, to: u64, call_ms: i64, end_ms: impl Into<Option<i64>>) -> Operation {
    let mut cas = operation(Action::Cas, to, call_ms, end_ms.into());
    cas.from = value(from);
    cas
}

fn with(outcome: Outcome, mut operation: Operation) -> Operation {
    operation.outcome = outcome;
    operation
}

fn at(replica: u8, mut operation: Operation) -> Operation {
    operation.replica = Some(replica);
    operation
}

fn finding(history: &[Operation], promise: Promise) -> Option<Finding> {
    let checked = check_operations(&mut history.to_vec(), promise);
    assert_eq!(checked.undecided, None);
    checked.findings.into_iter().next()
}

/// A legal history in which about `width` operations overlap. `values` bounds what is written.
fn contended(count: i64, width: i64, values: u64, mismatch: Outcome) -> Vec<Operation> {
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut held, mut before) = (0, 0);
    let mut history = Vec::from_iter((0..count).map(|time| {
        let (call, end) = (
            time - rng.random_range(0..width),
            time + rng.random_range(0..width),
        );
        let (new, is_answered) = (1 + time as u64 % values, rng.random_bool(0.999));
        let write = match rng.random_range(0..4) {
            0 => put(new, call, is_answered.then_some(end)),
            1 => cas(held, new, call, is_answered.then_some(end)),
            2 if before != held => {
                let mut missed = with(mismatch, cas(before, new, call, end));
                missed.found = value(held).filter(|_| mismatch == Outcome::FoundOther);
                return missed;
            }
            _ => return get(held, call, end),
        };
        (before, held) = (held, new);
        write
    }));
    history.sort_by_key(|one| one.call_ns);
    history
}

#[test]
fn a_stale_read_in_a_long_contended_history_is_cut_down_to_three_operations() {
    for (values, mismatch) in [(u64::MAX, Outcome::FoundOther), (50, Outcome::NotSwapped)] {
        let mut history = contended(500, 4, values, mismatch);
        assert_eq!(finding(&history, Promise::Linearizable), None);
        history.extend([put(9001, 40_000, 40_001), put(9002, 40_002, 40_003)]);
        history.extend([at(2, get(9001, 40_004, 40_005)), get(9002, 40_006, 40_007)]);
        let found = finding(&history, Promise::Linearizable).unwrap();
        assert_eq!(
            found.describe(&Names::default()),
            "key 1 is not linearizable: a stale read
  40.000000 s to 40.001000 s: client 0 wrote 9001
  40.002000 s to 40.003000 s: client 0 wrote 9002
  40.004000 s to 40.005000 s: client 0 at replica 2 read 9001"
        );
    }
}

#[test]
fn each_anomaly_has_its_name_and_no_more_operations_than_show_it() {
    use Anomaly::*;
    let refused = with(Outcome::Refused, put(2, 2, 3));
    let missed = |from| with(Outcome::NotSwapped, cas(from, 2, 2, 3));
    let lags = [2, 4].map(|time| at(1, get(0, time, time + 1)));
    let stories: [(&[Operation], _, _); 12] = [
        (&[get(2, 0, 5)], NeverWritten, 1),
        (&[refused, get(2, 4, 5)], RefusedWriteTookEffect, 2),
        (&[missed(7), get(2, 4, 5)], RefusedWriteTookEffect, 2),
        (&[get(0, 2, 3)], LostWrite, 2),
        (&[get(0, 2, 3), get(0, 4, 5), put(2, 6, 7)], LostWrite, 2),
        (&[get(0, 2, 3), get(1, 4, 5)], StaleRead, 2),
        (&[get(0, 2, 3), put(2, 4, 5)], StaleReadOrLostWrite, 2),
        (&[lags[0], lags[1], put(2, 6, 7)], StaleReadOrLostWrite, 2),
        (
            &[
                get(0, 2, 3),
                put(2, 4, 5),
                put(3, 6, 7),
                get(2, 8, 9),
                get(3, 10, 11),
            ],
            StaleRead,
            3,
        ),
        (&[cas(1, 2, 2, 4), cas(1, 3, 3, 5)], WrongCompare, 3),
        (&[missed(1)], WrongCompare, 2),
        (&[get(2, 2, 3), put(2, 4, 5)], NoOrder, 2),
    ];
    for (rest, anomaly, size) in stories {
        let found = finding(&[&[put(1, 0, 1)], rest].concat(), Promise::Linearizable).unwrap();
        assert_eq!(
            (found.anomaly, found.operations.len()),
            (anomaly, size),
            "{rest:#?}"
        );
    }
}

#[test]
fn a_write_with_no_known_outcome_may_take_effect_late_or_never() {
    for last in [1, 2] {
        let history = [put(2, 0, None), put(1, 1, 2), get(1, 3, 4), get(last, 5, 6)];
        assert_eq!(finding(&history, Promise::Linearizable), None);
    }
}

#[test]
fn unique_values_need_no_search_however_many_overlap() {
    let history = contended(20_000, 2000, u64::MAX, Outcome::FoundOther);
    assert!(matches!(unique::decide(&history), Decision::Legal));
}

#[test]
fn the_search_through_a_legal_history_needs_only_what_its_length_earns() {
    for values in [5, u64::MAX] {
        let history = contended(20_000, 5, values, Outcome::NotSwapped);
        assert_eq!(
            search::has_order(&history, &mut Budget::for_length(history.len())),
            Some(true)
        );
    }
}

#[test]
fn a_late_anomaly_is_found_though_many_earlier_writes_have_no_outcome() {
    let mut history = contended(20_000, 5, 5, Outcome::NotSwapped);
    history.extend([
        put(8, 30_000, 30_001),
        put(9, 30_002, 30_003),
        get(8, 30_004, 30_005),
    ]);
    assert_eq!(search::has_order(&history, &mut Budget(1 << 22)), None);
    assert_eq!(
        finding(&history, Promise::Linearizable)
            .unwrap()
            .operations
            .len(),
        3
    );
}

#[test]
fn the_search_does_not_try_the_same_set_in_every_order_and_keeps_to_its_budget() {
    let mut history = Vec::from_iter((1..=12).map(|number| put(number, 0, 1)));
    history.push(get(13, 2, 3));
    // Twelve puts have 479 million orders, but only 4,096 subsets.
    assert_eq!(
        search::has_order(&history, &mut Budget(1 << 20)),
        Some(false)
    );

    history[0].value = history[1].value;
    let mut checked = Checked::default();
    check_key(&history, &mut [Budget(0), Budget(0)], &mut checked);
    assert!(checked.undecided.unwrap().contains("budget"));
    assert_eq!(checked.operations, 0);
}

#[test]
fn writes_answered_at_commit_may_swap_but_must_show_once_executed() {
    let swapped = [put(1, 0, 1), put(2, 2, 3), get(1, 4, 5)];
    assert!(finding(&swapped, Promise::Linearizable).is_some());
    assert_eq!(finding(&swapped, Promise::WritesAtCommit), None);

    let lost = [put(1, 0, 1), get(0, 2, 3), get(0, 4, 5)];
    assert!(finding(&lost, Promise::WritesAtCommit).is_some());
}

#[test]
fn a_write_answered_at_commit_lasts_until_any_later_read_returns() {
    let reads = [get(0, 2, 9), get(0, 3, 4), get(2, 6, 8)];
    let history = until_executed(&[put(1, 0, 1), reads[0], reads[1], put(2, 3, 5), reads[2]]);
    assert_eq!([history[0], history[3]], [put(1, 0, 4), put(2, 3, 8)]);
}

#[test]
fn only_reads_that_follow_a_write_count_as_evidence() {
    let mut history = [
        get(0, 0, 1),
        put(1, 2, 3),
        get(1, 3, 4),
        get(1, 50, 51),
        get(1, 500, 501),
        put(2, 600, 601),
        get(2, 602, 603),
    ];
    let checked = check_operations(&mut history, Promise::Linearizable);
    assert_eq!((checked.operations, checked.writes), (7, 2));
    assert_eq!(
        (checked.reads_after_write, checked.reads_soon_after_write),
        (3, 1)
    );
}

/// Tries every order, with none of the checker's shortcuts.
fn brute_force(rest: &[Operation], held: Option<Value>) -> bool {
    let may_be_left_out =
        |one: &Operation| matches!(one.outcome, Outcome::Unknown | Outcome::Refused);
    rest.iter().all(may_be_left_out)
        || (0..rest.len()).any(|i| {
            let mut others = rest.to_vec();
            let next = others.remove(i);
            let (is_allowed, after) = match (next.action, next.outcome) {
                (_, Outcome::Refused) => (true, held),
                (_, Outcome::NotSwapped) => (held != next.from, held),
                (_, Outcome::FoundOther) => (held != next.from && held == next.found, held),
                (Action::Get, _) => (held == next.value, held),
                (Action::Put, _) => (true, next.value),
                _ => (held == next.from, next.value),
            };
            let can_wait = |other: &Operation| other.return_ns >= next.call_ns;
            is_allowed && others.iter().all(can_wait) && brute_force(&others, after)
        })
}

/// Runs operations on a register, and then spoils some. Random ones would hardly ever be legal.
fn histories(most: usize, values: u64, mismatch: Outcome) -> impl Strategy<Value = Vec<Operation>> {
    let step = (0..6, 0..4_i64, 0..4_i64, 0..12, 0..3_u64);
    prop::collection::vec(step, 1..=most).prop_map(move |steps| {
        let mut held = vec![0];
        let mut history = Vec::from_iter(steps.into_iter().zip(0..).map(|(step, time)| {
            let (kind, before, after, fate, age) = step;
            let (call, end, new) = (time - before, time + after, 1 + time as u64 % values);
            let older = held[held.len().saturating_sub(1 + age as usize)];
            let seen = if fate < 2 {
                older
            } else {
                held[held.len() - 1]
            };
            let write = match kind {
                0 | 1 => return get(if fate == 2 { 1 + new } else { seen }, call, end),
                2 | 3 => put(new, call, end),
                4 => cas(seen, new, call, end),
                _ => {
                    let mut missed = with(mismatch, cas(older, new, call, end));
                    missed.found = value(seen).filter(|_| mismatch == Outcome::FoundOther);
                    return if older == seen && fate > 2 {
                        get(seen, call, end)
                    } else {
                        missed
                    };
                }
            };
            held.extend((fate != 3 && fate != 4).then_some(new));
            match fate {
                4..=7 => unanswered(write),
                8 if age == 0 => with(Outcome::Refused, write),
                _ => write,
            }
        }));
        history.sort_by_key(|one| one.call_ns);
        history
    })
}

fn unanswered(mut operation: Operation) -> Operation {
    operation.end(Outcome::Unknown, i64::MAX);
    operation
}

fn any_histories(most: usize) -> impl Strategy<Value = Vec<Operation>> {
    let kinds = (prop::sample::select(&[2, 3, u64::MAX]), any::<bool>());
    kinds.prop_flat_map(move |(values, tells)| match tells {
        true => histories(most, values, Outcome::FoundOther),
        false => histories(most, values, Outcome::NotSwapped),
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]

    #[test]
    fn the_search_agrees_with_trying_every_order(history in any_histories(8)) {
        let is_legal = brute_force(&history, None);
        prop_assert_eq!(search::has_order(&history, &mut Budget::default()), Some(is_legal));
        let found = finding(&history, Promise::Linearizable);
        prop_assert_eq!(found.is_none(), is_legal);
        prop_assert!(found.is_none_or(|found| !brute_force(&found.operations, None)));
    }

    #[test]
    fn the_fast_way_agrees_with_the_search(history in histories(24, u64::MAX, Outcome::FoundOther)) {
        let has_order = |history: &[_]| search::has_order(history, &mut Budget::default()).unwrap();
        match unique::decide(&history) {
            Decision::Legal => prop_assert!(has_order(&history)),
            Decision::Illegal(part) => {
                prop_assert!(!has_order(&history));
                prop_assert!(part.is_none_or(|part| !has_order(&part)));
            }
            Decision::Undecided => prop_assert!(false, "the values are unique"),
        }
    }

    #[test]
    fn shrinking_never_makes_a_legal_history_illegal(history in any_histories(12), time_ms in 0..12_i64) {
        let is_legal = |history: &[_]| search::has_order(history, &mut Budget::default()).unwrap();
        let smallest = shrink::smallest(history.clone(), &mut Budget::default());
        prop_assert_eq!(is_legal(&smallest), is_legal(&history));
        prop_assert!(is_legal(&shrink::around(&history, time_ms * MS, 2)) || !is_legal(&history));
    }
}

#[test]
fn the_random_histories_are_often_legal_and_often_not() {
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    for most in [8, 24] {
        let mut draw = || any_histories(most).new_tree(&mut runner).unwrap().current();
        let legal = (0..200).filter(|_| finding(&draw(), Promise::Linearizable).is_none());
        assert!((40..180).contains(&legal.count()));
    }
}
