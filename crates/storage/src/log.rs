//! The files that hold a replica's promises, and how they are written.
//!
//! | File | Holds |
//! |---|---|
//! | `checkpoint` | the latest checkpoint, and the salt of the first log after it |
//! | `log-SALT-END` | an earlier log, until a checkpoint stands for it. The next has the next salt |
//! | `log` | the latest records |
//! | `synced` | how far `log` is synced |
//!
//! A log that has lost its end looks like one that never had it. So `synced` is written after each
//! sync, before anything that rests on that sync leaves. It needs no sync of its own to outlive
//! the process, and one now and then to outlive a power failure.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use crate::disk::{damaged, failed, sync_names};
use crate::{Disk, DiskError, File, States, Write, format, replace};

pub const CHECKPOINT: &str = "checkpoint";
pub const LOG: &str = "log";
pub const SYNCED: &str = "synced";
const EARLIER: &str = "log-";

/// A place in the logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub salt: u64,
    pub end: u64,
}

impl Place {
    /// Far less than a sector, so a write of it cannot tear.
    const SIZE: usize = 8 + 8 + 4;

    pub fn encode(self) -> Vec<u8> {
        let mut bytes = [self.salt, self.end].map(u64::to_le_bytes).concat();
        bytes.put_u32_le(crc32fast::hash(&bytes));
        bytes
    }

    pub fn read(synced: &dyn File) -> Result<Self, DiskError> {
        let mut bytes = [0; Self::SIZE];
        (synced.read_at(&mut bytes, 0)).map_err(failed("read", SYNCED))?;
        let mut fields = &bytes[..];
        let (salt, end) = (fields.get_u64_le(), fields.get_u64_le());
        let place = Some(Self { salt, end }).filter(|place| place.encode() == bytes);
        place.ok_or_else(|| damaged(SYNCED, "a bad checksum"))
    }

    /// The name of an earlier log that ends here.
    pub fn name(self) -> String {
        format!("{EARLIER}{:016x}-{}", self.salt, self.end)
    }

    pub fn of_name(name: &str) -> Option<Self> {
        let (salt, end) = name.strip_prefix(EARLIER)?.split_once('-')?;
        let (salt, end) = (u64::from_str_radix(salt, 16).ok()?, end.parse().ok()?);
        Some(Self { salt, end }).filter(|place| place.name() == name)
    }
}

/// A file with one group.
pub(crate) fn file_of(salt: u64, records: &[Bytes]) -> Vec<u8> {
    let mut contents = Vec::new();
    format::put_file_header(&mut contents, salt);
    format::put_group(&mut contents, salt, format::FILE_HEADER as u64, records);
    contents
}

/// Makes an empty `log`.
pub(crate) fn begin_log(disk: &dyn Disk, salt: u64) -> Result<(Arc<dyn File>, Place), DiskError> {
    let contents = file_of(salt, &[]);
    let end = contents.len() as u64;
    Ok((replace(disk, LOG, &contents)?, Place { salt, end }))
}

/// An open log. After an error the state of its files is unknown, so it must not be used again.
pub struct Log {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) states: Arc<States>,
    pub(crate) file: Arc<dyn File>,
    pub(crate) synced: Arc<dyn File>,
    pub(crate) place: Place,
    pub(crate) allocated: u64,
    pub(crate) headroom: usize,
    pub(crate) earlier: Vec<String>,
    pub(crate) buffer: Vec<u8>,
}

impl Log {
    /// Carries out a write, and syncs it.
    pub fn write(&mut self, write: Write) -> Result<(), DiskError> {
        self.states.sync_before(&write.records)?;
        if let Some((checkpoint, superseded)) = write.checkpoint {
            let contents = file_of(self.place.salt, &[checkpoint]);
            replace(&*self.disk, CHECKPOINT, &contents)?;
            for name in self.earlier.drain(..) {
                self.disk.remove(&name).map_err(failed("remove", &name))?;
            }
            self.states.remove(superseded);
        }
        let (covered, later) = write.records.split_at(write.new_log_at.unwrap_or(0));
        if write.new_log_at.is_some() {
            self.append(covered)?;
            self.begin_next()?;
        }
        self.append(later)
    }

    /// The file `synced`. The runtime should sync it once a second.
    pub fn synced_file(&self) -> Arc<dyn File> {
        self.synced.clone()
    }

    /// Adds the records with one write and one sync.
    fn append(&mut self, records: &[Bytes]) -> Result<(), DiskError> {
        if records.is_empty() {
            return Ok(());
        }
        let Place { salt, end: start } = self.place;
        self.buffer.clear();
        self.buffer.shrink_to(4 << 20);
        format::put_group(&mut self.buffer, salt, start, records);
        let end = start + self.buffer.len() as u64;
        if end > self.allocated {
            self.buffer.put_bytes(0, self.headroom);
            self.allocated = end + self.headroom as u64;
        }
        (self.file.write_at(&self.buffer, start)).map_err(failed("write", LOG))?;
        self.file.sync().map_err(failed("sync", LOG))?;
        self.place.end = end;
        self.note_synced()
    }

    fn begin_next(&mut self) -> Result<(), DiskError> {
        let name = self.place.name();
        (self.disk.rename(LOG, &name)).map_err(failed("rename", LOG))?;
        sync_names(&*self.disk)?;
        self.earlier.push(name);
        (self.file, self.place) = begin_log(&*self.disk, self.place.salt.wrapping_add(1))?;
        self.allocated = self.place.end;
        self.note_synced_durably()
    }

    fn note_synced(&self) -> Result<(), DiskError> {
        (self.synced.write_at(&self.place.encode(), 0)).map_err(failed("write", SYNCED))
    }

    /// For a new log, since only `synced` tells one that was lost from one that was never made.
    pub(crate) fn note_synced_durably(&self) -> Result<(), DiskError> {
        self.note_synced()?;
        self.synced.sync().map_err(failed("sync", SYNCED))
    }
}
