use std::sync::{Arc, Mutex};
use std::{io, mem};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::testing::{Cluster, Link};
use crate::{Packed, Packer, StateMachine};

const REPLICAS: usize = 5;
const STEP: Duration = Duration::from_millis(10);

/// By author and receiver. It outlives restarts.
#[derive(Default)]
struct Ledger {
    sent: [[u64; REPLICAS]; REPLICAS],
    received: [[u64; REPLICAS]; REPLICAS],
    /// The highest number that never arrived, and the highest that a `link_up` has followed.
    lost: [[u64; REPLICAS]; REPLICAS],
    excused: [[u64; REPLICAS]; REPLICAS],
}

/// Sends each peer the next number in every `STEP`, and checks those that it gets.
struct Counter {
    me: ReplicaId,
    ledger: Arc<Mutex<Ledger>>,
    due: Duration,
    /// The last number from each author since this start.
    last: [u64; REPLICAS],
}

impl Protocol for Counter {
    fn receive(
        &mut self,
        _: Duration,
        from: ReplicaId,
        message: &[u8],
        _: &mut Output,
    ) -> Result<(), Malformed> {
        let (_, (author, number)): ([u8; 4], (ReplicaId, u64)) = crate::codec::decode(message)?;
        assert_eq!(author, from);
        let last = mem::replace(&mut self.last[from], number);
        assert!(last < number, "{number} came after {last}");
        let mut ledger = self.ledger.lock().unwrap();
        if number > ledger.received[from][self.me] + 1 {
            ledger.lost[from][self.me] = number - 1;
        }
        ledger.received[from][self.me] = number;
        Ok(())
    }

    fn link_up(&mut self, _: Duration, peer: ReplicaId, _: &mut Output) {
        let mut ledger = self.ledger.lock().unwrap();
        ledger.excused[self.me][peer] = ledger.sent[self.me][peer];
    }

    fn flush(&mut self, now: Duration, out: &mut Output) {
        if now >= self.due {
            self.due = now + STEP;
            for peer in (0..REPLICAS).filter(|peer| *peer != self.me) {
                let number = &mut self.ledger.lock().unwrap().sent[self.me][peer];
                *number += 1;
                // Some look like the relay's own.
                let start = [*b"\xffRLY", [0; 4]][(*number % 7).min(1) as usize];
                out.send([peer], &(start, (self.me, *number)));
            }
        }
    }

    fn deadline(&self) -> Option<Duration> {
        Some(self.due)
    }

    fn submit(&mut self, _: Duration, _: Batch, _: &mut Output) {}
    fn snapshot_taken(&mut self, _: Duration, _: Bytes, _: &mut Output) {}
    fn checkpoint(&mut self, _: &mut Output) {}

    fn accepting(&self) -> bool {
        false
    }

    fn status(&self) -> Status {
        Status::default()
    }
}

#[derive(Default)]
struct NoState;

impl StateMachine for NoState {
    fn apply(&mut self, _: &Packed, _: &mut Packer) -> io::Result<()> {
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn restore(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }
}

fn start(relays: bool) -> (Cluster<NoState>, Arc<Mutex<Ledger>>) {
    let ledger = Arc::<Mutex<Ledger>>::default();
    let shared = ledger.clone();
    let start = move |config: Config, _, now, _: &mut Output| {
        let counter = Counter {
            me: config.id,
            ledger: shared.clone(),
            due: now,
            last: [0; REPLICAS],
        };
        Ok(Box::new(Relay::new(Box::new(counter), &config, relays, now)) as Box<dyn Protocol>)
    };
    let mut cluster = Cluster::with_start(&Config::new(0, REPLICAS), Vec::new(), start);
    // Routes differ so much that a new one overtakes the old.
    cluster.network.delay = |from, to| Duration::from_millis([2, 90, 15, 40][(from * to) % 4]);
    cluster.run(Duration::from_secs(1));
    (cluster, ledger)
}

/// Leaves only the links between neighbours, so that 0 and 4 are four hops apart.
fn cut_to_a_line(cluster: &mut Cluster<NoState>) {
    for (from, to) in cluster.links() {
        match from.abs_diff(to) {
            1 => cluster.heal(&[(from, to)]),
            _ => cluster.network.cut((from, to)),
        }
    }
}

/// The links whose receiver has not got what was sent half a second ago.
fn silent_links(cluster: &Cluster<NoState>, ledger: &Mutex<Ledger>) -> Vec<Link> {
    let ledger = ledger.lock().unwrap();
    let lags = |&(from, to): &Link| ledger.received[from][to] + 50 < ledger.sent[from][to];
    cluster.links().into_iter().filter(lags).collect()
}

#[test]
fn messages_cross_a_line_of_replicas_only_if_they_are_relayed() {
    for (relays, silent) in [(true, 0), (false, 12)] {
        let (mut cluster, ledger) = start(relays);
        cut_to_a_line(&mut cluster);
        cluster.run(Duration::from_secs(3));
        assert_eq!(silent_links(&cluster, &ledger).len(), silent);
    }
}

#[test]
fn a_link_that_has_healed_is_used_again() {
    let (mut cluster, _) = start(true);
    cut_to_a_line(&mut cluster);
    cluster.run(Duration::from_secs(3));
    cluster.heal(&cluster.links());
    cluster.run(Duration::from_secs(3));
    for message in &cluster.network.in_flight {
        if let Ok(Some((Message::Relayed(label), _))) = Message::decode(&message.bytes) {
            assert_eq!(label.route.len(), 2);
        }
    }
    assert!(cluster.counter("route") >= 24);
}

#[test]
fn a_lane_waits_for_its_link_by_what_it_has_carried_and_never_for_long() {
    let ticks_to_give_up = |bytes| {
        let mut patience = Patience::default();
        patience.note_sent(bytes);
        assert!(!patience.runs_out(false, STEP));
        (0..).position(|_| patience.runs_out(true, STEP)).unwrap()
    };
    assert_eq!(ticks_to_give_up(1000), 0);
    assert!((50..100).contains(&ticks_to_give_up(1 << 20)));
    assert_eq!(ticks_to_give_up(1 << 30), 300);
}

#[derive(Clone, Debug)]
enum Fault {
    Cut(Link),
    Heal(Link),
    /// Loses what is under way, and says so.
    Reset(Link),
    Restart(ReplicaId),
}

fn fault() -> impl Strategy<Value = Fault> {
    let link = || (0..REPLICAS, 1..REPLICAS).prop_map(|(a, step)| (a, (a + step) % REPLICAS));
    prop_oneof![
        5 => link().prop_map(Fault::Cut),
        3 => link().prop_map(Fault::Heal),
        2 => link().prop_map(Fault::Reset),
        1 => (0..REPLICAS).prop_map(Fault::Restart),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// `Counter` checks the author and the order.
    #[test]
    fn messages_keep_their_author_and_order_and_no_loss_goes_untold(
        faults in vec((fault(), 0..600u64), 0..30),
    ) {
        let (mut cluster, ledger) = start(true);
        for (fault, pause) in faults {
            match fault {
                Fault::Cut(link) => cluster.network.cut(link),
                Fault::Heal(link) => cluster.heal(&[link]),
                Fault::Reset(link) => {
                    cluster.network.take(link, usize::MAX);
                    cluster.link_up(link);
                }
                Fault::Restart(replica) => cluster.restart(replica),
            }
            cluster.run(Duration::from_millis(pause));
        }
        cut_to_a_line(&mut cluster);
        cluster.run(Duration::from_secs(6));
        prop_assert_eq!(silent_links(&cluster, &ledger), []);
        let ledger = ledger.lock().unwrap();
        for (from, to) in cluster.links() {
            prop_assert!(ledger.lost[from][to] <= ledger.excused[from][to], "{from} to {to}");
        }
    }

    #[test]
    fn any_bytes_after_the_mark_are_refused_or_taken(tail in vec(0u8..6, 0..40)) {
        let (mut cluster, _) = start(true);
        let bytes = [b"\xffRLY", &tail[..]].concat();
        cluster.step(0, |relay, now, out| drop(relay.receive(now, 1, &bytes, out)));
        prop_assert!(!describe(&bytes, |_| "inner".into()).is_empty());
    }
}
