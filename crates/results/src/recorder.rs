//! Turns a client's commands into a [`ClientMeasurement`], in a few nanoseconds each.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::latencies::slot_of;
use crate::service::ServiceRecorder;
use crate::{BUCKET_NS, Bucket, ClientLog, ClientMeasurement, Kinds, Latencies};

const BUCKETS_PER_SECOND: i64 = 1_000_000_000 / BUCKET_NS;
/// Answers come nearly in the order of issue, so few buckets take them at once.
const OPEN_BUCKETS: usize = 4;
const LOOSE_SAMPLES: usize = 1 << 15;
/// A server may put something new into each of its errors.
const MOST_REASONS: usize = 64;
const LONGEST_REASON: usize = 200;

/// Records one client's run.
///
/// Times are nanoseconds since the start of the warm-up. Call [`offered`](Self::offered) once for
/// each command, then at most one of [`ok`](Self::ok) and [`failed`](Self::failed). A command
/// with neither is unfinished.
#[derive(Debug)]
pub struct Recorder {
    warmup: i64,
    duration: i64,
    first_bucket: i64,
    measurement: ClientMeasurement,
    /// Samples that are not yet counted into their buckets, the newest bucket first.
    open: VecDeque<(i64, Vec<u16>)>,
    loose_lags: Vec<u16>,
    loose_writes: Vec<u16>,
    kinds: Kinds,
    service: ServiceRecorder,
    write_service: ServiceRecorder,
    errors: BTreeMap<String, u64>,
}

impl Recorder {
    pub fn new(warmup: Duration, duration: Duration) -> Self {
        let warmup = warmup.as_nanos() as i64;
        Self {
            warmup,
            duration: duration.as_nanos() as i64,
            first_bucket: (-warmup).div_euclid(BUCKET_NS),
            measurement: ClientMeasurement::default(),
            open: VecDeque::new(),
            loose_lags: Vec::new(),
            loose_writes: Vec::new(),
            kinds: Kinds::default(),
            service: ServiceRecorder::new(-warmup),
            write_service: ServiceRecorder::new(-warmup),
            errors: BTreeMap::new(),
        }
    }

    /// Moves the end of the window to this later time.
    #[doc(hidden)]
    pub fn prolong(&mut self, end: u64) {
        self.duration = self.window_time(end);
    }

    /// Converts a time to one counted from the start of the window, as a history needs.
    #[inline]
    pub fn window_time(&self, time: u64) -> i64 {
        time as i64 - self.warmup
    }

    /// A command became due.
    #[inline]
    pub fn offered(&mut self, due: u64) {
        self.all_offered(&[due]);
    }

    /// Like [`offered`](Self::offered) for each of these rising times, but faster.
    #[inline]
    pub fn all_offered(&mut self, mut dues: &[u64]) {
        while let Some(&first) = dues.first() {
            let first = self.window_time(first);
            let index = first.div_euclid(BUCKET_NS);
            let bucket_end = (index + 1) * BUCKET_NS;
            let end = if self.in_window(first) {
                bucket_end.min(self.duration)
            } else {
                bucket_end
            };
            let count = dues.partition_point(|due| self.window_time(*due) < end);
            dues = &dues[count..];

            self.bucket(index).offered += count as u64;
            self.measurement.offered += count as u64 * u64::from(self.in_window(first));
            self.service.offered(first);
        }
    }

    /// A command that was offered is a write. Of those that are sent together, one is enough.
    #[inline]
    pub fn write_offered(&mut self, due: u64) {
        self.write_service.offered(self.window_time(due));
    }

    /// A command that was answered is a write. Of those that come together, the newest is enough.
    #[inline]
    pub fn write_ok(&mut self, due: u64, now: u64) {
        (self.write_service).ok(self.window_time(due), self.window_time(now));
    }

    /// The generator got to a command `lag` nanoseconds later than it meant to.
    #[inline]
    pub fn send_lag(&mut self, due: u64, lag: u64) {
        if self.in_window(self.window_time(due)) {
            self.loose_lags.push(slot_of(lag));
            if self.loose_lags.len() == LOOSE_SAMPLES {
                self.count_lags();
            }
        }
    }

    /// A command that was offered has been made, and is a write or a read.
    #[inline]
    pub fn made(&mut self, due: u64, writes: bool) {
        let counts = self.in_window(self.window_time(due));
        self.kinds.writes += u64::from(counts & writes);
        self.kinds.reads += u64::from(counts & !writes);
    }

    /// A command was answered.
    #[inline]
    pub fn ok(&mut self, due: u64, now: u64) {
        self.ok_as(due, now, false);
    }

    /// Like [`ok`](Self::ok), for a command whose kind was given to [`made`](Self::made).
    #[inline]
    pub fn ok_as(&mut self, due: u64, now: u64, writes: bool) {
        let slot = slot_of(now.saturating_sub(due));
        // No branch on the kind, which could not be predicted.
        let kept =
            self.loose_writes.len() + usize::from(writes & self.in_window(self.window_time(due)));
        self.loose_writes.push(slot);
        self.loose_writes.truncate(kept);
        if kept == LOOSE_SAMPLES {
            self.count_writes();
        }
        let index = self.window_time(due).div_euclid(BUCKET_NS);
        match self.open.iter_mut().find(|(open, _)| *open == index) {
            Some((_, samples)) if samples.len() < LOOSE_SAMPLES => samples.push(slot),
            _ => self.open_bucket(index, slot),
        }

        let now = self.window_time(now);
        self.bucket(now.div_euclid(BUCKET_NS)).answered += 1;
        self.measurement.answered_in_window += u64::from(self.in_window(now));
        self.service.ok(self.window_time(due), now);
    }

    /// A command was shed, or answered with an error.
    #[inline]
    pub fn failed(&mut self, due: u64) {
        self.measurement.failed += u64::from(self.in_window(self.window_time(due)));
    }

    /// Like [`failed`](Self::failed) for each of these rising times, and counts the reason.
    pub fn all_failed(&mut self, dues: &[u64], reason: &str) {
        let before = |time| dues.partition_point(|&due| self.window_time(due) < time);
        let count = (before(self.duration) - before(0)) as u64;
        self.measurement.failed += count;
        let reason = &reason[..reason.floor_char_boundary(LONGEST_REASON)];
        if let Some(known) = self.errors.get_mut(reason) {
            *known += count;
        } else if count > 0 {
            let has_room = self.errors.len() < MOST_REASONS;
            let reason = if has_room { reason } else { "other errors" };
            *self.errors.entry(reason.into()).or_default() += count;
        }
    }

    /// Ends the run. The caller adds the history.
    pub fn finish(self) -> ClientMeasurement {
        self.finish_with_log().0
    }

    /// Like [`finish`](Self::finish), with the errors and the gaps in service.
    pub fn finish_with_log(mut self) -> (ClientMeasurement, ClientLog) {
        while let Some((index, mut samples)) = self.open.pop_back() {
            self.count_samples(index, &mut samples);
        }
        self.count_lags();
        self.count_writes();
        let log = ClientLog {
            kinds: Some(self.kinds),
            errors: self.errors,
            service: self.service.finish(),
            write_service: Some(self.write_service.finish()),
            ..ClientLog::default()
        };
        self.measurement.silences = log.service.gaps.iter().map(|&gap| gap.into()).collect();
        (self.measurement, log)
    }

    #[inline]
    fn in_window(&self, time: i64) -> bool {
        (0..self.duration).contains(&time)
    }

    #[inline]
    fn bucket(&mut self, index: i64) -> &mut Bucket {
        let buckets = &mut self.measurement.buckets;
        let position = (index - self.first_bucket) as usize;
        while buckets.len() <= position {
            buckets.push(Bucket {
                index: self.first_bucket + buckets.len() as i64,
                ..Bucket::default()
            });
        }
        &mut buckets[position]
    }

    #[cold]
    fn open_bucket(&mut self, index: i64, first_sample: u16) {
        let full = self.open.iter().position(|(open, _)| *open == index);
        let (closed, mut samples) =
            (self.open.remove(full.unwrap_or(OPEN_BUCKETS - 1))).unwrap_or((index, Vec::new()));
        self.count_samples(closed, &mut samples);
        samples.push(first_sample);
        self.open.push_front((index, samples));
    }

    fn count_samples(&mut self, index: i64, samples: &mut Vec<u16>) {
        let counted = Latencies::from_slots(samples);
        samples.clear();
        let bucket = self.bucket(index);
        bucket.latencies = Latencies::merged([&bucket.latencies, &counted.coarsened()]);
        if self.in_window(index * BUCKET_NS) {
            let seconds = &mut self.measurement.seconds;
            let second = (index / BUCKETS_PER_SECOND) as usize;
            seconds.resize(seconds.len().max(second + 1), Latencies::default());
            seconds[second] = Latencies::merged([&seconds[second], &counted]);
        }
    }

    #[cold]
    fn count_writes(&mut self) {
        let counted = Latencies::from_slots(&mut self.loose_writes);
        self.loose_writes.clear();
        self.kinds.write_latencies = Latencies::merged([&self.kinds.write_latencies, &counted]);
    }

    #[cold]
    fn count_lags(&mut self) {
        let counted = Latencies::from_slots(&mut self.loose_lags);
        self.loose_lags.clear();
        self.measurement.send_lag = Latencies::merged([&self.measurement.send_lag, &counted]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    #[test]
    fn commands_count_by_when_they_were_due_and_answers_by_when_they_came() {
        let mut recorder = Recorder::new(Duration::from_millis(150), Duration::from_secs(1));
        for due in [100, 200, 300, 400, 1100] {
            recorder.offered(due * MS);
        }
        recorder.ok(100 * MS, 160 * MS);
        recorder.ok(200 * MS, 210 * MS);
        recorder.failed(300 * MS);
        recorder.ok(1100 * MS, 1200 * MS);
        let seen = recorder.finish();

        assert_eq!((seen.offered, seen.failed), (4, 1));
        assert_eq!((seen.latencies().count(), seen.answered_in_window), (2, 2));
        let first: Vec<_> = (seen.buckets.iter().take(3))
            .map(|b| (b.index, b.offered, b.answered, b.latencies.count()))
            .collect();
        assert_eq!(first, [(-2, 0, 0, 0), (-1, 1, 0, 1), (0, 1, 2, 1)]);
        let silence = seen.silences[0];
        assert_eq!(
            (silence.from_ns, silence.until_ns),
            (60 * MS as i64, 1050 * MS as i64)
        );
    }

    #[test]
    fn commands_count_the_same_together_and_one_by_one() {
        let dues = Vec::from_iter((0..500).map(|i| i * 3 * MS));
        let new = || Recorder::new(Duration::from_millis(150), Duration::from_millis(1020));
        let (mut together, mut apart) = (new(), new());
        together.all_offered(&dues);
        dues.iter().for_each(|&due| apart.offered(due));
        let together = together.finish();
        assert_eq!(together.offered, 340);
        assert_eq!(together, apart.finish());
    }

    #[test]
    fn answers_in_any_order_and_number_are_all_kept() {
        let mut recorder = Recorder::new(Duration::ZERO, Duration::from_secs(2));
        let scattered = (0..5_000).map(|i| i * 997 % 2000 * MS);
        let dues: Vec<u64> = scattered.chain((0..70_000).map(|i| i * 1000)).collect();
        dues.iter().for_each(|&due| recorder.offered(due));
        dues.iter().for_each(|&due| recorder.ok(due, 3000 * MS));
        let seen = recorder.finish();

        let expected: Latencies = dues.iter().map(|due| 3000 * MS - due).collect();
        assert_eq!(seen.latencies(), expected);
        assert!((seen.buckets.iter()).all(|bucket| bucket.latencies.count() == bucket.offered));
    }

    #[test]
    fn a_second_of_widely_spread_latencies_takes_little_room() {
        let mut recorder = Recorder::new(Duration::ZERO, Duration::from_secs(1));
        for i in 0..200_000 {
            recorder.offered(i * 5000);
            recorder.ok(i * 5000, i * 5000 + MS / 2 + i * 7919 % (4 * MS));
        }
        let bytes = serde_json::to_string(&recorder.finish()).unwrap().len();
        assert!(bytes < 25_000, "{bytes} bytes");
    }
}
