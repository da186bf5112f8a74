use std::collections::{BTreeMap, BTreeSet};

use racs_consensus::{Packed, Packer, StateMachine};
use racs_results::history::{Action, Operation, Outcome as Ending};
use racs_results::{Observed, Op};
use racs_store::{Command, MapStore};

use super::*;
use crate::{Access, MAX_OPEN_BYTES, Workload};

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn load(rate: f64, duration: Duration) -> Load {
    Load {
        workload: Workload::default(),
        client: 0,
        clients: 1,
        rate,
        warmup: Duration::ZERO,
        duration,
        drain: ms(5000),
        batch_size: 5000,
        batch_time: ms(1),
        seed: 1,
    }
}

fn execute(store: &mut MapStore, batch: &Batch) -> Reply {
    let mut results = Packer::default();
    store.apply(&batch.commands, &mut results).unwrap();
    Reply {
        id: batch.id,
        part: None,
        results: results.finish(),
    }
}

/// Runs against a server that answers at once, except while it is `frozen`.
fn serve(load: &Load, frozen: std::ops::Range<Duration>) -> (Vec<Batch>, ClientMeasurement) {
    let mut client = Client::new(load, 7);
    let batches = run(&mut client, &mut MapStore::default(), frozen);
    (batches, client.finish())
}

fn run(client: &mut Client, store: &mut MapStore, frozen: std::ops::Range<Duration>) -> Vec<Batch> {
    let (mut now, mut batches) = (Duration::ZERO, Vec::new());
    while !client.is_done(now) {
        now = client.deadline();
        client.advance(now);
        while !frozen.contains(&now)
            && let Some(batch) = client.next_batch()
        {
            client.receive(now, &execute(store, &batch)).unwrap();
            batches.push(batch);
        }
    }
    batches
}

/// The commands that a client sends to a server that answers at once, and what it then has logged.
fn logged(load: &Load, options: &Options) -> (Vec<Batch>, Vec<Operation>) {
    let (mut client, mut observed) = (Client::with_options(load, options, 7), Observed::default());
    let batches = run(&mut client, &mut MapStore::default(), ms(0)..ms(0));
    observed.add_client(client.finish_with_log());
    (batches, observed.operations())
}

/// A client that has made all its commands into one batch.
fn with_one_batch() -> (Client, Batch) {
    let mut client = Client::new(&load(1000.0, ms(10)), 7);
    client.advance(ms(10));
    let batch = client.next_batch().unwrap();
    assert!(batch.commands.len() > 2 && client.next_batch().is_none());
    (client, batch)
}

#[test]
fn a_server_that_freezes_for_a_tenth_of_the_run_shows_in_the_p99() {
    let (_, seen) = serve(&load(2000.0, ms(10_000)), ms(4000)..ms(5000));
    let latencies = seen.latencies();
    assert_eq!(latencies.count(), seen.offered);
    let p99 = latencies.quantile_ms(0.99, seen.offered).unwrap();
    assert!((880.0..920.0).contains(&p99), "{p99}");
    assert_eq!(seen.send_lag.quantile_ms(1.0, seen.offered), Some(0.0));
}

#[test]
fn batches_keep_their_pace_unless_they_are_full() {
    let mut load = load(100_000.0, ms(100));
    assert!((99..=102).contains(&serve(&load, ms(0)..ms(0)).0.len()));
    load.batch_size = 10;
    let (batches, seen) = serve(&load, ms(0)..ms(0));
    assert!(batches.iter().all(|batch| batch.commands.len() <= 10));
    let p99 = seen.latencies().quantile_ms(0.99, seen.offered).unwrap();
    assert!(p99 < 0.2, "{p99}");
}

#[test]
fn a_late_generator_shows_as_send_lag() {
    let mut client = Client::new(&load(1000.0, ms(10)), 7);
    client.advance(ms(110));
    let seen = client.finish();
    let least = seen.send_lag.quantile_ms(0.0, seen.offered).unwrap();
    assert!((100.0..110.0).contains(&least), "{least}");
}

#[test]
fn commands_follow_the_workload_and_all_differ() {
    let mut load = load(50_000.0, ms(200));
    (load.workload.reads, load.workload.access) = (0.2, Access::Conflicts(0.1));
    let (batches, seen) = serve(&load, ms(0)..ms(0));
    let commands = || batches.iter().flat_map(|batch| batch.commands.iter());
    assert_eq!(BTreeSet::from_iter(commands()).len() as u64, seen.offered);
    let share = |test: &dyn Fn(Command) -> bool| {
        let found = commands().flat_map(Command::decode).filter(|&c| test(c));
        found.count() as f64 / seen.offered as f64
    };
    assert!((0.18..0.22).contains(&share(&|c| matches!(c, Command::Get(_)))));
    assert!((0.09..0.11).contains(&share(&|c| c.key() == 100_000u64.to_le_bytes())));
}

#[test]
fn the_history_holds_what_was_written_and_read_at_any_value_size() {
    for value_size in [4, 8, 100] {
        let mut load = load(1000.0, ms(5000));
        (load.workload.value_size, load.workload.keys) = (value_size, 1);
        let history = serve(&load, ms(0)..ms(0)).1.history;
        assert!(history.len() > 50);
        let mut register = None;
        for operation in history {
            match operation.op {
                Op::Put => register = operation.value,
                Op::Get => assert_eq!(operation.value, register),
            }
        }
    }
}

#[test]
fn every_command_is_logged_and_none_is_added() {
    let mut load = load(10_000.0, ms(500));
    (load.workload.reads, load.workload.keys) = (1.0, 50);
    let (batches, history) = logged(&load, &Options::default());
    assert_eq!(
        history.len(),
        batches
            .iter()
            .map(|batch| batch.commands.len())
            .sum::<usize>()
    );
    assert!(
        history
            .iter()
            .all(|one| one.action == Action::Get && one.key < 50)
    );
}

#[test]
fn a_compare_and_set_expects_what_the_client_last_saw() {
    for value_size in [4, 8, 100] {
        let (mut load, mut options) = (load(5000.0, ms(1000)), Options::default());
        (load.workload.keys, load.workload.value_size, options.cas) = (10, value_size, 0.3);
        let (mut held, mut counts) = (BTreeMap::new(), [0.0; 2]);
        let history = logged(&load, &options).1;
        for one in &history {
            let value = held.entry(one.key).or_insert(None);
            assert!(one.observed().is_none_or(|seen| seen == *value), "{one:?}");
            if one.may_write() {
                *value = one.value;
            }
            if one.action == Action::Cas {
                counts[usize::from(one.outcome == Ending::Ok)] += 1.0 / history.len() as f64;
            }
        }
        let [missed, swapped] = counts;
        assert!((0.27..0.33).contains(&(missed + swapped)) && missed > 0.0 && swapped > missed);
    }
}

#[test]
fn a_sample_holds_whole_keys_and_stays_within_its_bound() {
    let accesses = [
        Access::Uniform,
        Access::Zipf(1.2),
        Access::Conflicts(0.0),
        Access::Conflicts(0.9),
    ];
    for (access, keys) in accesses
        .into_iter()
        .flat_map(|access| [(access, 1), (access, 2000)])
    {
        let (mut load, mut options) = (load(50_000.0, ms(1000)), Options::default());
        (
            load.workload.access,
            load.workload.keys,
            options.max_checked,
        ) = (access, keys, u64::MAX);
        let all = logged(&load, &options).1;
        options.max_checked = 2000;
        let sample = logged(&load, &options).1;
        assert!(
            (400..2600).contains(&sample.len()),
            "{access:?}: {}",
            sample.len()
        );
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        sample
            .iter()
            .for_each(|one| by_key.entry(one.key).or_default().push(one));
        for (key, kept) in by_key {
            let whole = Vec::from_iter(all.iter().filter(|one| one.key == key));
            assert!(kept == whole || ([0, keys].contains(&key) && whole.starts_with(&kept)));
        }
    }
}

#[test]
fn only_an_error_that_is_named_as_a_refusal_says_that_nothing_happened() {
    for (error, ending) in [
        ("READONLY now", Ending::Refused),
        ("ERR READONLY", Ending::Unknown),
    ] {
        let mut options = Options::default();
        options.refusals.push("READONLY".into());
        let mut client = Client::with_options(&load(1000.0, ms(10)), &options, 7);
        client.advance(ms(10));
        let batch = client.next_batch().unwrap();
        let mut reply = execute(&mut MapStore::default(), &batch);
        reply.results = batch
            .commands
            .iter()
            .map(|_| format!("\x04{error}"))
            .collect();
        client.served_by(2);
        client.receive(ms(20), &reply).unwrap();
        let (seen, log) = client.finish_with_log();
        assert_eq!(log.errors, [(error.into(), seen.offered)].into());
        let endings = Vec::from_iter(log.history.iter().map(|one| (one.outcome, one.replica)));
        assert_eq!(endings, vec![(ending, Some(2)); seen.offered as usize]);
    }
}

#[test]
fn a_read_back_reads_each_key_and_is_not_measured() {
    let mut client = Client::new(&load(1000.0, ms(10)), 7);
    client.read_back((0..20_000).collect(), ms(50), ms(900));
    let batches = run(&mut client, &mut MapStore::default(), ms(0)..ms(0));
    assert_eq!(batches[0].commands.len(), 1);
    let (seen, log) = client.finish_with_log();
    assert!(log.history.iter().map(|read| read.key).eq(0..20_000));
    assert_eq!((seen.offered, seen.buckets.len()), (0, 0));
}

#[test]
fn a_new_connection_gets_every_unanswered_batch_again() {
    let mut client = Client::new(&load(10_000.0, ms(100)), 7);
    let mut sent = Vec::new();
    for now in [10, 20, 30] {
        client.advance(ms(now));
        sent.extend(client.next_batch());
    }
    let reply = execute(&mut MapStore::default(), &sent.remove(0));
    client.receive(ms(30), &reply).unwrap();
    client.resend();
    sent.iter_mut().for_each(|batch| batch.oldest_open = 1);
    assert_eq!(
        Vec::from_iter(std::iter::from_fn(|| client.next_batch())),
        sent
    );
}

#[test]
fn each_command_counts_once_however_its_answers_are_cut_up() {
    let (mut client, batch) = with_one_batch();
    let whole = execute(&mut MapStore::default(), &batch);
    let second = Reply {
        part: Some(vec![1]),
        results: whole.results.iter().skip(1).take(1).collect(),
        ..whole
    };
    for reply in [&second, &second, &whole, &whole] {
        client.receive(ms(20), reply).unwrap();
    }
    assert!(client.is_done(ms(20)));
    let seen = client.finish();
    assert_eq!((seen.latencies().count(), seen.failed), (seen.offered, 0));
}

#[test]
fn a_lost_result_is_a_failure_and_an_answer_after_the_drain_is_none() {
    let (mut client, batch) = with_one_batch();
    let whole = execute(&mut MapStore::default(), &batch);
    let lost = Reply {
        part: Some(vec![0]),
        results: Packed::default(),
        ..whole
    };
    client.receive(ms(20), &lost).unwrap();
    client.receive(ms(6000), &whole).unwrap();
    let seen = client.finish();
    assert_eq!((seen.latencies().count(), seen.failed), (0, 1));
    assert_eq!(seen.history[0].return_ns, None);
}

#[test]
fn a_reply_that_does_not_fit_is_refused() {
    let (mut client, batch) = with_one_batch();
    for (client_id, part) in [(7, None), (7, Some(vec![9999])), (8, Some(vec![0]))] {
        let id = BatchId {
            client: client_id,
            ..batch.id
        };
        let results = Packed::from_iter([[0]]);
        assert!(
            client
                .receive(ms(20), &Reply { id, part, results })
                .is_err()
        );
    }
}

#[test]
fn with_no_answers_commands_are_shed_at_the_memory_bound() {
    let mut load = load(2000.0, ms(1000));
    load.workload.value_size = Workload::MAX_VALUE_SIZE;
    let (_, seen) = serve(&load, ms(0)..Duration::MAX);
    let held = (seen.offered - seen.failed) as usize;
    assert!(held.abs_diff(MAX_OPEN_BYTES / Workload::MAX_VALUE_SIZE) < 5);
    assert!(seen.failed > 900);
}

#[test]
fn the_first_error_is_kept_in_words() {
    for (result, expected) in [
        (&b"\x04disk on fire"[..], "disk on fire"),
        (b"\x09\x01", "[09, 01] is not a result"),
    ] {
        let mut client = Client::new(&load(1e3, ms(100)), 7);
        client.advance(ms(50));
        let batch = client.next_batch().unwrap();
        let mut reply = execute(&mut MapStore::default(), &batch);
        reply.results = batch.commands.iter().map(|_| result).collect();
        assert_eq!(client.first_error(), None);
        client.receive(ms(51), &reply).unwrap();
        assert_eq!(client.first_error(), Some(expected));
    }
}

#[test]
fn a_long_outage_makes_few_batches_and_the_first_reply_brings_the_pace_back() {
    let (batches, seen) = serve(&load(4000.0, ms(32_000)), ms(1000)..ms(31_000));
    // About 1,000 a second for the two calm seconds and the outage's first two, and then 10.
    assert!((4000..4500).contains(&batches.len()), "{}", batches.len());
    assert_eq!((seen.latencies().count(), seen.failed), (seen.offered, 0));
    let last = &batches[batches.len() - 800..];
    assert!(last.iter().all(|batch| batch.commands.len() < 20));
}
