//! A bounded set of the hashes of keys on which replicas' commands have met.

const GROUPS: usize = 256;
/// With one place in a group, two hot keys that share it would push each other out for ever.
const PLACES: usize = 4;

pub struct Contended(Box<[[u64; PLACES]; GROUPS]>);

impl Default for Contended {
    fn default() -> Self {
        Self(Box::new([[0; PLACES]; GROUPS]))
    }
}

impl Contended {
    #[inline]
    pub fn contains(&self, key: u64) -> bool {
        self.0[key as usize % GROUPS].contains(&key)
    }

    /// Adds a key, in place of the oldest of its group.
    pub fn insert(&mut self, key: u64) {
        let group = &mut self.0[key as usize % GROUPS];
        if !group.contains(&key) {
            group.rotate_right(1);
            group[0] = key;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hot_keys_of_one_group_stay_until_it_is_full() {
        let mut contended = Contended::default();
        let keys = [1, 2, 3, 4, 5].map(|n| (n << 32) + 7);
        for key in keys[..PLACES].repeat(3) {
            contended.insert(key);
        }
        assert!(keys[..PLACES].iter().all(|key| contended.contains(*key)));

        contended.insert(keys[PLACES]);
        let kept = keys.map(|key| contended.contains(key));
        assert_eq!(kept, [false, true, true, true, true]);
    }
}
