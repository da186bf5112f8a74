//! Why a replica does not start, or stops.

use std::io;

use racs_consensus::Malformed;

use crate::storage::StorageError;

/// Why a replica did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Config(String),
    #[error("cannot listen at {address}: {cause}. Choose a free port at an address of this host")]
    Listen { address: String, cause: io::Error },
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("the data folder holds {0}: use the racs that wrote it")]
    Unreadable(Malformed),
    #[error(
        "this replica came back without its state, so it could break a promise, and the others \
         turn it away. Start it with the data folder that it had, or prepare an empty one with `--rejoin`"
    )]
    LostState,
    #[error(
        "the replicas have forked, so this one has stopped serving: {0}. Stop the others, and keep \
         every data folder as it is"
    )]
    Fork(String),
    #[error("the store failed: {0}")]
    Machine(io::Error),
    #[error("the replica panicked")]
    Panicked,
    #[error(transparent)]
    Io(#[from] io::Error),
}
