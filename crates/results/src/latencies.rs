//! A sparse HDR histogram.
//!
//! A run keeps thousands of histograms and most fill a few dozen slots, where a
//! [`hdrhistogram::Histogram`] takes 200 kB. The slots here are those of such a histogram with
//! three significant digits, so converting to one loses nothing.

use hdrhistogram::Histogram;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::varint::{self, put_number, take_number};

/// Each power of two is split into 2^10 slots.
const SLOT_BITS: u32 = 10;
/// Longer times, over 52 days, are recorded as this.
const LONGEST_NS: u64 = (1 << 52) - 1;

#[inline]
pub(crate) fn slot_of(ns: u64) -> u16 {
    let ns = ns.min(LONGEST_NS);
    let shift = (ns | 1 << SLOT_BITS).ilog2() - SLOT_BITS;
    ((u64::from(shift) << SLOT_BITS) + (ns >> shift)) as u16
}

fn highest_in(slot: u16) -> u64 {
    let shift = (u32::from(slot) >> SLOT_BITS).saturating_sub(1);
    let leading = u64::from(slot) - (u64::from(shift) << SLOT_BITS);
    ((leading + 1) << shift) - 1
}

/// A distribution of times in nanoseconds, to three significant digits.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Latencies {
    /// For each filled slot in order: its distance from the one before, and its count.
    packed: Box<[u8]>,
    count: u64,
}

impl Latencies {
    /// The sum of several distributions.
    pub fn merged<'a>(parts: impl IntoIterator<Item = &'a Latencies>) -> Self {
        let mut slots: Vec<_> = parts.into_iter().flat_map(Self::slots).collect();
        slots.sort_by_key(|&(slot, _)| slot);
        Self::pack(slots)
    }

    /// How many times were recorded.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The time that a share `quantile` of `total` commands stayed within.
    ///
    /// Commands that were not recorded count as infinitely late. `None` means no samples.
    pub fn quantile_ms(&self, quantile: f64, total: u64) -> Option<f64> {
        if total == 0 {
            return None;
        }
        // The nudge keeps 0.07 * 100, which is a hair over 7, from rounding up to 8.
        let rank = ((quantile * total as f64 - 1e-6).ceil() as u64).clamp(1, total);
        let mut seen = 0;
        let found = self.slots().find(|&(_, count)| {
            seen += count;
            seen >= rank
        });
        Some(found.map_or(f64::INFINITY, |(slot, _)| highest_in(slot) as f64 / 1e6))
    }

    /// The mean of `total` commands, which is infinite unless all were recorded.
    pub fn mean_ms(&self, total: u64) -> Option<f64> {
        let middle = |slot: u16| highest_in(slot.saturating_sub(1)).midpoint(highest_in(slot));
        let sum: f64 = (self.slots().map(|(slot, n)| middle(slot) as f64 * n as f64)).sum();
        (total > 0).then(|| match self.count < total {
            true => f64::INFINITY,
            false => sum / self.count as f64 / 1e6,
        })
    }

    /// What is left once a part of these times is taken out.
    pub(crate) fn without(&self, part: &Self) -> Self {
        let mut taken = part.slots().peekable();
        Self::pack(self.slots().map(|(slot, count)| {
            let same = taken.next_if(|&(other, _)| other == slot);
            (slot, count.saturating_sub(same.map_or(0, |(_, n)| n)))
        }))
    }

    /// How many of the times are `most_ms` or less.
    pub fn count_within(&self, most_ms: f64) -> u64 {
        let is_within = |&(slot, _): &(u16, u64)| highest_in(slot) as f64 / 1e6 <= most_ms;
        self.slots().take_while(is_within).map(|(_, n)| n).sum()
    }

    /// The same samples as an ordinary HDR histogram.
    pub fn to_histogram(&self) -> Histogram<u64> {
        let longest = self.slots().last().map_or(0, |(slot, _)| highest_in(slot));
        let mut histogram = Histogram::new_with_max(longest.max(2), 3).expect("valid bounds");
        for (slot, count) in self.slots() {
            histogram.saturating_record_n(highest_in(slot), count);
        }
        histogram
    }

    /// Counts the slots, in any order, that [`slot_of`] gave.
    pub(crate) fn from_slots(slots: &mut [u16]) -> Self {
        if slots.len() < 512 {
            slots.sort_unstable();
            return Self::pack(slots.iter().map(|&slot| (slot, 1)));
        }
        let (low, high) = (slots.iter()).fold((u16::MAX, 0), |(low, high), &slot| {
            (low.min(slot), high.max(slot))
        });
        let mut counts = vec![0; usize::from(high - low) + 1];
        for &slot in slots.iter() {
            counts[usize::from(slot - low)] += 1;
        }
        Self::pack((low..=high).zip(counts))
    }

    /// Rounds up to two significant digits, which takes an eighth of the slots.
    pub(crate) fn coarsened(&self) -> Self {
        Self::pack(self.slots().map(|(slot, count)| (slot | 7, count)))
    }

    pub(crate) fn scale(&mut self, factor: u64) {
        *self = Self::pack(self.slots().map(|(slot, count)| (slot, count * factor)));
    }

    fn slots(&self) -> impl Iterator<Item = (u16, u64)> {
        let mut rest = &self.packed[..];
        let mut slot = 0;
        std::iter::from_fn(move || {
            slot += take_number(&mut rest)? as u16;
            Some((slot, take_number(&mut rest)?))
        })
    }

    /// Slots come in order, and may repeat or be empty.
    fn pack(slots: impl IntoIterator<Item = (u16, u64)>) -> Self {
        let mut slots = slots.into_iter().filter(|&(_, n)| n > 0).peekable();
        let (mut packed, mut previous, mut total) = (Vec::new(), 0, 0);
        while let Some((slot, mut count)) = slots.next() {
            while let Some((_, more)) = slots.next_if(|&(next, _)| next == slot) {
                count += more;
            }
            put_number(&mut packed, u64::from(slot - previous));
            put_number(&mut packed, count);
            previous = slot;
            total += count;
        }
        Self {
            packed: packed.into(),
            count: total,
        }
    }

    fn unpack(packed: Vec<u8>) -> Option<Self> {
        let (mut rest, mut slot, mut count) = (&packed[..], 0u64, 0u64);
        while !rest.is_empty() {
            slot = slot.checked_add(take_number(&mut rest)?)?;
            count = count.checked_add(take_number(&mut rest)?)?;
        }
        // The bound on the count leaves room to merge without overflow.
        (slot <= u64::from(slot_of(LONGEST_NS)) && count < 1 << 48).then(|| Self {
            packed: packed.into(),
            count,
        })
    }
}

/// Collects times in nanoseconds.
impl FromIterator<u64> for Latencies {
    fn from_iter<T: IntoIterator<Item = u64>>(times: T) -> Self {
        Self::from_slots(&mut times.into_iter().map(slot_of).collect::<Vec<_>>())
    }
}

impl Serialize for Latencies {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        varint::serialize(&self.packed, serializer)
    }
}

impl<'de> Deserialize<'de> for Latencies {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        varint::deserialize(deserializer, "a latency histogram", Self::unpack)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    fn times() -> impl Strategy<Value = Vec<u64>> {
        vec(
            (any::<u64>(), 20..64u32).prop_map(|(n, by)| n >> by),
            1..1500,
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn agrees_with_hdrhistogram(first in times(), second in times()) {
            let mut expected = Histogram::<u64>::new(3).unwrap();
            for &time in first.iter().chain(&second) {
                expected.record(time).unwrap();
            }
            let ours = Latencies::merged(&[first, second].map(Latencies::from_iter));
            prop_assert_eq!(ours.count(), expected.len());
            for quantile in [0.25, 0.5, 0.875, 1.0] {
                let ns = expected.value_at_quantile(quantile);
                prop_assert_eq!(ours.quantile_ms(quantile, ours.count()), Some(ns as f64 / 1e6));
                prop_assert_eq!(ours.to_histogram().value_at_quantile(quantile), ns);
            }
        }

        #[test]
        fn survives_json(times in times()) {
            let sent = Latencies::from_iter(times);
            let json = serde_json::to_string(&sent).unwrap();
            prop_assert_eq!(serde_json::from_str::<Latencies>(&json).unwrap(), sent);
        }

        #[test]
        fn any_bytes_are_refused_or_usable(bytes in vec(any::<u8>(), 0..12)) {
            if let Some(read) = Latencies::unpack(bytes) {
                prop_assert_eq!(read.to_histogram().len(), read.count());
            }
        }
    }

    #[test]
    fn nothing_offered_has_no_samples_and_nothing_answered_is_infinitely_late() {
        let empty = Latencies::default();
        assert_eq!(empty.quantile_ms(0.5, 0), None);
        assert_eq!(empty.quantile_ms(0.5, 10), Some(f64::INFINITY));
    }

    #[test]
    fn ten_minutes_are_recorded_and_merged() {
        let parts = [1_000_000, 600_000_000_000].map(|ns| Latencies::from_iter([ns]));
        let longest = Latencies::merged(&parts).quantile_ms(1.0, 2).unwrap();
        assert!((600_000.0..600_600.0).contains(&longest), "{longest}");
    }
}
