//! A disk in memory, which can fail as real ones do.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::blocks::Blocks;
use crate::{Disk, File};

/// A write tears only between sectors. These are small, so that small writes tear too.
const SECTOR: usize = 32;

type Names = BTreeMap<String, Arc<MemoryFile>>;

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many more changes and syncs succeed, if not all do.
#[derive(Default)]
struct Fuse(Mutex<Option<usize>>);

impl Fuse {
    fn pass(&self) -> io::Result<()> {
        if let Some(left) = &mut *lock(&self.0) {
            *left = (left.checked_sub(1)).ok_or_else(|| io::Error::other("the disk failed"))?;
        }
        Ok(())
    }
}

/// For the simulator, and for tests.
#[derive(Default)]
pub struct MemoryDisk {
    /// The names as they are now, and as they were before each change that is not synced.
    names: Mutex<(Names, Vec<Names>)>,
    fuse: Arc<Fuse>,
}

struct MemoryFile {
    contents: Mutex<Contents>,
    fuse: Arc<Fuse>,
}

#[derive(Default)]
struct Contents {
    bytes: Blocks,
    unsynced: Vec<Unsynced>,
}

struct Unsynced {
    start: usize,
    end: usize,
    /// What it wrote over, as far as the file reached.
    old: Vec<u8>,
    /// As on Linux, a write whose sync has failed can be read, but no later sync stores it.
    is_given_up: bool,
}

impl MemoryDisk {
    /// Lets so many more changes and syncs succeed, or with `None` all.
    pub fn fail_after(&self, operations: Option<usize>) {
        *lock(&self.fuse.0) = operations;
    }

    /// Loses some of what is not synced. `survivors` picks how many of so many things stay.
    pub fn lose_power(&self, mut survivors: impl FnMut(usize) -> usize) {
        let (names, earlier) = &mut *lock(&self.names);
        earlier.push(std::mem::take(names));
        *names = earlier.swap_remove(survivors(earlier.len() - 1));
        earlier.clear();
        for file in names.values() {
            let Contents { bytes, unsynced } = &mut *lock(&file.contents);
            let kept = survivors(unsynced.len());
            for (number, write) in unsynced.drain(..).enumerate().skip(kept).rev() {
                // Only the first that is lost can have been under way.
                let end = write.end.min(bytes.len());
                let sectors = (write.start / SECTOR..end.div_ceil(SECTOR)).rev();
                for sector in sectors.filter(|_| number > kept || survivors(1) == 0) {
                    for at in (sector * SECTOR).max(write.start)..end.min((sector + 1) * SECTOR) {
                        bytes.write(at, &[write.old.get(at - write.start).copied().unwrap_or(0)]);
                    }
                }
                let old_end = write.start + write.old.len();
                if old_end < end && end == bytes.len() {
                    bytes.truncate(old_end + survivors(end - old_end));
                }
            }
        }
    }

    /// Changes a file behind its owner's back. It fails if there is none.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        let file = self.find(name)?;
        let bytes = &mut lock(&file.contents).bytes;
        let mut whole = bytes.read(0, bytes.len());
        change(&mut whole);
        bytes.truncate(0);
        bytes.write(0, &whole);
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<Arc<MemoryFile>> {
        let found = lock(&self.names).0.get(name).cloned();
        found.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change_names(&self, change: impl FnOnce(&mut Names)) -> io::Result<()> {
        self.fuse.pass()?;
        let (names, earlier) = &mut *lock(&self.names);
        // A real file system commits now and then by itself, which frees removed files.
        earlier.drain(..earlier.len().saturating_sub(3));
        earlier.push(names.clone());
        change(names);
        Ok(())
    }
}

impl Disk for MemoryDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(lock(&self.names).0.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.find(name)?)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = Arc::new(MemoryFile {
            contents: Mutex::default(),
            fuse: self.fuse.clone(),
        });
        self.change_names(|names| drop(names.insert(name.into(), file.clone())))?;
        Ok(file)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let file = self.find(from)?;
        self.change_names(|names| drop((names.remove(from), names.insert(to.into(), file))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change_names(|names| drop(names.remove(name)))
    }

    fn sync(&self) -> io::Result<()> {
        self.fuse.pass().map(|()| lock(&self.names).1.clear())
    }
}

impl File for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.contents).bytes.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let found = lock(&self.contents)
            .bytes
            .read(offset as usize, buffer.len());
        io::Read::read_exact(&mut &found[..], buffer)
    }

    fn write_at(&self, new: &[u8], offset: u64) -> io::Result<()> {
        self.fuse.pass()?;
        let Contents { bytes, unsynced } = &mut *lock(&self.contents);
        let (start, end) = (offset as usize, offset as usize + new.len());
        let old = bytes.read(start, new.len());
        let given_up = unsynced.pop_if(|write| write.is_given_up && write.start == start);
        unsynced.push(Unsynced {
            start,
            end,
            old: given_up.map_or(old, |earlier| earlier.old),
            is_given_up: false,
        });
        bytes.write(start, new);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.fuse.pass()?;
        lock(&self.contents).bytes.truncate(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (passed, unsynced) = (self.fuse.pass(), &mut lock(&self.contents).unsynced);
        match passed {
            Ok(()) => unsynced.retain(|write| write.is_given_up),
            Err(_) => (unsynced.last_mut().into_iter()).for_each(|write| write.is_given_up = true),
        }
        passed
    }
}
