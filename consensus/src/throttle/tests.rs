use proptest::prelude::*;

use super::*;

const MEGABYTE: f64 = 1e6;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// One sender, and a link with a queue that has no bound.
struct Path {
    throttle: Throttle,
    now: Duration,
    /// In bytes a second.
    capacity: f64,
    round_trip: Duration,
    link_free: Duration,
    /// How long answers wait behind the peers' own messages.
    answer_queue: Duration,
    /// The rate of a narrower link to peer 4, and when that is free.
    narrow: Option<(f64, Duration)>,
    answers: VecDeque<Duration>,
    /// By peer, with the time at which each is back.
    reports: [VecDeque<(Duration, Message)>; 5],
    waiting: f64,
}

impl Path {
    fn new(capacity: f64) -> Self {
        Self {
            throttle: Throttle::for_peer(&Config::new(0, 5), 256),
            now: Duration::ZERO,
            capacity,
            round_trip: ms(40),
            link_free: Duration::ZERO,
            answer_queue: Duration::ZERO,
            narrow: None,
            answers: VecDeque::new(),
            reports: Default::default(),
            waiting: 0.0,
        }
    }

    /// Offers bytes at a rate. Returns the rate at which they left, and the longest queue.
    fn offer(&mut self, rate: f64, seconds: u64) -> (f64, Duration) {
        let (mut sent, mut longest) = (0.0, Duration::ZERO);
        for _ in 0..1000 * seconds {
            self.now += ms(1);
            self.waiting += rate / 1000.0;
            while self.answers.pop_front_if(|due| *due <= self.now).is_some() {}
            for (peer, reports) in self.reports.iter_mut().enumerate() {
                while let Some((_, report)) = reports.pop_front_if(|(due, _)| *due <= self.now) {
                    assert!(self.throttle.receive(self.now, peer, report).is_none());
                }
            }
            self.throttle.settle(self.now, self.answers.len());
            while self.waiting >= 1.0
                && let Some(budget) =
                    (self.throttle).allows(self.now, Budget::block(&Default::default()))
            {
                let bytes = self.waiting.floor().min(budget.bytes as f64);
                (self.waiting, sent) = (self.waiting - bytes, sent + bytes);
                self.send(bytes);
            }
            longest = longest.max(self.link_free.saturating_sub(self.now));
        }
        (sent / seconds as f64, longest)
    }

    fn send(&mut self, bytes: f64) {
        let time = |rate| Duration::from_secs_f64(bytes / rate);
        let start = self.link_free.max(self.now);
        self.link_free = start + time(self.capacity);
        let mut starts = [start; 5];
        if let Some((rate, free)) = &mut self.narrow {
            starts[4] = start.max(*free);
            *free = starts[4] + time(*rate);
        }
        let back = self.round_trip + self.answer_queue;
        self.answers.push_back(self.link_free + back);
        if let Some(Message::Stamp(stamp)) = self.throttle.note_sent(self.now, bytes as usize) {
            for (peer, start) in starts.into_iter().enumerate().skip(1) {
                // Each peer's clock is off by hours.
                let arrival = start + self.round_trip + ms(10_000_000 * peer as u64);
                let report = Message::Arrived(stamp, arrival.as_micros() as u64);
                self.reports[peer].push_back((start + back, report));
            }
        }
    }

    #[track_caller]
    fn assert_full_with_a_short_queue(&mut self, offered: f64) {
        let (rate, queue) = self.offer(offered, 20);
        assert!(
            rate > 0.97 * self.capacity && queue < ms(200),
            "{rate}, {queue:?}"
        );
    }
}

#[test]
fn an_overloaded_link_stays_full_and_its_queue_short() {
    for capacity in [0.5, 5.0, 50.0].map(|count| count * MEGABYTE) {
        for overload in [2.0, 10.0] {
            let mut path = Path::new(capacity);
            path.offer(overload * capacity, 1);
            path.assert_full_with_a_short_queue(overload * capacity);
        }
    }
}

#[test]
fn a_delay_holds_back_nothing_of_a_load_that_the_link_carries() {
    let mut path = Path::new(50.0 * MEGABYTE);
    path.offer(MEGABYTE, 1);
    for delay in [500, 0, 80, 1500] {
        path.round_trip = ms(40 + delay);
        path.offer(MEGABYTE, 2);
        assert!(path.waiting < 1.0, "{delay} ms");
    }
}

#[test]
fn a_tight_window_gives_way_to_a_longer_path() {
    for (calm_s, delay) in [(0, 70), (0, 500), (5, 70), (5, 500)] {
        let mut path = Path::new(5.0 * MEGABYTE);
        // The first stamp shows the short journey.
        path.send(STAMP_BYTES as f64);
        path.offer(10.0 * MEGABYTE, calm_s);
        (path.round_trip, path.waiting) = (ms(40 + delay), 0.0);
        path.offer(MEGABYTE, 30);
        assert!(path.waiting < 1.0, "{calm_s} s, {delay} ms");
    }
}

#[test]
fn a_loose_window_tightens_once_its_link_has_narrowed() {
    let mut path = Path::new(50.0 * MEGABYTE);
    path.offer(2.0 * MEGABYTE, 2);
    path.capacity = MEGABYTE;
    path.offer(2.0 * MEGABYTE, 25);
    path.assert_full_with_a_short_queue(2.0 * MEGABYTE);
}

#[test]
fn a_queue_in_front_of_the_answers_leaves_the_link_full() {
    let mut path = Path::new(MEGABYTE);
    path.offer(2.0 * MEGABYTE, 2);
    path.answer_queue = ms(200);
    path.assert_full_with_a_short_queue(2.0 * MEGABYTE);
}

#[test]
fn a_peer_with_a_narrow_link_is_left_behind() {
    let mut path = Path::new(MEGABYTE);
    path.narrow = Some((0.3 * MEGABYTE, Duration::ZERO));
    let (waiting_for_it, _) = path.offer(2.0 * MEGABYTE, 2);
    assert!(waiting_for_it < 0.6 * MEGABYTE, "{waiting_for_it}");
    path.offer(2.0 * MEGABYTE, 3);
    path.assert_full_with_a_short_queue(2.0 * MEGABYTE);
}

#[test]
fn a_new_leader_starts_tight_only_if_the_last_one_was_overloaded() {
    for is_held_back in [false, true] {
        let mut throttle = Throttle::for_leader(&Config::new(1, 5));
        let stamp = Stamp {
            micros: 0,
            bytes: 0,
            is_held_back,
        };
        assert!(throttle.receive(ms(0), 0, Message::Stamp(stamp)).is_some());
        throttle.take_over(ms(1000));
        assert_eq!(matches!(throttle.mode, Mode::Tight(_)), is_held_back);
    }
}

proptest! {
    #[test]
    fn false_reports_never_close_a_window_with_nothing_in_flight(
        reports in prop::collection::vec((1..5usize, [number(), number(), number()]), 0..40),
    ) {
        let mut throttle = Throttle::for_leader(&Config::new(0, 5));
        for (now, (peer, [micros, bytes, arrival])) in (0..).map(ms).zip(reports) {
            let stamp = Stamp { micros, bytes, is_held_back: false };
            throttle.receive(now, peer, Message::Arrived(stamp, arrival));
            prop_assert!(throttle.allows(now, Budget::block(&Default::default())).is_some());
        }
    }
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![0..50_000u64, Just(u64::MAX), any::<u64>()]
}
