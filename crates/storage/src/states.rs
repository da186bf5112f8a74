//! The files `state-N`, each with the state of one snapshot or checkpoint.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use racs_consensus::StateFiles;

use crate::disk::{damaged, failed, sync_names};
use crate::{Disk, DiskError, File, Limits};

const PREFIX: &str = "state-";

fn name(number: u64) -> String {
    format!("{PREFIX}{number}")
}

pub(crate) fn number(name: &str) -> Option<u64> {
    name.strip_prefix(PREFIX)?.parse().ok()
}

/// The protocol and the executor write these files, and the [`Log`](crate::Log) syncs them.
pub struct States {
    disk: Arc<dyn Disk>,
    piece_bytes: usize,
    durable: bool,
    inner: Mutex<Inner>,
}

#[derive(Default)]
struct Inner {
    open: BTreeMap<u64, State>,
    next: u64,
    /// Whether a kept file's name may not be synced.
    has_new_name: bool,
    /// The bytes of the records in the log's last write.
    last_group: usize,
    failure: Option<DiskError>,
}

struct State {
    file: Arc<dyn File>,
    size: u64,
    synced: u64,
    /// Whether a record or a checkpoint names it.
    kept: bool,
}

impl Inner {
    fn check<T>(&mut self, outcome: Result<T, DiskError>) -> Option<T> {
        outcome
            .map_err(|error| self.failure.get_or_insert(error))
            .ok()
    }
}

impl States {
    /// Nothing is ever synced unless they are `durable`.
    pub fn open(disk: Arc<dyn Disk>, limits: Limits, durable: bool) -> Result<Self, DiskError> {
        let names = disk.list().map_err(failed("list", ""))?;
        let last = names.iter().filter_map(|name| number(name)).max();
        let inner = Inner {
            next: last.map_or(0, |last| last.wrapping_add(1)),
            ..Inner::default()
        };
        Ok(Self {
            disk,
            piece_bytes: limits.piece_bytes.max(1),
            durable,
            inner: Mutex::new(inner),
        })
    }

    /// Fails for good once any use of a file has.
    pub fn check(&self) -> Result<(), DiskError> {
        self.lock().failure.clone().map_or(Ok(()), Err)
    }

    /// Whether a snapshot arrives so much faster than the disk takes it that peers must wait.
    pub fn is_far_behind(&self) -> bool {
        self.unsynced_bytes() > 16 * self.piece_bytes
    }

    pub(crate) fn unsynced_bytes(&self) -> usize {
        let unsynced = |state: &State| (state.size - state.synced) as usize;
        match self.durable {
            true => self.lock().open.values().map(unsynced).sum(),
            false => 0,
        }
    }

    /// The number and the size of each file that the log names.
    pub(crate) fn kept<T: FromIterator<(u64, usize)>>(&self) -> T {
        let inner = self.lock();
        let kept = inner.open.iter().filter(|(_, state)| state.kept);
        kept.map(|(number, state)| (*number, state.size as usize))
            .collect()
    }

    /// After a replay, which has read every file that is needed.
    pub(crate) fn is_left_over(&self, name: &str) -> bool {
        number(name).is_some_and(|number| !self.lock().open.contains_key(&number))
    }

    /// Files that are only for a peer are synced too, since a heap of unwritten pages would hold up
    /// a later sync of the log.
    pub(crate) fn sync_before(&self, records: &[Bytes]) -> Result<(), DiskError> {
        self.check()?;
        let mut inner = self.lock();
        inner.last_group = records.iter().map(Bytes::len).sum();
        let unsynced = (inner.open.iter()).filter(|(_, state)| state.synced < state.size);
        let unsynced =
            Vec::from_iter(unsynced.map(|(n, state)| (*n, state.file.clone(), state.size)));
        let has_new_name = std::mem::take(&mut inner.has_new_name);
        drop(inner);
        for (number, file, size) in unsynced {
            file.sync().map_err(failed("sync", &name(number)))?;
            if let Some(state) = self.lock().open.get_mut(&number) {
                state.synced = size;
            }
        }
        match has_new_name {
            true => sync_names(&*self.disk),
            false => Ok(()),
        }
    }

    pub(crate) fn remove(&self, numbers: impl IntoIterator<Item = u64>) {
        for number in numbers {
            let state = self.lock().open.remove(&number);
            if state.is_some() {
                let name = &name(number);
                let removed = self.disk.remove(name).map_err(failed("remove", name));
                self.lock().check(removed);
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// One that is not open is an earlier process's, and was found through the log.
    fn file(&self, number: u64) -> Result<Arc<dyn File>, DiskError> {
        if let Some(state) = self.lock().open.get(&number) {
            return Ok(state.file.clone());
        }
        let name = &name(number);
        let file = self.disk.open(name).map_err(failed("open", name))?;
        let size = file.size().map_err(failed("read", name))?;
        let state = State {
            file: file.clone(),
            size,
            synced: size,
            kept: true,
        };
        self.lock().open.insert(number, state);
        Ok(file)
    }
}

impl StateFiles for States {
    fn create(&self) -> u64 {
        let mut inner = self.lock();
        let (number, name) = (inner.next, &name(inner.next));
        inner.next = number.wrapping_add(1);
        if let Some(file) = inner.check(self.disk.create(name).map_err(failed("create", name))) {
            let state = State {
                file,
                size: 0,
                synced: 0,
                kept: false,
            };
            inner.open.insert(number, state);
        }
        number
    }

    fn append(&self, number: u64, bytes: &[u8]) {
        let end = (self.lock().open.get(&number)).map(|state| (state.file.clone(), state.size));
        if let Some((file, size)) = end {
            let written = file.write_at(bytes, size);
            let mut inner = self.lock();
            inner.check(written.map_err(failed("write", &name(number))));
            (inner.open.entry(number)).and_modify(|state| state.size += bytes.len() as u64);
        }
    }

    fn read(&self, number: u64, offset: u64, length: usize) -> Option<Bytes> {
        let mut bytes = vec![0; length];
        let read = self.file(number).and_then(|file| {
            (file.read_at(&mut bytes, offset)).map_err(failed("read", &name(number)))
        });
        self.lock().check(read).map(|()| bytes.into())
    }

    fn keep(&self, number: u64) {
        let mut inner = self.lock();
        inner
            .open
            .entry(number)
            .and_modify(|state| state.kept = true);
        inner.has_new_name = true;
    }

    fn release(&self, number: u64) {
        let is_kept = self
            .lock()
            .open
            .get(&number)
            .is_some_and(|state| state.kept);
        self.remove((!is_kept).then_some(number));
    }

    fn report_damage(&self, number: u64, offset: u64) {
        let what = format!("a bad checksum at byte {offset}");
        self.lock().check::<()>(Err(damaged(&name(number), what)));
    }

    /// Each commit waits for the pieces before it, so few go at once, unless the log would outrun them.
    fn room(&self) -> Option<usize> {
        let most = (2 * self.lock().last_group).clamp(2 * self.piece_bytes, 8 * self.piece_bytes);
        (self.unsynced_bytes() < most).then_some(self.piece_bytes)
    }
}
