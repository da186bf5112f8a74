//! The bytes of a file in memory. One buffer would need thrice its size whenever it doubled.

const BLOCK: usize = if cfg!(test) { 7 } else { 1 << 20 };

/// All but the last are full.
#[derive(Default)]
pub(crate) struct Blocks(Vec<Vec<u8>>);

impl Blocks {
    pub fn len(&self) -> usize {
        (self.0.split_last()).map_or(0, |(last, full)| full.len() * BLOCK + last.len())
    }

    /// Gives fewer bytes where the file ends.
    pub fn read(&self, mut at: usize, length: usize) -> Vec<u8> {
        let end = at.saturating_add(length).min(self.len());
        let mut found = Vec::with_capacity(end.saturating_sub(at));
        while at < end {
            let part = (end - at).min(BLOCK - at % BLOCK);
            found.extend_from_slice(&self.0[at / BLOCK][at % BLOCK..][..part]);
            at += part;
        }
        found
    }

    /// Fills a gap before `at` with zeros.
    pub fn write(&mut self, mut at: usize, mut bytes: &[u8]) {
        while let Some(missing @ 1..) = (at + bytes.len()).checked_sub(self.len()) {
            match self.0.last_mut().filter(|last| last.len() < BLOCK) {
                Some(last) => {
                    let length = BLOCK.min(last.len() + missing);
                    last.reserve_exact(length.next_power_of_two() - last.len());
                    last.resize(length, 0);
                }
                None => self.0.push(Vec::new()),
            }
        }
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK - at % BLOCK));
            self.0[at / BLOCK][at % BLOCK..][..part.len()].copy_from_slice(part);
            (at, bytes) = (at + part.len(), rest);
        }
    }

    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length / BLOCK + 1);
        if let Some(last) = self.0.get_mut(length / BLOCK) {
            last.truncate(length % BLOCK);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn they_hold_what_one_buffer_would(
            steps in vec((0..40usize, vec(any::<u8>(), 0..20), 0..80usize), 1..20),
        ) {
            let (mut blocks, mut whole) = (Blocks::default(), Vec::new());
            for (at, bytes, length) in steps {
                blocks.write(at, &bytes);
                whole.resize(whole.len().max(at + bytes.len()), 0);
                whole[at..at + bytes.len()].copy_from_slice(&bytes);
                blocks.truncate(length);
                whole.truncate(length);
                prop_assert_eq!(&blocks.read(0, usize::MAX), &whole);
                prop_assert!(blocks.read(at, 9).iter().eq(whole.iter().skip(at).take(9)));
            }
        }
    }
}
