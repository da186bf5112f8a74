//! The sending end of transfers to one peer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::window::{Departure, Window};
use super::{Chunk, MAX_TRIES, Message, RETRY, Topic};
use crate::state_file::Reference;
use crate::{Backoff, StateFiles, Tuning};

const LARGEST_CHUNK: usize = 128 << 10;
/// A peer that has fetched nothing for this long has caught up.
const CAUGHT_UP: Duration = Duration::from_secs(5);

pub(super) struct Upload {
    /// At most one for each topic. Only the first is on its way.
    parcels: VecDeque<Parcel>,
    /// How much of the first has been sent, and how much the peer has taken.
    sent: usize,
    taken: usize,
    /// Each chunk by its end.
    in_flight: VecDeque<(usize, Departure)>,
    window: Window,
    /// Counts the times that it went back, so that one loss makes it go back once.
    attempt: u32,
    /// Runs while the peer takes nothing.
    silence: Backoff,
    probes: u32,
    /// Until then answers go under the window, as snapshots always do.
    paced_until: Duration,
}

#[derive(Clone)]
pub(super) struct Parcel {
    topic: Topic,
    checksum: u64,
    /// A state file that goes first, and the encoded reference that keeps it there.
    file: Option<(Arc<dyn StateFiles>, Reference, Bytes)>,
    bytes: Bytes,
}

impl Parcel {
    pub fn new(topic: Topic, bytes: Bytes) -> Self {
        Self {
            topic,
            checksum: xxh3_64(&bytes),
            file: None,
            bytes,
        }
    }

    /// Adds the file that `state` names, if it names one.
    pub fn with_file(mut self, files: Option<Arc<dyn StateFiles>>, state: Bytes) -> Self {
        let named = files.zip(Reference::of(&state));
        self.file = named.map(|(files, reference)| (files, reference, state));
        self
    }

    fn filed(&self) -> usize {
        self.file.as_ref().map_or(0, |(_, file, _)| file.size)
    }

    pub fn size(&self) -> usize {
        self.filed() + self.bytes.len()
    }

    /// `None` if the file cannot be read.
    fn read(&self, start: usize, end: usize) -> Option<Bytes> {
        let filed = self.filed();
        let rest = (self.bytes).slice(start.saturating_sub(filed)..end.saturating_sub(filed));
        let Some((files, reference, _)) = self.file.as_ref().filter(|_| start < filed) else {
            return Some(rest);
        };
        let first = files.read(reference.file, start as u64, end.min(filed) - start)?;
        Some(match rest.is_empty() {
            true => first,
            false => [first, rest].concat().into(),
        })
    }
}

impl Upload {
    pub fn new(tuning: &Tuning) -> Self {
        Self {
            parcels: VecDeque::new(),
            sent: 0,
            taken: 0,
            in_flight: VecDeque::new(),
            window: Window::new(tuning),
            attempt: 0,
            silence: Backoff::starting_at(RETRY),
            probes: 0,
            paced_until: Duration::ZERO,
        }
    }

    pub fn carries(&self, topic: Topic) -> bool {
        self.parcels.iter().any(|parcel| parcel.topic == topic)
    }

    /// Whether so many bytes would hold nothing up.
    pub fn is_small(&self, bytes: usize) -> bool {
        bytes <= self.window.least()
    }

    pub fn push(&mut self, parcel: Parcel) {
        self.parcels.push_back(parcel);
    }

    fn first_size(&self, checksum: u64) -> Option<usize> {
        let first = self.parcels.front().filter(|p| p.checksum == checksum);
        first.map(Parcel::size)
    }

    pub fn on_taken(&mut self, now: Duration, checksum: u64, offset: usize) {
        let Some(size) = self.first_size(checksum) else {
            return;
        };
        while let Some((end, departure)) = self.in_flight.pop_front_if(|(end, _)| *end <= offset) {
            self.window.acknowledge(departure, now);
            self.taken = end;
            self.hear();
        }
        if self.taken == size {
            self.drop_first(checksum);
        }
    }

    pub fn on_missing(&mut self, checksum: u64, offset: usize, attempt: u32) {
        if self.first_size(checksum).is_some() && attempt == self.attempt && offset < self.sent {
            self.go_to(offset);
            self.window.reset();
        }
    }

    pub fn drop_first(&mut self, checksum: u64) {
        if self.first_size(checksum).is_some() {
            self.parcels.pop_front();
            self.go_to(0);
        }
    }

    fn go_to(&mut self, offset: usize) {
        (self.sent, self.taken) = (offset, offset);
        self.in_flight.clear();
        self.attempt = self.attempt.wrapping_add(1);
        self.hear();
    }

    fn hear(&mut self) {
        self.silence.stop();
        self.probes = 0;
    }

    pub fn pace(&mut self, now: Duration) {
        self.paced_until = now + CAUGHT_UP;
    }

    pub fn link_up(&mut self) -> Option<Message> {
        self.window.reset();
        self.probe()
    }

    /// Links keep order, so what was sent before a probe and has not arrived with it is lost. No
    /// timer could tell that from a slow link, which resending would make slower.
    fn probe(&self) -> Option<Message> {
        let parcel = self.parcels.front().filter(|_| self.sent > 0)?;
        Some(Message::Probe {
            checksum: parcel.checksum,
            sent: self.sent,
            attempt: self.attempt,
        })
    }

    /// The next message that is due.
    pub fn next(&mut self, now: Duration) -> Option<Message> {
        if self.silence.fire(now) {
            self.probes += 1;
            if self.probes <= MAX_TRIES {
                return self.probe();
            }
            // Nothing piles up for a dead peer.
            self.parcels.clear();
            self.go_to(0);
        }
        let parcel = self.parcels.front()?;
        self.silence.run_while(true, now);
        let is_paced = parcel.topic == Topic::Snapshot || now < self.paced_until;
        if is_paced {
            self.paced_until = now + CAUGHT_UP;
        }
        let (size, offset, window) = (parcel.size(), self.sent, self.window.size());
        if offset == size || offset - self.taken >= window {
            return None;
        }
        let length = (window / 8).clamp(self.window.least() / 2, LARGEST_CHUNK);
        self.sent = match !is_paced || self.is_small(size) {
            true => size,
            false => size.min(offset + length),
        };
        let departure = self.window.depart(now, self.sent - self.taken);
        self.in_flight.push_back((self.sent, departure));
        let chunk = Chunk {
            checksum: parcel.checksum,
            size,
            offset,
            filed: parcel.filed(),
            bytes: parcel.read(offset, self.sent)?,
        };
        Some(match parcel.topic {
            Topic::Snapshot => Message::Chunk(chunk),
            Topic::Log | Topic::Bundles(_) => Message::AnswerChunk(chunk),
        })
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.silence.deadline()
    }
}
