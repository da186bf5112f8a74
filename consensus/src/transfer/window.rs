//! How much may be on its way to a replica that catches up.

use std::time::Duration;

use crate::Tuning;
use crate::peak::Peak;

/// The window is this much more than the path holds, so it grows until a short queue forms.
const GAIN: f64 = 1.25;
/// A sync or a long turn delays answers too, but only now and then. So the best rate in this time
/// counts, and a queue of `SLACK` more is allowed.
const NOISE: Duration = Duration::from_millis(25);
const SLACK: Duration = Duration::from_micros(250);
const LARGEST: usize = 16 << 20;

/// Takes what other traffic leaves of a link, and queues for about a quarter of a round trip.
///
/// As in TCP Vegas, a round trip over the least one shows a queue. TCP itself slows down only once
/// the queue overflows, and by then every other message waits in it too.
pub(crate) struct Window {
    size: usize,
    least: usize,
    /// In bytes a second.
    rate: Peak,
    least_round_trip: Duration,
}

/// How things stood when something was sent.
#[derive(Clone, Copy)]
pub(crate) struct Departure {
    at: Duration,
    /// The bytes in flight, if they filled the window. Fewer say nothing about the link.
    filled_with: Option<usize>,
}

impl Window {
    pub fn new(tuning: &Tuning) -> Self {
        let least = (tuning.block_bytes / 16).clamp(512, 8 << 10);
        Self {
            size: least,
            least,
            rate: Peak::default(),
            least_round_trip: Duration::MAX,
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Where it starts. It never gets smaller.
    pub fn least(&self) -> usize {
        self.least
    }

    /// Starts again, for a new connection.
    pub fn reset(&mut self) {
        (self.size, self.least_round_trip) = (self.least, Duration::MAX);
        self.rate = Peak::default();
    }

    /// `in_flight` includes what has just been sent.
    pub fn depart(&self, now: Duration, in_flight: usize) -> Departure {
        Departure {
            at: now,
            filled_with: (in_flight >= self.size).then_some(in_flight),
        }
    }

    /// Notes that the peer has taken what was sent then.
    pub fn acknowledge(&mut self, departure: Departure, now: Duration) {
        let round_trip = (now.saturating_sub(departure.at)).max(Duration::from_nanos(1));
        // A window this small causes no queue, so a longer round trip is a longer path.
        if round_trip < self.least_round_trip || self.size <= 2 * self.least {
            self.least_round_trip = round_trip;
        }
        if let Some(in_flight) = departure.filled_with {
            (self.rate).note(in_flight as f64 / round_trip.as_secs_f64(), now, NOISE);
            let time = self.least_round_trip.mul_f64(GAIN) + SLACK;
            let size = self.rate.get() * time.as_secs_f64() + self.least as f64;
            self.size = (size as usize).min(2 * self.size).min(LARGEST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends whole windows over a link of 10 MB/s, and returns the last round trip.
    fn settle(window: &mut Window, now: &mut Duration, distance: Duration) -> Duration {
        let mut round_trip = Duration::ZERO;
        for _ in 0..50 {
            let departure = window.depart(*now, window.size());
            round_trip = distance.max(Duration::from_secs_f64(window.size() as f64 / 1e7));
            *now += round_trip;
            window.acknowledge(departure, *now);
        }
        round_trip
    }

    #[test]
    fn it_fills_the_link_with_a_short_queue_also_after_the_path_has_changed() {
        let (mut window, mut now) = (Window::new(&Tuning::default()), Duration::ZERO);
        for distance in [100, 600].map(Duration::from_millis) {
            let ratio = settle(&mut window, &mut now, distance).div_duration_f64(distance);
            assert!((1.01..1.35).contains(&ratio), "{distance:?}: {ratio}");
        }
    }
}
