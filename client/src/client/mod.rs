//! One client as a pure state machine: time and replies go in, and batches come out.

use std::time::Duration;

use racs_consensus::{Batch, BatchId, Malformed, Packed, Reply};
use racs_results::{ClientMeasurement, Op, Recorder};
use racs_store::Outcome;
use rand::distr::{Bernoulli, Distribution};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

use crate::Load;
use crate::arrivals::Arrivals;
use crate::commands::Encoder;
use crate::keys::Keys;
use crate::outstanding::{Open, Outstanding};
use crate::sampler::Sampler;

/// A batch is never split, so it must fit a block of the default size.
const BATCH_BYTES: usize = 120 << 10;
/// A generator that has fallen behind must still return to read its answers.
const BATCHES_PER_ADVANCE: usize = 64;

/// Offers a [`Load`] and records what becomes of it.
///
/// Call [`advance`](Self::advance) at the [`deadline`](Self::deadline). After that, and after each
/// [`receive`](Self::receive), send all that [`next_batch`](Self::next_batch) gives. Times count
/// from the start of the warm-up.
#[derive(Debug)]
pub struct Client {
    next_id: BatchId,
    arrivals: Arrivals,
    keys: Keys,
    reads: Bernoulli,
    rng: Xoshiro256PlusPlus,
    /// The value of the next command. No two commands of a run have the same bytes.
    serial: u64,
    clients: u64,
    encoder: Encoder,
    sampler: Sampler,
    recorder: Recorder,
    outstanding: Outstanding,
    batch_size: usize,
    batch_time: u64,
    /// When a batch that is not full may next be made.
    paced_until: u64,
    window_end: Duration,
    drain_end: Duration,
    first_error: Option<String>,
}

impl Client {
    /// `id` must differ from that of every client that the cluster has ever had.
    pub fn new(load: &Load, id: u64) -> Self {
        let mut seeds = Xoshiro256PlusPlus::seed_from_u64(load.seed);
        let own_seed = seeds.next_u64().wrapping_add(load.client as u64);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(own_seed);
        let schedule = Xoshiro256PlusPlus::from_rng(&mut rng);
        let window_end = load.warmup + load.duration;
        let encoder = Encoder::new(&load.workload);
        Self {
            next_id: BatchId { client: id, seq: 0 },
            arrivals: Arrivals::new(load.rate / load.clients as f64, nanos(window_end), schedule),
            keys: Keys::new(load),
            reads: Bernoulli::new(load.workload.reads).expect("the workload is valid"),
            rng,
            serial: load.client as u64,
            clients: load.clients as u64,
            batch_size: load.batch_size.min(BATCH_BYTES / encoder.stride()).max(1),
            encoder,
            sampler: Sampler::new(load),
            recorder: Recorder::new(load.warmup, load.duration),
            outstanding: Outstanding::default(),
            batch_time: nanos(load.batch_time),
            paced_until: 0,
            window_end,
            drain_end: window_end + load.drain,
            first_error: None,
        }
    }

    /// Puts as many commands as it can in the history, for runs that test and do not measure.
    pub fn sample_all(&mut self) {
        self.sampler.sample_all();
    }

    /// For a simulated store that keeps only the first `size` bytes of each value.
    #[doc(hidden)]
    pub fn expect_values_of(&mut self, size: usize) {
        self.encoder.stored_size = size;
    }

    /// Has a client that is done offer more: its share of `rate`, from `start` to `end`.
    #[doc(hidden)]
    pub fn resume(&mut self, rate: f64, start: Duration, end: Duration) {
        (self.arrivals).resume(rate / self.clients as f64, nanos(start), nanos(end));
        self.recorder.prolong(nanos(end));
        (self.window_end, self.drain_end) = (end, end + (self.drain_end - self.window_end));
    }

    /// Turns the commands that are due into batches, whether or not they can be sent.
    pub fn advance(&mut self, now: Duration) {
        let now = nanos(now);
        for _ in 0..BATCHES_PER_ADVANCE {
            match self.next_batch_time() {
                Some(planned) if planned <= now => self.make_batch(planned, now),
                _ => return,
            }
        }
    }

    /// The next batch for the current connection.
    pub fn next_batch(&mut self) -> Option<Batch> {
        self.outstanding.next_to_send()
    }

    /// Starts again from the oldest unanswered batch. Call it for each new connection.
    pub fn resend(&mut self) {
        self.outstanding.rewind();
    }

    /// Records a reply. One that comes again, or after the drain, changes nothing.
    pub fn receive(&mut self, now: Duration, reply: &Reply) -> Result<(), Malformed> {
        let Reply { id, part, results } = reply;
        Malformed::unless(
            id.client == self.next_id.client,
            "a reply to another client",
        )?;
        let Some(open) = (self.outstanding.get_mut(id.seq)).filter(|_| now <= self.drain_end)
        else {
            return Ok(());
        };
        let count = part.as_ref().map_or(open.len(), Vec::len);
        let fits = (results.is_empty() || results.len() == count)
            && part.iter().flatten().all(|&at| (at as usize) < open.len());
        Malformed::unless(fits, "a reply does not fit its batch")?;

        let now = nanos(now);
        let mut results = results.iter();
        for index in 0..count {
            let place = part.as_ref().map_or(index, |part| part[index] as usize);
            let given = results.next();
            let result = given.filter(|result| succeeded(result));
            let Some((due, ticket)) = open.answer(place) else {
                continue;
            };
            match result {
                Some(_) => self.recorder.ok(due, now),
                None => {
                    self.recorder.failed(due);
                    self.first_error.get_or_insert_with(|| error_in(given));
                }
            }
            match (ticket, result) {
                (Some(ticket), Some(result)) => {
                    let time = self.recorder.window_time(now);
                    (self.sampler).answered(ticket, time, self.encoder.read(result));
                }
                (Some(ticket), None) => self.sampler.release(ticket),
                (None, _) => {}
            }
        }
        self.outstanding.close_if_answered(id.seq);
        Ok(())
    }

    /// When to call `advance`, or else when the client will be done.
    pub fn deadline(&self) -> Duration {
        match self.next_batch_time() {
            Some(time) => Duration::from_nanos(time),
            None if self.outstanding.is_empty() => self.window_end,
            None => self.drain_end,
        }
    }

    /// Whether the window is over, and either all is answered or the drain is over too.
    pub fn is_done(&self, now: Duration) -> bool {
        self.arrivals.peek().is_none() && now >= self.deadline()
    }

    /// Why the first command that a replica failed did so.
    pub(crate) fn first_error(&self) -> Option<&str> {
        self.first_error.as_deref()
    }

    /// How many commands it has put into batches.
    pub fn commands_made(&self) -> u64 {
        self.serial / self.clients
    }

    pub fn finish(self) -> ClientMeasurement {
        ClientMeasurement {
            history: self.sampler.finish(),
            ..self.recorder.finish()
        }
    }

    /// When the pace allows a batch or one is about full, but not before a command is due.
    fn next_batch_time(&self) -> Option<u64> {
        let first = self.arrivals.peek()?;
        let full = self.arrivals.expected_after(self.batch_size);
        Some(first.max(self.paced_until.min(full)))
    }

    fn make_batch(&mut self, planned: u64, now: u64) {
        self.paced_until = now + self.batch_time;
        let expected = self.arrivals.most_likely_due(now).min(self.batch_size);
        let mut dues = Vec::with_capacity(expected);
        while dues.len() < self.batch_size
            && let Some(due) = self.arrivals.pop_due(now)
        {
            dues.push(due);
        }
        self.recorder.all_offered(&dues);
        if self.outstanding.is_full() {
            return dues.iter().for_each(|&due| self.recorder.failed(due));
        }
        (dues.iter()).for_each(|&due| self.recorder.send_lag(due, now - due.max(planned)));
        let (commands, samples) = self.make_commands(dues.len(), now);
        let batch = Batch {
            id: self.next_id,
            oldest_open: 0,
            commands,
        };
        self.next_id.seq += 1;
        self.outstanding.push(Open::new(batch, dues, samples));
    }

    fn make_commands(&mut self, count: usize, now: u64) -> (Packed, Vec<(usize, usize)>) {
        let called = self.recorder.window_time(now);
        let mut bytes = self.encoder.blanks(count);
        let mut samples = Vec::new();
        for (place, blank) in bytes.chunks_exact_mut(self.encoder.stride()).enumerate() {
            self.serial += self.clients;
            let (op, key, value) = match self.sampler.next(called, &mut self.rng) {
                Some((ticket, sample)) => {
                    samples.push((place, ticket));
                    let value = sample.value.unwrap_or(self.serial);
                    (sample.op, sample.key, value)
                }
                None => {
                    let reads = self.reads.sample(&mut self.rng);
                    let op = if reads { Op::Get } else { Op::Put };
                    (op, self.keys.pick(&mut self.rng), self.serial)
                }
            };
            self.encoder.fill(blank, op, key, value);
        }
        (Packed::uniform(self.encoder.stride(), bytes), samples)
    }
}

#[inline]
fn succeeded(result: &[u8]) -> bool {
    !matches!(Outcome::decode(result), None | Some(Outcome::Error(_)))
}

#[cold]
fn error_in(result: Option<&[u8]>) -> String {
    match result.map(|bytes| (bytes, Outcome::decode(bytes))) {
        None => "its reply has no results".into(),
        Some((_, Some(Outcome::Error(reason)))) => reason.chars().take(500).collect(),
        Some((bytes, _)) => format!("{} is not a result", first_bytes(bytes)),
    }
}

/// For a person who must find out what a server sent.
pub(crate) fn first_bytes(bytes: &[u8]) -> String {
    let shown = &bytes[..bytes.len().min(24)];
    let more = if shown.len() < bytes.len() { "..." } else { "" };
    format!("{shown:02x?}{more}")
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

#[cfg(test)]
mod tests;
