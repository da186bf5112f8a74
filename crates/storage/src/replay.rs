//! Reads the [log](crate::log) back, and tells a torn write from lost data.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use crate::disk::{damaged, failed, sync_names};
use crate::format::Reader;
use crate::log::{CHECKPOINT, LOG, Place, SYNCED, begin_log, file_of};
use crate::{Disk, DiskError, File, Limits, Log, States, UNFINISHED, replace};

/// Sets up the files of a new replica. `salt` must be random.
pub fn create(disk: &dyn Disk, salt: u64, checkpoint: Option<Bytes>) -> Result<(), DiskError> {
    let (_, place) = begin_log(disk, salt)?;
    add_companions(disk, place, checkpoint)
}

/// Adds to the lone `log` of format 1 the files that format 2 has beside it.
pub fn upgrade(disk: &dyn Disk) -> Result<(), DiskError> {
    let mut log = Reader::open(disk, LOG)?;
    while log.next_group()?.is_some() {}
    log.check_tail()?;
    // A killed process leaves writes that can be read but are not yet on the disk.
    log.file.sync().map_err(failed("sync", LOG))?;
    add_companions(disk, log.place, None)
}

/// Whether this is the name of an earlier log or of a state file.
pub fn is_numbered(name: &str) -> bool {
    Place::of_name(name).is_some() || crate::states::number(name).is_some()
}

fn add_companions(disk: &dyn Disk, at: Place, checkpoint: Option<Bytes>) -> Result<(), DiskError> {
    replace(disk, CHECKPOINT, &file_of(at.salt, checkpoint.as_slice()))?;
    replace(disk, SYNCED, &at.encode()).map(drop)
}

/// Changes nothing on the disk until it has read everything.
pub(crate) struct Replay {
    disk: Arc<dyn Disk>,
    pub checkpoint: Option<Bytes>,
    synced_file: Arc<dyn File>,
    synced: Place,
    /// The earlier logs that are needed, and how many of them have been opened.
    earlier: (Vec<Place>, usize),
    last_salt: u64,
    /// `None` if a crash came just before `log` was made.
    last: Option<Reader>,
    /// An earlier log, and where it must end.
    reading: Option<(Reader, u64)>,
    records: VecDeque<Bytes>,
}

impl Replay {
    pub fn open(disk: Arc<dyn Disk>) -> Result<Self, DiskError> {
        let mut checkpoint = Reader::open(&*disk, CHECKPOINT)?;
        let records = (checkpoint.next_group()?).ok_or_else(|| checkpoint.bad_group())?;
        let synced_file = disk.open(SYNCED).map_err(failed("open", SYNCED))?;
        let synced = Place::read(&*synced_file)?;

        let names = disk.list().map_err(failed("list", ""))?;
        let places = Vec::from_iter(names.iter().filter_map(|name| Place::of_name(name)));
        let (mut earlier, mut salt) = (Vec::new(), checkpoint.place.salt);
        while let Some(place) = places.iter().find(|place| place.salt == salt) {
            earlier.push(*place);
            salt = salt.wrapping_add(1);
        }
        let is_beginning = earlier.last().is_some_and(|last| last.salt == synced.salt);
        let is_unmade = is_beginning && !names.iter().any(|name| name == LOG);
        let last = (!is_unmade)
            .then(|| Reader::open(&*disk, LOG))
            .transpose()?;
        if last.as_ref().is_some_and(|log| log.place.salt != salt)
            || !(is_beginning || synced.salt == salt)
        {
            return Err(damaged(LOG, "an earlier or a later log is missing"));
        }
        let mut replay = Self {
            disk,
            checkpoint: records.into_iter().next(),
            synced_file,
            synced,
            earlier: (earlier, 0),
            last_salt: salt,
            last,
            reading: None,
            records: VecDeque::new(),
        };
        // Format 1 began its log with an empty record and the checkpoint.
        if replay.checkpoint.is_none() && replay.fill()? && replay.records[0].is_empty() {
            replay.checkpoint = replay.records.drain(..replay.records.len().min(2)).nth(1);
        }
        Ok(replay)
    }

    pub fn next_record(&mut self) -> Result<Option<Bytes>, DiskError> {
        self.fill()?;
        Ok(self.records.pop_front())
    }

    /// Reads on until a record waits, and says whether one does.
    pub fn fill(&mut self) -> Result<bool, DiskError> {
        while self.records.is_empty() {
            let (places, opened) = &mut self.earlier;
            self.reading.take_if(|(log, end)| log.place.end >= *end);
            let group = if let Some((log, _)) = &mut self.reading {
                log.next_group()?.ok_or_else(|| log.bad_group())?
            } else if let Some(place) = places.get(*opened) {
                self.reading = Some((Reader::open(&*self.disk, &place.name())?, place.end));
                *opened += 1;
                continue;
            } else {
                let group = self.last.as_mut().map(Reader::next_group).transpose()?;
                let Some(group) = group.flatten() else {
                    return Ok(false);
                };
                group
            };
            self.records = group.into();
        }
        Ok(true)
    }

    /// Checks that nothing that was synced is missing, and cuts off a torn write. Says whether
    /// there was one.
    pub fn finish(mut self, states: Arc<States>, limits: Limits) -> Result<(Log, bool), DiskError> {
        let (file, place, torn) = match self.last.take() {
            Some(log) => self.end_log(log)?,
            None => begin_log(&*self.disk, self.last_salt).map(|(f, place)| (f, place, false))?,
        };
        let log = Log {
            disk: self.disk,
            states,
            file,
            synced: self.synced_file,
            place,
            allocated: place.end,
            headroom: limits.headroom,
            earlier: self.earlier.0.into_iter().map(Place::name).collect(),
            buffer: Vec::new(),
        };
        // Until the names are synced, a leftover may be what a power failure would fall back on.
        sync_names(&*log.disk)?;
        log.note_synced_durably()?;
        for name in log.disk.list().map_err(failed("list", ""))? {
            let is_left_over = name.ends_with(UNFINISHED)
                || (Place::of_name(&name).is_some() && !log.earlier.contains(&name))
                || log.states.is_left_over(&name);
            if is_left_over {
                log.disk.remove(&name).map_err(failed("remove", &name))?;
            }
        }
        Ok((log, torn))
    }

    fn end_log(&self, mut log: Reader) -> Result<(Arc<dyn File>, Place, bool), DiskError> {
        let Place { salt, end } = log.place;
        let synced = if self.synced.salt == salt {
            self.synced.end
        } else {
            0
        };
        if end < synced {
            let what = format!("it was synced up to byte {synced}, but reads only up to {end}");
            return Err(damaged(LOG, what));
        }
        let torn = log.check_tail()?;
        if end > synced {
            // After a sync that failed, the group can be read, but no later sync would store it.
            let start = log.last_group;
            let group = log.read(start, end - start)?.unwrap_or_default();
            (log.file.write_at(&group, start)).map_err(failed("write", LOG))?;
        }
        log.file.truncate(end).map_err(failed("truncate", LOG))?;
        log.file.sync().map_err(failed("sync", LOG))?;
        Ok((log.file, log.place, torn))
    }
}
