//! The way from one node to the others: distances, caps and faults, with nothing on top.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::{Impairment, Node, Rules, Shape};

/// TCP's payload in a 1,500-byte packet.
pub(crate) const PACKET: usize = 1448;
/// Frames that overtake the host's queue go this many times slower than the cap.
const EXPRESS_SLOWDOWN: u32 = 10;
/// What a first retransmission takes beyond a round trip.
const LOSS_DETECTION: Duration = Duration::from_millis(10);
/// What a second one takes beyond a round trip: Linux's least retransmission timeout.
const RETRANSMISSION_TIMEOUT: Duration = Duration::from_millis(200);
const MOST_RETRANSMISSIONS: u32 = 8;
/// A packet that would wait longer for a cap finds the queue full.
const LONGEST_QUEUE: Duration = Duration::from_millis(200);
/// Linux hands a device at most 64 KiB at once, and about a millisecond's worth.
const LARGEST_BURST: u64 = 44;

/// What is sent waits for the link's cap and the host's, and travels for the link's delay. As with
/// netem, its arrival is fixed when it is sent, and nothing overtakes on one link.
#[derive(Clone, Debug)]
pub(crate) struct Paths {
    shape: Shape,
    /// By [`Node::slot`].
    links: Vec<Link>,
    /// When the host will have sent all that it has been given.
    host_free: Duration,
    /// The same for the frames that overtook its queue.
    express_free: Duration,
    rng: Xoshiro256PlusPlus,
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    impairment: Impairment,
    last_departure: Duration,
    last_arrival: Duration,
}

impl Paths {
    pub fn new(shape: Shape, seed: u64) -> Self {
        Self {
            shape,
            links: Vec::new(),
            host_free: Duration::ZERO,
            express_free: Duration::ZERO,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    pub fn set_rules(&mut self, rules: &Rules) {
        (self.links.iter_mut()).for_each(|link| link.impairment = Impairment::default());
        for (to, impairment) in rules.iter() {
            self.link(to).impairment = impairment;
        }
    }

    fn link(&mut self, to: Node) -> &mut Link {
        if self.links.len() <= to.slot() {
            self.links.resize(to.slot() + 1, Link::default());
        }
        &mut self.links[to.slot()]
    }

    pub fn impairment(&self, to: Node) -> Impairment {
        (self.links.get(to.slot())).map_or_else(Impairment::default, |link| link.impairment)
    }

    pub fn busy_until(&self, to: Node) -> Duration {
        (self.links.get(to.slot())).map_or(Duration::ZERO, |link| link.last_departure)
    }

    pub fn distance(&self, to: Node) -> Duration {
        self.shape.delay(to)
    }

    /// Nothing that is sent under today's rules takes less.
    pub fn least_delay(&self, to: Node) -> Duration {
        let Impairment { delay, jitter, .. } = self.impairment(to);
        (self.distance(to)).saturating_add(delay.saturating_sub(jitter))
    }

    pub fn has_host_cap(&self) -> bool {
        self.shape.bandwidth.is_some()
    }

    /// Whether the link has no distance, cap or fault.
    pub fn is_plain(&self, to: Node) -> bool {
        self.distance(to).is_zero()
            && !self.has_host_cap()
            && self.impairment(to) == Impairment::default()
    }

    /// How many packets may be carried as one. Loss and jitter are drawn for each packet.
    pub fn burst(&self, to: Node) -> u32 {
        let impairment = self.impairment(to);
        if impairment.loss > 0.0 || !impairment.jitter.is_zero() {
            return 1;
        }
        let cap = impairment.bandwidth.into_iter().chain(self.shape.bandwidth);
        let in_a_millisecond = |rate| rate / (8_000 * PACKET as u64);
        (cap.min().map_or(LARGEST_BURST, in_a_millisecond)).clamp(1, LARGEST_BURST) as u32
    }

    /// Takes back all that was sent after the last packet that arrives at `last_arrival`.
    pub fn rewind(&mut self, to: Node, last_arrival: Duration) {
        let link = self.link(to);
        (link.last_departure, link.last_arrival) = (Duration::ZERO, last_arrival);
    }

    /// A frame is never lost, but waits for a retransmission if one of its packets is.
    pub fn send_frame(&mut self, now: Duration, to: Node, bytes: usize) -> Duration {
        self.carry(now, to, bytes, self.impairment(to))
    }

    pub fn send_packet(&mut self, now: Duration, to: Node, bytes: usize) -> Option<Duration> {
        let mut impairment = self.impairment(to);
        let loss = std::mem::take(&mut impairment.loss);
        let lost = impairment.cut
            || self.busy_until(to) > now.saturating_add(LONGEST_QUEUE)
            || (loss > 0.0 && self.rng.random::<f64>() < loss);
        (!lost).then(|| self.carry(now, to, bytes, impairment))
    }

    fn carry(&mut self, now: Duration, to: Node, bytes: usize, impairment: Impairment) -> Duration {
        let mut link = *self.link(to);

        let start = now.max(link.last_departure);
        let past_link_cap = start.saturating_add(transmission(bytes, impairment.bandwidth));
        link.last_departure = past_link_cap.max(self.past_host_cap(now, start, bytes));

        let distance = self.shape.delay(to);
        let flight = distance.saturating_add(self.added_delay(&impairment));
        let stall = self.retransmissions(impairment.loss, bytes, flight.saturating_add(distance));
        let arrival = link
            .last_departure
            .saturating_add(flight)
            .saturating_add(stall);
        link.last_arrival = link.last_arrival.max(arrival);

        self.links[to.slot()] = link;
        link.last_arrival
    }

    /// When the host's cap lets a frame out, given that its link is free from `start`.
    ///
    /// Links share one queue. As under fair queueing, a single packet need not wait behind bulk
    /// data for other peers: it may overtake, and later frames pay for its bytes.
    fn past_host_cap(&mut self, now: Duration, start: Duration, bytes: usize) -> Duration {
        if !self.has_host_cap() {
            // Then TCP may work its connections off in any order of time.
            return start;
        }
        let cost = transmission(bytes, self.shape.bandwidth);
        self.host_free = self.host_free.max(now).saturating_add(cost);
        if bytes <= PACKET && start <= self.express_free.max(now) {
            let express = self.express_free.max(now) + cost * EXPRESS_SLOWDOWN;
            if express < self.host_free {
                self.express_free = express;
                return express;
            }
        }
        self.host_free
    }

    fn added_delay(&mut self, impairment: &Impairment) -> Duration {
        let Impairment { delay, jitter, .. } = *impairment;
        if jitter.is_zero() {
            return delay;
        }
        let draw = self
            .rng
            .random_range(Duration::ZERO..=jitter.saturating_mul(2));
        delay.saturating_add(draw).saturating_sub(jitter)
    }

    /// The wait until every packet of a frame has got through.
    fn retransmissions(&mut self, loss: f64, bytes: usize, round_trip: Duration) -> Duration {
        let mut stall = Duration::ZERO;
        if loss <= 0.0 {
            return stall;
        }
        let mut missing = bytes.div_ceil(PACKET).max(1);
        for attempt in 0..MOST_RETRANSMISSIONS {
            missing = (0..missing)
                .filter(|_| self.rng.random::<f64>() < loss)
                .count();
            if missing == 0 {
                break;
            }
            let wait = match attempt.checked_sub(1) {
                None => round_trip.saturating_add(LOSS_DETECTION),
                Some(doublings) => round_trip
                    .saturating_add(RETRANSMISSION_TIMEOUT)
                    .saturating_mul(1 << doublings),
            };
            stall = stall.saturating_add(wait);
        }
        stall
    }
}

fn transmission(bytes: usize, bits_per_second: Option<u64>) -> Duration {
    bits_per_second.map_or(Duration::ZERO, |rate| {
        let nanos = (bytes as u128 * 8_000_000_000).div_ceil(u128::from(rate.max(1)));
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Egress;
    use proptest::prelude::*;

    const A: Node = Node::Replica(0);
    const B: Node = Node::Replica(1);
    /// A thousand bytes take a millisecond.
    const CAP: Option<u64> = Some(8_000_000);

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Both peers are 10 ms away, and `to_a` impairs the first.
    fn egress(bandwidth: Option<u64>, to_a: Impairment) -> Egress {
        let delays = vec![ms(10); 2];
        let mut egress = Egress::new(Shape { delays, bandwidth }, 1);
        egress.set_rules(Rules::from_iter([(A, to_a)]));
        egress
    }

    /// The latencies of small frames, sent so far apart that none waits for another.
    fn latencies(mut egress: Egress) -> Vec<Duration> {
        let times = (0..2000).map(|i| ms(i * 1_000_000));
        times.map(|now| egress.send(now, A, 100) - now).collect()
    }

    #[test]
    fn a_packet_is_dropped_by_a_cut_a_loss_or_a_full_queue_and_is_never_stalled() {
        let arrivals = |bandwidth, to_a| {
            let mut egress = egress(bandwidth, to_a);
            Vec::from_iter((0..2000).filter_map(|_| egress.send_packet(ms(0), A, 1500)))
        };
        let healthy = Impairment::default();
        let (cut, loss) = (true, 0.25);
        assert_eq!(arrivals(None, healthy), [ms(10); 2000]);
        assert_eq!(arrivals(None, Impairment { cut, ..healthy }), []);
        let survivors = arrivals(None, Impairment { loss, ..healthy });
        assert!((1400..1600).contains(&survivors.len()));
        assert!(survivors.iter().all(|&time| time == ms(10)));
        assert_eq!(arrivals(CAP, healthy).last(), Some(&ms(201 + 10)));
    }

    #[test]
    fn a_delay_hits_one_link_and_healing_keeps_the_order() {
        let delay = ms(500);
        let mut egress = egress(
            None,
            Impairment {
                delay,
                ..Default::default()
            },
        );
        assert_eq!(egress.send(ms(0), A, 10), ms(510));
        assert_eq!(egress.send(ms(0), B, 10), ms(10));
        egress.set_rules(Rules::default());
        assert_eq!(egress.send(ms(1), A, 10), ms(510));
        assert_eq!(egress.send(ms(600), A, 10), ms(610));
    }

    #[test]
    fn links_share_the_hosts_cap() {
        let mut egress = egress(CAP, Impairment::default());
        assert_eq!(egress.send(ms(0), A, 100_000), ms(110));
        assert_eq!(egress.send(ms(0), B, 100_000), ms(210));
        assert_eq!(egress.busy_until(B), ms(200));
    }

    #[test]
    fn a_packet_overtakes_bulk_data_for_another_peer_and_is_paid_for() {
        let mut egress = egress(CAP, Impairment::default());
        assert_eq!(egress.send(ms(0), A, 5_000_000), ms(5010));
        assert_eq!(egress.send(ms(0), B, 1000), ms(20));
        assert_eq!(egress.send(ms(0), A, 1000), ms(5012));
    }

    #[test]
    fn small_frames_cannot_beat_the_cap() {
        let mut egress = egress(CAP, Impairment::default());
        let arrivals = (0..10_000).map(|i| egress.send(ms(i / 10), [A, B][i as usize % 2], 1000));
        let in_a_second = arrivals.filter(|&at| at <= ms(1010)).count();
        assert!((1000..=1010).contains(&in_a_second), "{in_a_second}");
    }

    #[test]
    fn a_capped_link_does_not_hold_up_the_others() {
        let mut egress = egress(
            None,
            Impairment {
                bandwidth: CAP,
                ..Default::default()
            },
        );
        assert_eq!(egress.send(ms(0), A, 100_000), ms(110));
        assert_eq!(egress.send(ms(0), A, 100_000), ms(210));
        assert_eq!(egress.send(ms(0), B, 100_000), ms(10));
    }

    #[test]
    fn jitter_spreads_evenly_around_the_delay() {
        let (delay, jitter) = (ms(100), ms(20));
        let all = latencies(egress(
            None,
            Impairment {
                delay,
                jitter,
                ..Default::default()
            },
        ));
        assert!(all.iter().all(|l| (ms(90)..=ms(130)).contains(l)));
        let lowest_quarter = all.iter().filter(|&&l| l < ms(100)).count();
        assert!((430..570).contains(&lowest_quarter), "{lowest_quarter}");
    }

    #[test]
    fn a_lost_packet_costs_a_round_trip_and_a_second_loss_a_timeout() {
        let all = latencies(egress(
            None,
            Impairment {
                loss: 0.2,
                ..Default::default()
            },
        ));
        let count = |latency| all.iter().filter(|&&l| l == ms(latency)).count();
        assert!((1530..1670).contains(&count(10)), "{}", count(10));
        assert!((260..380).contains(&count(40)), "{}", count(40));
        assert!((35..95).contains(&count(260)), "{}", count(260));
    }

    #[test]
    fn total_loss_is_a_cut() {
        let egress = egress(
            None,
            Impairment {
                loss: 1.0,
                ..Default::default()
            },
        );
        assert!(egress.is_cut(A) && !egress.is_cut(B));
    }

    proptest! {
        #[test]
        fn frames_arrive_in_order_and_never_early(
            frames in prop::collection::vec((0..50u64, 0..2usize, 0..20_000usize), 1..60),
            loss in 0.0..0.9,
            jitter in (0..300u64).prop_map(ms),
        ) {
            let mut egress = egress(CAP, Impairment { loss, jitter, ..Default::default() });
            let (mut now, mut last) = (ms(0), [ms(0); 2]);
            for (gap, to, bytes) in frames {
                now += ms(gap);
                let arrival = egress.send(now, Node::Replica(to), bytes);
                prop_assert!(arrival >= last[to]);
                prop_assert!(arrival >= now + ms(10) + transmission(bytes, CAP));
                last[to] = arrival;
            }
        }
    }
}
