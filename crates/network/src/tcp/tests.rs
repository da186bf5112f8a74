use std::time::Duration;

use proptest::prelude::*;

use super::{Algorithm, Tcp, TcpModel};
use crate::path::PACKET;
use crate::{Egress, FRAME_HEADER, Frame, Impairment, LinkQueue, MAX_QUEUED, Node, Rules, Shape};

const FROM: Node = Node::Replica(0);
const TO: Node = Node::Replica(1);
const HEALTHY: Impairment = Impairment {
    delay: Duration::ZERO,
    jitter: Duration::ZERO,
    loss: 0.0,
    bandwidth: None,
    cut: false,
};
const CUT: Impairment = Impairment {
    cut: true,
    ..HEALTHY
};

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn delay(count: u64) -> Impairment {
    let delay = ms(count);
    Impairment { delay, ..HEALTHY }
}

/// One connection, 50 ms each way unless it says otherwise. Frames carry their numbers.
struct Flow {
    now: Duration,
    egress: Egress,
    queue: LinkQueue<usize>,
    sent: usize,
    received: Vec<usize>,
}

impl Flow {
    fn new(tcp: Tcp) -> Self {
        Self::over(tcp, ms(50), None, 1)
    }

    fn over(tcp: Tcp, one_way: Duration, bandwidth: Option<u64>, seed: u64) -> Self {
        let delays = vec![one_way; 2];
        let delays_back = delays.clone();
        let mut egress = Egress::new(Shape { delays, bandwidth }, seed);
        egress.model_tcp(TcpModel { tcp, delays_back });
        Self {
            now: Duration::ZERO,
            egress,
            queue: LinkQueue::default(),
            sent: 0,
            received: Vec::new(),
        }
    }

    /// One whose window has grown to over a thousand packets.
    fn warm(tcp: Tcp) -> Self {
        let mut flow = Self::new(tcp);
        flow.transfer(1500);
        flow.wait(100);
        flow
    }

    fn impair(&mut self, out: Impairment, back: Impairment) {
        let rules = |to, impairment| Rules::from_iter([(to, impairment)]);
        let all = [(FROM, rules(TO, out)), (TO, rules(FROM, back))];
        self.egress.set_rules(Rules::both_ways(FROM, &all));
        self.wait(0);
    }

    fn write(&mut self, bytes: usize) {
        let content = self.sent;
        (self.queue).send(self.now, &mut self.egress, TO, Frame { bytes, content });
        self.sent += 1;
        self.queue.schedule(self.now, &mut self.egress, TO);
    }

    /// Goes on until nothing is under way, or until `limit`.
    fn run(&mut self, limit: Duration) {
        loop {
            self.queue.schedule(self.now, &mut self.egress, TO);
            while let Some(frame) = self.queue.receive(self.now) {
                self.received.push(frame.content);
            }
            match self.queue.next_arrival().min(self.queue.next_schedule()) {
                next if next >= limit => return,
                next => self.now = next,
            }
        }
    }

    fn wait(&mut self, count: u64) {
        let limit = self.now + ms(count);
        self.run(limit);
        self.now = limit;
    }

    /// The milliseconds until all that was written has arrived.
    fn finish(&mut self) -> u128 {
        let start = self.now;
        self.run(Duration::MAX);
        assert_eq!(self.received, Vec::from_iter(0..self.sent));
        (self.now - start).as_millis()
    }

    fn transfer(&mut self, packets: usize) -> u128 {
        self.write(packets * PACKET - FRAME_HEADER);
        self.finish()
    }
}

fn reno() -> Tcp {
    let algorithm = Algorithm::Reno;
    Tcp {
        algorithm,
        ..Tcp::default()
    }
}

#[test]
fn a_cold_window_is_ten_packets_and_doubles_each_round_trip() {
    for (packets, time) in [(10, 50), (11, 150), (30, 150), (31, 250), (630, 550)] {
        assert_eq!(Flow::new(Tcp::default()).transfer(packets), time);
    }
}

#[test]
fn small_writes_take_as_much_of_the_window_as_full_packets() {
    let mut flow = Flow::new(Tcp::default());
    (0..11).for_each(|_| flow.write(1));
    assert_eq!(flow.finish(), 150);
}

#[test]
fn a_window_that_is_not_used_does_not_grow() {
    let mut flow = Flow::new(Tcp::default());
    for _ in 0..200 {
        flow.transfer(2);
        flow.wait(100);
    }
    assert_eq!(flow.transfer(11), 150);
}

#[test]
fn idling_shrinks_the_window_only_with_slow_start_after_idle() {
    for (slow_start_after_idle, time) in [(false, 50), (true, 550)] {
        let mut flow = Flow::warm(Tcp {
            slow_start_after_idle,
            ..Tcp::default()
        });
        flow.wait(5000);
        assert_eq!(flow.transfer(600), time);
    }
}

#[test]
fn connecting_costs_three_round_trips() {
    let mut flow = Flow::new(Tcp::default());
    flow.queue.begin_with_handshake();
    assert_eq!(flow.transfer(1), 350);
}

#[test]
fn acknowledgements_suffer_the_way_back() {
    let mut flow = Flow::new(reno());
    flow.impair(HEALTHY, delay(60));
    assert_eq!(flow.transfer(31), 2 * 160 + 50);

    flow = Flow::new(reno());
    flow.impair(HEALTHY, CUT);
    (0..30).for_each(|_| flow.write(PACKET - FRAME_HEADER));
    flow.wait(3000);
    // The window's worth, and a tail loss probe.
    assert_eq!(flow.received.len(), 11);
}

#[test]
fn a_connection_to_a_far_node_does_not_slow_another() {
    let mut flow = Flow::new(Tcp::default());
    let (far, mut queue) = (Node::Client(0), LinkQueue::default());
    flow.egress.set_rules(Rules::from_iter([(far, delay(200))]));
    let (bytes, content) = (1, ());
    queue.send(ms(0), &mut flow.egress, far, Frame { bytes, content });
    queue.schedule(ms(0), &mut flow.egress, far);
    assert_eq!(flow.transfer(31), 250);
}

#[test]
fn a_sender_that_keeps_writing_puts_its_timeout_off_until_its_window_is_full() {
    let mut flow = Flow::warm(Tcp::default());
    flow.impair(HEALTHY, delay(900));
    for _ in 0..400 {
        flow.write(100);
        flow.wait(2);
    }
    assert_eq!(flow.finish(), 48);
}

#[test]
fn timeouts_back_off_so_a_longer_cut_is_noticed_later() {
    // A probe goes out at 300 ms. Timeouts follow at 600, 1200, 2400 and 4800, each a little late.
    for (cut, due) in [(200, 350), (700, 1250), (1400, 2450), (2700, 4850)] {
        let mut flow = Flow::new(Tcp::default());
        flow.impair(CUT, HEALTHY);
        flow.write(100);
        flow.wait(cut);
        flow.impair(HEALTHY, HEALTHY);
        let arrival = flow.finish() + u128::from(cut);
        assert!((due..due * 9 / 8).contains(&arrival), "{arrival}");
    }
}

#[test]
fn a_spurious_timeout_is_undone_and_a_real_one_is_not() {
    let next_transfer = |fault| {
        let mut flow = Flow::warm(reno());
        flow.impair(fault, HEALTHY);
        flow.write(100 * PACKET);
        flow.wait(700);
        flow.impair(HEALTHY, HEALTHY);
        flow.finish();
        flow.wait(2000);
        flow.transfer(1000)
    };
    assert_eq!(next_transfer(delay(900)), 50);
    assert!(next_transfer(CUT) >= 250);
}

#[test]
fn a_connection_that_is_silent_for_ten_seconds_loses_its_tail_and_starts_anew() {
    let mut flow = Flow::new(Tcp::default());
    flow.impair(CUT, HEALTHY);
    flow.write(100);
    flow.wait(10_000);
    assert!(!flow.queue.take_drained());
    flow.wait(2000);
    assert!(flow.queue.take_drained());
    flow.impair(HEALTHY, HEALTHY);
    flow.write(100);
    flow.wait(2000);
    assert_eq!(flow.received, [1]);
}

/// Mathis and others, 1997: 1.22 / sqrt(loss) packets a round trip.
#[test]
fn under_loss_reno_keeps_to_the_square_root_law() {
    for loss in [0.001, 0.01_f64] {
        let mut flow = Flow::new(reno());
        flow.impair(Impairment { loss, ..HEALTHY }, HEALTHY);
        flow.transfer(5000);
        let round_trips = flow.transfer(100_000) as f64 / 100.0;
        let ratio = 100_000.0 / round_trips / (1.22 / loss.sqrt());
        assert!((0.85..1.15).contains(&ratio), "{ratio}");
    }
}

#[test]
fn under_rare_loss_cubic_is_faster_than_reno() {
    let [cubic, reno] = [Tcp::default(), reno()].map(|tcp| {
        let mut flow = Flow::new(tcp);
        let loss = 1e-5;
        flow.impair(Impairment { loss, ..HEALTHY }, HEALTHY);
        flow.transfer(1_000_000);
        flow.transfer(2_000_000)
    });
    assert!(2 * cubic < reno, "{cubic} and {reno}");
}

#[test]
fn a_flow_fills_a_cap_with_its_headers() {
    let mut flow = Flow::over(Tcp::default(), ms(5), Some(12_000_000), 1);
    let time = flow.transfer(20_000);
    assert!((20_000..20_400).contains(&time), "{time}");
}

#[test]
fn a_cap_does_not_outlast_its_heal() {
    let (mut flow, bandwidth) = (Flow::over(Tcp::default(), ms(1), None, 1), Some(100_000));
    flow.impair(
        Impairment {
            bandwidth,
            ..HEALTHY
        },
        HEALTHY,
    );
    flow.write(1_000_000);
    flow.wait(2000);
    flow.impair(HEALTHY, HEALTHY);
    assert!(flow.finish() < 1000);
}

#[test]
fn a_small_window_pushes_back_until_the_queue_overflows() {
    let mut flow = Flow::new(Tcp::default());
    (0..40).for_each(|_| flow.write(1 << 20));
    assert!(flow.queue.is_overflowing());
    flow.run(Duration::MAX);
    assert_eq!(flow.received.len(), 1 + (MAX_QUEUED >> 20));
    assert!(flow.queue.take_drained());
}

#[test]
fn a_plain_link_takes_no_time() {
    let mut flow = Flow::over(Tcp::default(), ms(0), None, 1);
    assert_eq!(flow.transfer(10_000), 0);
}

fn impairments() -> impl Strategy<Value = Impairment> {
    let cap = prop::option::weighted(0.3, 200_000..100_000_000u64);
    let often_zero = |most| prop_oneof![Just(0), 0..most].prop_map(ms);
    let loss = prop_oneof![Just(0.0), 0.0..0.4];
    let cut = prop::bool::weighted(0.15);
    (often_zero(700u64), often_zero(100), loss, cap, cut).prop_map(
        |(delay, jitter, loss, bandwidth, cut)| Impairment {
            delay,
            jitter,
            loss,
            bandwidth,
            cut,
        },
    )
}

proptest! {
    #[test]
    fn frames_arrive_in_order_and_none_is_lost_unless_the_sender_is_told(
        steps in prop::collection::vec(
            (0..900u64, 0..60_000usize, prop::option::of((impairments(), impairments()))),
            1..30,
        ),
        (is_reno, slow_start_after_idle, handshake) in any::<(bool, bool, bool)>(),
        one_way in prop_oneof![Just(0), 0..150u64],
        bandwidth in prop::option::of(1_000_000..1_000_000_000u64),
        seed in any::<u64>(),
    ) {
        let tcp = Tcp { slow_start_after_idle, ..if is_reno { reno() } else { Tcp::default() } };
        let mut flow = Flow::over(tcp, ms(one_way), bandwidth, seed);
        if handshake {
            flow.queue.begin_with_handshake();
        }
        let mut told = false;
        for (gap, bytes, change) in steps {
            change.into_iter().for_each(|(out, back)| flow.impair(out, back));
            flow.write(bytes);
            flow.wait(gap.min(one_way.saturating_sub(1)));
            prop_assert!(one_way == 0 || flow.received.last() != Some(&(flow.sent - 1)));
            flow.wait(gap);
            told |= flow.queue.take_drained();
        }
        flow.impair(HEALTHY, HEALTHY);
        flow.wait(120_000);
        told |= flow.queue.take_drained();
        prop_assert!(flow.received.is_sorted_by(|a, b| a < b));
        prop_assert!(told || flow.received.len() == flow.sent);

        flow.write(100);
        flow.wait(2000);
        prop_assert_eq!(flow.received.last(), Some(&(flow.sent - 1)));
    }
}
