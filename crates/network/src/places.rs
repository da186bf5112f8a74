//! A user's own places. A [`Region`](crate::Region) is `Copy` and has a `'static` name, so each
//! distinct table is kept for the life of the process.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

/// The memory that all tables together may take.
const MAX_BYTES: usize = 64 << 20;

/// Names, and the round trip from each to each.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Table {
    pub names: Vec<String>,
    /// Row by row.
    pub round_trips: Vec<Duration>,
}

struct Kept {
    /// Every place, as its table and its row there.
    places: Vec<(&'static Table, usize)>,
    /// Where each table starts in `places`.
    starts: BTreeMap<&'static Table, usize>,
    bytes: usize,
}

static KEPT: Mutex<Kept> = Mutex::new(Kept {
    places: Vec::new(),
    starts: BTreeMap::new(),
    bytes: 0,
});

/// The memory for tables of round trips is used up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the distinct tables of round trips take over {} MiB", MAX_BYTES >> 20)]
#[non_exhaustive]
pub struct TooManyTables;

/// Gives the number of the table's first place. The others follow it.
pub(crate) fn keep(table: Table) -> Result<usize, TooManyTables> {
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(&start) = kept.starts.get(&table) {
        return Ok(start);
    }
    let names = table
        .names
        .iter()
        .map(|name| size_of_val(name) + name.len());
    let bytes = kept.bytes + names.sum::<usize>() + size_of_val(&table.round_trips[..]);
    if bytes > MAX_BYTES {
        return Err(TooManyTables);
    }
    let (table, start): (&Table, _) = (Box::leak(Box::new(table)), kept.places.len());
    (kept.places).extend((0..table.names.len()).map(|row| (table, row)));
    kept.starts.insert(table, start);
    kept.bytes = bytes;
    Ok(start)
}

/// The table and the row of a place that was kept.
pub(crate) fn find(place: usize) -> (&'static Table, usize) {
    KEPT.lock().unwrap_or_else(PoisonError::into_inner).places[place]
}
