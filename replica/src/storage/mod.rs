//! A replica's data folder: who it belongs to, and the write-ahead log.

mod disk;
mod folder;
mod writer;

use std::io;
use std::path::{Path, PathBuf};

pub(crate) use disk::Temporary;
pub(crate) use folder::{Folder, Identity, Owner};
use racs_storage::DiskError;
pub use racs_storage::format as log;
pub(crate) use writer::Writer;

/// A problem with the data folder. A replica that meets one stops.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    #[error("cannot {action} {}: {cause}{}", path.display(), remedy(cause))]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error("{} is in use by another replica: stop that one, or choose another folder", .0.display())]
    Locked(PathBuf),
    #[error("{} holds files that are not a replica's: choose a new or empty folder", .0.display())]
    NotEmpty(PathBuf),
    #[error("{} belongs to {owner}: start it as that, or choose another folder", path.display())]
    Foreign { path: PathBuf, owner: String },
    #[error(
        "{} has format {found}, and this racs reads formats 1 to {}: use the racs that wrote it",
        path.display(), folder::FORMAT
    )]
    Format { path: PathBuf, found: u32 },
    #[error(
        "{} is damaged ({what}) and was left as it is. This replica may have forgotten what it \
         promised, so it cannot take part. To repair it from the others, run the same command once \
         with `--rejoin`, and then start it as usual",
        path.display()
    )]
    Damaged { path: PathBuf, what: String },
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            ". Make room and start the replica again: nothing acknowledged is lost"
        }
        _ => "",
    }
}

/// Says what was being done to which file.
fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StorageError {
    move |cause| StorageError::Io {
        action,
        path: path.to_owned(),
        cause,
    }
}

/// Names the folder in an error of the storage core.
pub(crate) fn explain(folder: &Path, error: DiskError) -> StorageError {
    let path_of = |name: String| folder.join(name).components().collect::<PathBuf>();
    match error {
        DiskError::Io {
            action,
            name,
            cause,
        } => failed(action, &path_of(name))(io::Error::new(cause.kind(), cause)),
        DiskError::Damaged { name, what } => StorageError::Damaged {
            path: path_of(name),
            what,
        },
    }
}

#[cfg(test)]
mod tests;
