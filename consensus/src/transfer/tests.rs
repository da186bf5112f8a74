use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

/// Replica 0 sends to replica 1.
struct Pair {
    ends: [Transfer; 2],
    now: Duration,
    chunk_bytes: usize,
    answers: Vec<Vec<u8>>,
}

impl Pair {
    fn new() -> Self {
        let mut ends = [0, 1].map(|id| Transfer::new(&Config::new(id, 2), None));
        ends[0].pace(1, Duration::ZERO);
        Self {
            ends,
            now: Duration::ZERO,
            chunk_bytes: 0,
            answers: Vec::new(),
        }
    }

    fn answer(&mut self, bytes: &[u8]) {
        let message = Bytes::copy_from_slice(bytes);
        self.ends[0].answer(1, Topic::Log, || message, &mut Output::default());
    }

    /// Delivers one end's outbox after `wait`, but for the messages that `lost` picks.
    fn carry(&mut self, from: ReplicaId, wait: Duration, mut lost: impl FnMut() -> bool) {
        self.now += wait;
        self.ends[from].flush(self.now);
        for (to, message) in std::mem::take(&mut self.ends[from].outbox) {
            if let Message::AnswerChunk(chunk) = &message {
                self.chunk_bytes += chunk.bytes.len();
            }
            if !lost() {
                let out = &mut Output::default();
                let arrived = self.ends[to].receive(self.now, from, message, Default::default, out);
                if let Some(Arrived::Answer(bytes)) = arrived.unwrap() {
                    self.answers.push(bytes);
                }
            }
        }
    }
}

fn numbers(count: u32) -> Vec<u8> {
    (0..count).flat_map(u32::to_le_bytes).collect()
}

#[test]
fn nothing_is_sent_twice_over_a_slow_link_however_often_it_is_asked_for() {
    let (mut pair, answer) = (Pair::new(), numbers(50_000));
    while pair.answers.is_empty() {
        pair.answer(&answer);
        pair.carry(0, Duration::ZERO, || false);
        // The sender's timer fires before the acknowledgements come.
        pair.carry(0, 2 * RETRY, || false);
        pair.carry(1, Duration::ZERO, || false);
    }
    assert_eq!(
        (pair.chunk_bytes, pair.answers),
        (answer.len(), vec![answer])
    );
}

#[test]
fn a_parcel_for_a_dead_peer_is_dropped() {
    let mut pair = Pair::new();
    pair.answer(&numbers(50_000));
    (0..30).for_each(|_| pair.carry(0, RETRY, || true));
    assert!(!pair.ends[0].peers[1].upload.carries(Topic::Log));
    assert_eq!((pair.chunk_bytes, pair.ends[0].deadline()), (8 << 10, None));
}

#[test]
fn a_snapshot_is_taken_from_the_first_peer_that_sends_one_however_late() {
    let [mut puller, mut first, mut second] =
        [0, 1, 2].map(|id| Transfer::new(&Config::new(id, 3), None));
    let (late, out) = (10 * RETRY, &mut Output::default());
    puller.pull(1, Duration::ZERO);
    [RETRY, late].into_iter().for_each(|now| puller.flush(now));
    puller.pull(2, late);
    assert!(matches!(puller.outbox.last(), Some((2, Message::Begin))));

    let mut arrived = Vec::new();
    for (id, peer) in [(1, &mut first), (2, &mut second)] {
        let begun = peer.receive(late, 0, Message::Begin, Default::default, out);
        assert!(begun.unwrap().is_none());
        peer.taken(late, Bytes::from_static(b"state"), out);
        peer.flush(late);
        for (_, message) in peer.outbox.drain(..) {
            let parcel = puller.receive(late, id, message, Default::default, out);
            arrived.extend(parcel.unwrap().map(|_| id));
        }
    }
    assert_eq!(arrived, [1]);
}

proptest! {
    #[test]
    fn a_parcel_arrives_whole_whatever_is_lost(losses in vec(prop::bool::weighted(0.2), 0..200)) {
        let (mut pair, answer, mut losses) = (Pair::new(), numbers(30_000), losses.into_iter());
        for _ in 0..2000 {
            if pair.answers.is_empty() {
                pair.answer(&answer);
            }
            for from in [0, 1] {
                pair.carry(from, RETRY / 4, || losses.next().unwrap_or(false));
            }
        }
        prop_assert!(!pair.ends[0].peers[1].upload.carries(Topic::Log));
        prop_assert_eq!(pair.answers, [answer]);
    }
}
