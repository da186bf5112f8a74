//! A disk under the real storage core. A sync takes time, a crash tears what is not synced, and
//! what is synced may be damaged.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use racs_consensus::Recovery;
use racs_storage::log::{LOG, SYNCED};
use racs_storage::{
    Disk as _, DiskError, GroupCommit, Limits, Log, MemoryDisk, Ready, SyncTimes, Write,
};
use rand::{Rng, RngExt};

/// As in the real replica.
const MARK_INTERVAL: Duration = Duration::from_secs(1);
/// No write changes or syncs the disk more often than this.
const MOST_OPERATIONS: usize = 24;
/// A write of records alone: the group, its sync, and the mark.
const APPEND_OPERATIONS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskModel {
    pub sync_time: Duration,
    pub limits: Limits,
    /// A planted bug: a write counts as done before it is synced.
    pub sends_before_sync: bool,
}

/// Bugs that show only once a disk is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RepairBug {
    /// The file `synced` is written only when the replica starts.
    StaleSyncedLength,
    /// A replica whose disk is damaged starts as a new one.
    NoRejoin,
}

pub(crate) struct Disk {
    pub model: DiskModel,
    /// What a fault adds to each sync.
    pub sync_delay: Duration,
    pub syncs: SyncTimes,
    pub files: Arc<MemoryDisk>,
    /// The running process's.
    pub open: Option<(GroupCommit, Log)>,
    /// Whether it may have lost a promise: from its damage until it has proved whole or is repaired.
    pub is_suspect: bool,
    /// At most one, but for the planted bug.
    unsynced: VecDeque<Write>,
    /// When the running sync ends, and how many writes it covers.
    syncing: Option<(Duration, usize)>,
    mark_due: Duration,
    mark_at_start: Vec<u8>,
    bug: Option<RepairBug>,
}

impl Disk {
    pub fn new(model: DiskModel) -> Self {
        Self {
            model,
            sync_delay: Duration::ZERO,
            syncs: SyncTimes::default(),
            files: new_files(false),
            open: None,
            is_suspect: false,
            unsynced: VecDeque::new(),
            syncing: None,
            mark_due: Duration::ZERO,
            mark_at_start: Vec::new(),
            bug: None,
        }
    }

    pub fn backlog(&self) -> usize {
        self.open.as_ref().map_or(0, |(core, _)| core.backlog())
    }

    pub fn attach(&mut self, open: Option<(GroupCommit, Log)>, is_rejoining: bool) {
        (self.open, self.is_suspect) = (open, is_rejoining);
        (self
            .files
            .tamper(SYNCED, |mark| self.mark_at_start.clone_from(mark)))
        .ok();
    }

    /// Does as the operator would with a damaged folder.
    pub fn replace(&mut self) {
        self.files = new_files(self.bug != Some(RepairBug::NoRejoin));
    }

    /// Ends the sync that is due, adds to `ready` what waited for it, and starts the next.
    pub fn advance(&mut self, now: Duration, ready: &mut Ready) -> Result<(), DiskError> {
        let Some((core, log)) = &mut self.open else {
            return Ok(());
        };
        if let Some((end, writes)) = self.syncing.take_if(|(end, _)| *end <= now) {
            self.syncs.end(end);
            for write in self.unsynced.drain(..writes) {
                // A replica that rejoins writes no record until it is done.
                self.is_suspect &= write.records.is_empty();
                log.write(write)?;
            }
            if self.mark_due <= now {
                self.mark_due = now + MARK_INTERVAL;
                log.synced_file().sync().ok();
            }
            core.synced(ready);
        }
        self.unsynced.extend(core.next_write());
        if self.model.sends_before_sync {
            core.synced(ready);
        }
        if self.syncing.is_none() && !self.unsynced.is_empty() {
            self.syncs.begin(now);
            self.syncing = Some((
                now + self.model.sync_time + self.sync_delay,
                self.unsynced.len(),
            ));
        }
        Ok(())
    }

    pub fn sync_end(&self) -> Duration {
        self.syncing.map_or(Duration::MAX, |(end, _)| end)
    }

    /// Stops in the middle of the writes that wait, where `survivors` picks. It also picks whether
    /// the power fails or only the process. Gives the rare paths that this took.
    pub fn crash(
        &mut self,
        mut survivors: impl FnMut(usize) -> usize,
        keeps_mark: bool,
    ) -> Vec<&'static str> {
        let mut paths = Vec::new();
        let Some((mut core, mut log)) = self.open.take() else {
            return paths;
        };
        // A real process may also die after it has begun the next write, and before it has sent
        // what waited for this one.
        core.synced(&mut Ready::default());
        self.unsynced.extend(core.next_write());
        let whole = survivors(self.unsynced.len().saturating_sub(1));
        for (number, write) in self.unsynced.drain(..).enumerate().take(whole + 1) {
            if number == whole {
                let most = match write.checkpoint.is_some() || write.new_log_at.is_some() {
                    true => survivors(MOST_OPERATIONS),
                    false => survivors(APPEND_OPERATIONS),
                };
                self.files.fail_after(Some(survivors(most)));
            }
            match log.write(write) {
                Ok(()) => {}
                Err(DiskError::Io { action: "sync", .. }) => paths.push("failed_sync"),
                Err(_) => paths.push("lost_write"),
            }
        }
        if keeps_mark {
            self.files.fail_after(None);
            log.synced_file().sync().ok();
        }
        // A dead process cleans nothing up.
        self.files.fail_after(Some(0));
        (self.syncing, self.syncs) = Default::default();
        if survivors(1) == 0 {
            self.files.lose_power(survivors);
        }
        paths
    }

    /// Damages one file, most often the log and near its end, and says how.
    pub fn damage(&mut self, rng: &mut impl Rng, bug: Option<RepairBug>) -> String {
        (self.is_suspect, self.bug) = (true, bug);
        let names = self.files.list().unwrap_or_default();
        if names.is_empty() {
            return "no file is left".into();
        }
        let name = match rng.random_bool(0.5) && names.iter().any(|name| name == LOG) {
            true => LOG,
            false => &names[rng.random_range(0..names.len())],
        };
        if bug == Some(RepairBug::StaleSyncedLength) {
            (self
                .files
                .tamper(SYNCED, |mark| mark.clone_from(&self.mark_at_start)))
            .ok();
        }
        if rng.random_bool(0.1) {
            self.files.fail_after(None);
            self.files
                .remove(name)
                .and_then(|()| self.files.sync())
                .ok();
            return format!("`{name}` is gone");
        }
        let mut how = String::new();
        let tampered = self.files.tamper(name, |bytes| {
            let written = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
            let reach = [written, written / 10][rng.random_range(0..2)];
            let at = written - rng.random_range(0..=reach);
            let manner =
                ["cut at", "zeroed from", "zeroed at", "flipped at"][rng.random_range(0..4)];
            match (manner, &mut bytes[at..]) {
                ("zeroed from", rest) => rest.fill(0),
                ("zeroed at", rest) => rest.iter_mut().take(64).for_each(|byte| *byte = 0),
                ("flipped at", [first, ..]) => *first ^= 1 << rng.random_range(0..8),
                _ => bytes.truncate(at),
            }
            how = format!("`{name}` is {manner} byte {at} of {written}");
        });
        tampered.expect("the name was listed");
        how
    }
}

fn new_files(is_lost: bool) -> Arc<MemoryDisk> {
    let files = Arc::new(MemoryDisk::default());
    let checkpoint = is_lost.then_some(Recovery::LOST);
    racs_storage::create(&*files, 0, checkpoint).expect("a new disk does not fail");
    files
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn a_disk_can_be_damaged_until_nothing_is_left() {
        let mut disk = Disk::new(DiskModel {
            sync_time: Duration::ZERO,
            limits: Limits::default(),
            sends_before_sync: false,
        });
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        assert!((0..500).any(|_| disk.damage(rng, None) == "no file is left"));
    }
}
