//! The same traffic through the router of `local` and through netem.
//!
//! netem's draws cannot be seeded, so a tolerance on a random figure is at least five standard
//! deviations.

use std::ops::Range;
use std::time::Duration;

use racs_network::Impairment;

use crate::control::{cap, delay};
use crate::link::{Arrival, on_both};

const MS: Duration = Duration::from_millis(1);

/// The two must be within `tolerance` of each other, and both in `sane`, or two links that did
/// nothing would agree.
#[track_caller]
fn agree(what: &str, [router, netem]: [f64; 2], tolerance: f64, sane: Range<f64>) {
    println!("{what}: router {router:.2}, netem {netem:.2}");
    assert!((router - netem).abs() <= tolerance, "{what} differs");
    assert!(sane.contains(&router) && sane.contains(&netem), "{what}");
}

/// The datagrams that arrived through each, which must be in order.
struct Flows([Vec<Arrival>; 2]);

impl Flows {
    fn send(every: Duration, phases: &[(Impairment, u32)]) -> Self {
        let flows = on_both(|link| link.datagrams(every, phases));
        for flow in &flows {
            assert!(flow.is_sorted_by(|a, b| a.number < b.number));
        }
        Self(flows)
    }

    /// The earliest times of three tries, for flows that lose nothing. The guest has one CPU, and
    /// whatever else it runs can hold a packet up for milliseconds, but never hurry one.
    fn undisturbed(every: Duration, phases: &[(Impairment, u32)]) -> Self {
        let mut best = Self::send(every, phases);
        for _ in 1..3 {
            for (best, other) in best.0.iter_mut().zip(Self::send(every, phases).0) {
                assert_eq!(best.len(), other.len());
                for (best, other) in best.iter_mut().zip(other) {
                    let sent = (best.at - best.latency).min(other.at - other.latency);
                    best.at = best.at.min(other.at);
                    best.latency = best.at - sent;
                }
            }
        }
        best
    }

    fn count(&self, numbers: Range<u32>) -> [f64; 2] {
        let wanted = |arrival: &&Arrival| numbers.contains(&arrival.number);
        (self.0.each_ref()).map(|flow| flow.iter().filter(wanted).count() as f64)
    }

    fn mean(&self, numbers: Range<u32>, of: impl Fn(&Arrival) -> f64) -> [f64; 2] {
        self.0.each_ref().map(|flow| {
            let wanted = flow.iter().filter(|one| numbers.contains(&one.number));
            let values = Vec::from_iter(wanted.map(&of));
            values.iter().sum::<f64>() / values.len() as f64
        })
    }

    fn latency(&self, numbers: Range<u32>) -> [f64; 2] {
        self.mean(numbers, |arrival| arrival.latency)
    }

    /// All `count` must arrive through both, at times no further apart than a millisecond.
    #[track_caller]
    fn assert_same_times(&self, count: u32) {
        assert_eq!(self.count(0..count), [f64::from(count); 2]);
        let pairs = self.0[0].iter().zip(&self.0[1]);
        let gaps = pairs.map(|(router, netem)| (router.at - netem.at).abs());
        let widest = gaps.fold(0.0, f64::max);
        println!("arrivals differ by at most {widest:.2} ms");
        assert!(widest < 1.0);
    }
}

fn jitter(delay_ms: u64, jitter_ms: u32) -> Impairment {
    Impairment {
        jitter: MS * jitter_ms,
        ..delay(delay_ms)
    }
}

#[test]
fn a_delay_holds_each_packet_equally_long() {
    let flows = Flows::undisturbed(MS * 5, &[(delay(500), 100)]);
    flows.assert_same_times(100);
    agree("latency", flows.latency(0..100), 0.5, 500.0..501.0);
}

#[test]
fn after_a_lifted_delay_packets_wait_for_those_under_way() {
    let flows = Flows::undisturbed(MS * 10, &[(delay(500), 20), (delay(0), 80)]);
    flows.assert_same_times(100);
    agree("the next packet", flows.latency(20..21), 1.0, 459.0..462.0);
    agree("later ones", flows.latency(70..100), 0.5, 0.0..1.0);
}

#[test]
fn jitter_on_a_sparse_flow_is_uniform_and_a_negative_draw_is_no_delay() {
    // In phases, since an agent gives up after a long silence.
    let flows = Flows::send(MS * 120, &[(jitter(10, 100), 200); 5]);
    assert_eq!(flows.count(0..1000), [1000.0; 2]);
    agree("latency", flows.latency(0..1000), 8.0, 24.0..37.0);
    let share = |ms: Range<f64>| flows.mean(0..1000, |one| ms.contains(&one.latency).into());
    agree("share not delayed", share(0.0..1.0), 0.12, 0.37..0.54);
    agree("share over 60 ms", share(60.0..111.0), 0.1, 0.18..0.32);
}

#[test]
fn jitter_on_a_busy_flow_waits_near_its_maximum() {
    for (delay, jitter_ms, sane) in [(10, 100, 89.0..97.0), (100, 20, 111.0..115.0)] {
        let flows = Flows::send(MS, &[(jitter(delay, jitter_ms), 3000)]);
        assert_eq!(flows.count(0..3000), [3000.0; 2]);
        agree("latency", flows.latency(200..3000), 5.0, sane);
    }
}

#[test]
fn loss_drops_the_same_share_and_delays_nothing() {
    let loss = 0.2;
    let flows = Flows::send(MS, &[(Impairment { loss, ..delay(0) }, 3000)]);
    agree("arrived", flows.count(0..3000), 160.0, 2280.0..2520.0);
    agree("latency", flows.latency(0..3000), 0.5, 0.0..1.0);
}

#[test]
fn a_cap_queues_200_ms_drops_the_rest_and_ends_at_its_heal() {
    for delay_ms in [0, 100] {
        // Twice what the cap carries, for two seconds.
        let phases = [(cap(2_000_000, delay_ms), 1000), (delay(delay_ms), 250)];
        let flows = Flows::send(MS * 2, &phases);
        let waited = |numbers| flows.latency(numbers).map(|ms| ms - delay_ms as f64);
        agree("carried a second", flows.count(300..800), 6.0, 244.0..253.0);
        agree("wait when full", waited(300..800), 8.0, 195.0..206.0);
        assert_eq!(flows.count(1000..1250), [250.0; 2]);
        // The router's queue drains at the old rate, and tbf lets its own go at once.
        let [router, netem] = waited(1000..1001);
        println!("wait at the heal: router {router:.2}, netem {netem:.2}");
        assert!(router < 200.0 && netem < 20.0);
        agree("wait 200 ms later", waited(1100..1250), 0.5, 0.0..1.0);
    }
}

#[test]
fn tcp_takes_as_long_under_a_cap() {
    let times = on_both(|link| link.transfer(3_000_000, &[(0, cap(8_000_000, 20))]));
    agree("3 MB", times, 160.0, 3100.0..3500.0);
}

#[test]
fn tcp_takes_as_long_across_a_lifted_cap() {
    let phases = [(0, cap(1_000_000, 20)), (2000, delay(20))];
    let times = on_both(|link| link.transfer(3_000_000, &phases));
    agree("3 MB", times, 400.0, 2000.0..4500.0);
}

#[test]
fn tcp_takes_as_long_under_loss() {
    let loss = 0.02;
    let times = on_both(|link| link.transfer(10_000_000, &[(0, Impairment { loss, ..delay(10) })]));
    agree("10 MB", times, 3000.0, 5000.0..14000.0);
}
