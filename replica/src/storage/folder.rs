//! Locks a data folder, and checks that it is this replica's.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use racs_consensus::Recovery;
use racs_storage::log::{CHECKPOINT, LOG, SYNCED};
use racs_storage::{Disk, DiskError, UNFINISHED};
use serde::{Deserialize, Serialize};

use super::disk::Files;
use super::{StorageError, explain, failed};

pub const FORMAT: u32 = 2;

const LOCK: &str = "lock";
const IDENTITY: &str = "replica.json";
const SET_ASIDE: &str = "set-aside-";
/// A new folder's files are no larger, and any that holds a record is.
const BLANK_BYTES: u64 = 44;

/// Whose promises a folder holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    /// A checksum of the cluster's number, which is a secret.
    pub cluster: u32,
    pub protocol: String,
    pub id: usize,
    pub replicas: usize,
}

/// The contents of `replica.json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    pub owner: Owner,
    pub incarnation: u64,
    /// The incarnation in which each other replica was first met.
    pub peers: BTreeMap<usize, u64>,
    /// Of all the rest. Format 1 has none.
    checksum: Option<u32>,
}

impl Identity {
    pub fn fresh(owner: Owner) -> Self {
        Self {
            format: FORMAT,
            owner,
            incarnation: rand::random(),
            peers: BTreeMap::new(),
            checksum: None,
        }
    }

    fn sealed(&self) -> Self {
        let fields = racs_consensus::codec::encode(&(&self.owner, self.incarnation, &self.peers));
        Self {
            format: FORMAT,
            checksum: Some(crc32fast::hash(&fields)),
            ..self.clone()
        }
    }
}

/// A data folder, locked for as long as this lives.
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Opens the folder, or sets it up if it is missing or empty.
    pub fn open(path: &Path, owner: Owner) -> Result<(Self, Identity), StorageError> {
        let folder = Self::lock(path)?;
        let identity = match folder.identity(&owner)? {
            Some(identity) if identity.format == FORMAT => identity,
            Some(earlier) => {
                racs_storage::upgrade(&*folder.disk()).map_err(|e| folder.explain(e))?;
                folder.save(&earlier)?;
                earlier.sealed()
            }
            None => folder.set_up(owner, false)?,
        };
        Ok((folder, identity))
    }

    /// Makes it the folder of a replica that must rejoin. Returns where its files went, if it had any.
    pub fn reset(path: &Path, owner: Owner) -> Result<Option<PathBuf>, StorageError> {
        let folder = Self::lock(path)?;
        if let Err(foreign @ StorageError::Foreign { .. }) = folder.identity(&owner) {
            return Err(foreign);
        }
        let names = folder.disk().list().map_err(failed("read", path))?;
        let mut unused = (1..).map(|number| format!("{SET_ASIDE}{number}"));
        let aside = path.join(
            unused
                .find(|name| !names.contains(name))
                .unwrap_or_default(),
        );
        let own = Vec::from_iter(names.iter().filter(|name| is_replicas(name)));
        for name in &own {
            fs::create_dir_all(&aside).map_err(failed("create", &aside))?;
            fs::rename(path.join(name), aside.join(name)).map_err(failed("move to", &aside))?;
        }
        folder.set_up(owner, true)?;
        Ok((!own.is_empty()).then_some(aside))
    }

    pub fn disk(&self) -> Arc<dyn Disk> {
        Arc::new(Files(self.path.clone()))
    }

    pub fn explain(&self, error: DiskError) -> StorageError {
        explain(&self.path, error)
    }

    pub fn save(&self, identity: &Identity) -> Result<(), StorageError> {
        let text = serde_json::to_vec_pretty(&identity.sealed()).map_err(io::Error::from);
        let text = text.map_err(failed("write", &self.path.join(IDENTITY)))?;
        let saved = racs_storage::replace(&*self.disk(), IDENTITY, &text);
        saved.map(drop).map_err(|error| self.explain(error))
    }

    fn lock(path: &Path) -> Result<Self, StorageError> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
        made.map_err(failed("create", path))?;
        let names = Files(path.into()).list().map_err(failed("read", path))?;
        let is_harmless = |name: &String| {
            is_replicas(name)
                || [LOCK, "lost+found"].contains(&&**name)
                || name.starts_with('.')
                || name.starts_with(SET_ASIDE)
        };
        if !names.iter().any(|name| name == IDENTITY) && !names.iter().all(is_harmless) {
            return Err(StorageError::NotEmpty(path.to_owned()));
        }
        let lock = File::create(path.join(LOCK)).map_err(failed("write in", path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StorageError::Locked(path.to_owned()),
            TryLockError::Error(cause) => failed("lock", path)(cause),
        })?;
        Ok(Self {
            path: path.to_owned(),
            _lock: lock,
        })
    }

    /// The identity comes last, so a folder that has one has always had a log.
    fn set_up(&self, owner: Owner, rejoins: bool) -> Result<Identity, StorageError> {
        let checkpoint = rejoins.then_some(Recovery::LOST);
        let created = racs_storage::create(&*self.disk(), rand::random(), checkpoint);
        created.map_err(|error| self.explain(error))?;
        let identity = Identity::fresh(owner).sealed();
        self.save(&identity)?;
        let parent = self.path.join("..");
        Files(parent.clone())
            .sync()
            .map_err(failed("sync", &parent))?;
        Ok(identity)
    }

    /// `None` if the folder holds at most what an interrupted set-up leaves.
    fn identity(&self, expected: &Owner) -> Result<Option<Identity>, StorageError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let (path, file) = (self.path.clone(), self.path.join(IDENTITY));
        let damaged = |what: &dyn ToString| StorageError::Damaged {
            path: file.clone(),
            what: what.to_string(),
        };
        let text = match fs::read(&file) {
            Ok(text) => text,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(failed("read", &file)(error));
            }
            Err(_) if self.is_blank()? => return Ok(None),
            Err(_) => return Err(damaged(&"it is missing")),
        };
        let Versioned { format: found } = serde_json::from_slice(&text).map_err(|e| damaged(&e))?;
        let identity = serde_json::from_slice::<Identity>(&text);
        let owner = match identity {
            Ok(one)
                if one != one.sealed() && (found, one.checksum) != (1, None) && found <= FORMAT =>
            {
                return Err(damaged(&"a bad checksum"));
            }
            _ if found > FORMAT => return Err(StorageError::Format { path, found }),
            Err(error) => return Err(damaged(&error)),
            Ok(one) if one.owner == *expected => return Ok(Some(one)),
            Ok(one) if one.owner.cluster != expected.cluster => "another cluster".to_owned(),
            Ok(Identity { owner, .. }) => {
                let (id, replicas, protocol) = (owner.id, owner.replicas, owner.protocol);
                format!("replica {id} of {replicas} running {protocol}")
            }
        };
        Err(StorageError::Foreign { path, owner })
    }

    fn is_blank(&self) -> Result<bool, StorageError> {
        let names = self.disk().list().map_err(failed("read", &self.path))?;
        let is_small =
            |name| fs::metadata(self.path.join(name)).is_ok_and(|f| f.len() <= BLANK_BYTES);
        let mut finished = names.iter().filter(|name| !name.ends_with(UNFINISHED));
        Ok(finished.all(|name| !is_replicas(name) || is_small(name)))
    }
}

fn is_replicas(name: &str) -> bool {
    let name = name.strip_suffix(UNFINISHED).unwrap_or(name);
    [IDENTITY, CHECKPOINT, LOG, SYNCED].contains(&name) || racs_storage::is_numbered(name)
}
