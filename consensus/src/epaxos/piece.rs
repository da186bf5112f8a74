//! A client's batch, or some of its commands. Commands on one key always stay together.

use std::iter::once;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Batch, MAX_BATCH_BYTES, Packed};

#[derive(Clone, Serialize, Deserialize)]
pub struct Piece {
    /// With this piece's commands alone.
    pub batch: Batch,
    share: Share,
}

/// Both halves of a split batch list the places of the contended commands, which are mostly few.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Share {
    Whole,
    Only { places: Vec<u32>, total: usize },
    AllBut(Vec<u32>),
}

impl Piece {
    /// Splits a batch into the commands that `contended` refuses and those that it picks.
    pub fn split(batch: Batch, contended: impl Fn(&[u8]) -> bool) -> [Option<Self>; 2] {
        let picked = (0..).zip(batch.commands.iter());
        let picked = picked.filter(|(_, command)| contended(command));
        let places: Vec<u32> = picked.map(|(place, _)| place).collect();
        let total = batch.commands.len();
        let share = Share::Whole;
        if places.is_empty() {
            return [Some(Self { batch, share }), None];
        } else if places.len() == total {
            return [None, Some(Self { batch, share })];
        }
        let calm = Self {
            batch: select(&batch, gaps(&places, total)),
            share: Share::AllBut(places.clone()),
        };
        let batch = select(&batch, places.iter().map(|at| *at..at + 1));
        let share = Share::Only { places, total };
        [Some(calm), Some(Self { batch, share })]
    }

    pub fn size(&self) -> usize {
        self.batch.size() + size_of_val(self.listed())
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.share, Share::Whole)
    }

    /// How many commands the client's batch has.
    pub fn total(&self) -> usize {
        match &self.share {
            Share::Only { total, .. } => *total,
            _ => self.batch.commands.len() + self.listed().len(),
        }
    }

    /// The place in the client's batch of each of its commands.
    pub fn places(&self) -> Vec<u32> {
        if let Share::Only { places, .. } = &self.share {
            return places.clone();
        }
        let mut places = Vec::with_capacity(self.batch.commands.len());
        gaps(self.listed(), self.total()).for_each(|gap| places.extend(gap));
        places
    }

    /// Whether `split` could have made it.
    pub fn is_sound(&self) -> bool {
        let counted = match &self.share {
            Share::Only { places, .. } => places.len() == self.batch.commands.len(),
            _ => true,
        };
        let (listed, total) = (self.listed(), self.total());
        let inside = listed.last().is_none_or(|last| (*last as usize) < total);
        counted && inside && total <= MAX_BATCH_BYTES && listed.is_sorted_by(|a, b| a < b)
    }

    fn listed(&self) -> &[u32] {
        match &self.share {
            Share::Whole => &[],
            Share::Only { places, .. } | Share::AllBut(places) => places,
        }
    }
}

/// The stretches of `0..total` between these places.
fn gaps(places: &[u32], total: usize) -> impl Iterator<Item = Range<u32>> {
    let starts = once(0).chain(places.iter().map(|at| at + 1));
    let ends = places.iter().copied().chain([total as u32]);
    starts.zip(ends).map(|(start, end)| start..end)
}

/// The batch with only the commands in these rising stretches, packed as tightly as before.
pub fn select(batch: &Batch, wanted: impl Iterator<Item = Range<u32>>) -> Batch {
    let all = &batch.commands;
    let wanted = wanted.map(|stretch| stretch.start as usize..stretch.end as usize);
    let commands = match all.stride() {
        Some(stride) => {
            let bytes = wanted.map(|at| &all.bytes()[at.start * stride..at.end * stride]);
            Packed::uniform(stride, Vec::from_iter(bytes).concat())
        }
        None => {
            let all = Vec::from_iter(all.iter());
            wanted.flat_map(|stretch| &all[stretch]).collect()
        }
    };
    Batch { commands, ..*batch }
}

impl std::fmt::Debug for Piece {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.share {
            Share::Whole => self.batch.fmt(f),
            Share::Only { places, .. } => write!(f, "{:?} at {places:?}", self.batch),
            Share::AllBut(places) => write!(f, "{:?} but {places:?}", self.batch),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::BatchId;

    proptest! {
        #[test]
        fn the_halves_hold_every_command_at_its_place(bytes in vec(0u8..4, 1..40), uniform: bool) {
            let commands = match uniform {
                true => Packed::uniform(1, bytes.clone()),
                false => bytes.chunks(1).collect(),
            };
            let batch = Batch { id: BatchId { client: 0, seq: 0 }, oldest_open: 0, commands };
            let mut joined = vec![None; bytes.len()];
            for (half, piece) in Piece::split(batch, |command| command == [0]).iter().enumerate() {
                let Some(piece) = piece else { continue };
                prop_assert!(piece.is_sound() && piece.total() == bytes.len());
                for (place, command) in piece.places().into_iter().zip(piece.batch.commands.iter()) {
                    prop_assert_eq!(half == 1, command == [0]);
                    prop_assert_eq!(joined[place as usize].replace(command[0]), None);
                }
            }
            prop_assert_eq!(joined.into_iter().collect::<Option<Vec<_>>>(), Some(bytes));
        }
    }
}
