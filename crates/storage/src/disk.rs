//! What storage needs of a folder.

use std::io;
use std::sync::Arc;

/// A folder. A change to its names outlives a power failure only once it is synced.
pub trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Makes an empty file, in place of any with this name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// An open file. A change to it outlives a power failure only once it is synced.
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Fills the whole buffer, or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// Why a replica must stop. An empty `name` is the folder's own.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DiskError {
    #[error("cannot {action} `{name}`: {cause}")]
    Io {
        action: &'static str,
        name: String,
        cause: Arc<io::Error>,
    },
    /// Something that was synced has changed or is gone.
    #[error("`{name}` is damaged ({what})")]
    Damaged { name: String, what: String },
}

pub(crate) fn damaged(name: &str, what: impl Into<String>) -> DiskError {
    let (name, what) = (name.into(), what.into());
    DiskError::Damaged { name, what }
}

/// Says what was being done to which file.
pub(crate) fn failed(action: &'static str, name: &str) -> impl FnOnce(io::Error) -> DiskError {
    move |cause| match (action, cause.kind()) {
        ("open", io::ErrorKind::NotFound) => damaged(name, "it is missing"),
        ("read", io::ErrorKind::UnexpectedEof) => damaged(name, "it is too short"),
        _ => DiskError::Io {
            action,
            name: name.into(),
            cause: Arc::new(cause),
        },
    }
}

pub(crate) fn sync_names(disk: &dyn Disk) -> Result<(), DiskError> {
    disk.sync().map_err(failed("sync", ""))
}

/// What [`replace`] adds to the name of a file that it has not finished.
pub const UNFINISHED: &str = ".new";

/// Gives a file new contents, all at once and durably.
pub fn replace(disk: &dyn Disk, name: &str, contents: &[u8]) -> Result<Arc<dyn File>, DiskError> {
    let new = &format!("{name}{UNFINISHED}");
    let file = disk.create(new).map_err(failed("create", new))?;
    file.write_at(contents, 0).map_err(failed("write", new))?;
    file.sync().map_err(failed("sync", new))?;
    disk.rename(new, name).map_err(failed("replace", name))?;
    sync_names(disk)?;
    Ok(file)
}
