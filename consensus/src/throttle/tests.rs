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
    answers: VecDeque<Duration>,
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
            answers: VecDeque::new(),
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
            self.throttle.settle(self.now, self.answers.len());
            while self.waiting >= 1.0
                && let Some(budget) =
                    (self.throttle).allows(self.now, Budget::block(&Default::default()))
            {
                let bytes = self.waiting.floor().min(budget.bytes as f64);
                (self.waiting, sent) = (self.waiting - bytes, sent + bytes);
                self.link_free =
                    self.link_free.max(self.now) + Duration::from_secs_f64(bytes / self.capacity);
                self.answers.push_back(self.link_free + self.round_trip);
                self.throttle.note_sent(self.now, bytes as usize);
            }
            longest = longest.max(self.link_free.saturating_sub(self.now));
        }
        (sent / seconds as f64, longest)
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
            Path::new(capacity).assert_full_with_a_short_queue(overload * capacity);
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
        // One answer shows the short round trip, with no load to speak of.
        path.throttle.note_sent(Duration::ZERO, 0);
        path.throttle.settle(path.round_trip, 0);
        path.now = path.round_trip;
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
