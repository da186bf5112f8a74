//! Overlaps the cache misses of many look-ups in a large map.

use std::hash::BuildHasher;

use hashbrown::HashMap;
use prefetch_index::prefetch_index;

/// How many entries to fetch before the first is used.
pub(crate) const GROUP: usize = 64;

/// Starts to fetch a key's entry. No branch depends on the entry, so this does not wait for it.
#[inline(always)]
pub(crate) fn prefetch<V>(map: &HashMap<u64, V, impl BuildHasher>, key: u64) {
    let hash = map.hasher().hash_one(key);
    if let Some((_, value)) = map.raw_entry().from_hash(hash, |_| true) {
        prefetch_index(std::slice::from_ref(value), 0);
    }
}
