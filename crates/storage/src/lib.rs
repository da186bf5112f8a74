//! What a replica writes, when it may speak, and what it may believe after a crash. The real
//! replica and the simulator run this same code, each on a [`Disk`] of its own.
//!
//! A protocol's messages and tasks are promises that rest on its records. [`GroupCommit`] holds
//! them back until the [`Log`] has synced those records, and replaces a log that has grown with a
//! checkpoint. [`Limits`] says when that is, and when the disk is so far behind that input must
//! wait. [`Storage`] reads it all back, and refuses a disk that has lost any of it.
//!
//! ```
//! use std::{sync::Arc, time::Duration};
//!
//! use racs_consensus::{Config, Executor, Output, registry};
//! use racs_storage::{Limits, MemoryDisk, Ready, Storage};
//!
//! let disk = Arc::new(MemoryDisk::default());
//! racs_storage::create(&*disk, 7, None)?;
//! let config = Config { durable: true, ..Config::new(0, 3) };
//! let mut executor = Executor::new(racs_store::MapStore::default(), &config);
//! let (raft, mut out, mut ready) = (registry::resolve("raft")?, Output::default(), Ready::default());
//! let storage = Storage::open(disk, Limits::default(), true)?;
//! let started = storage.start(raft, config, &mut executor, Duration::ZERO, &mut out)?;
//! let (mut core, mut log) = started.log.unwrap();
//!
//! // Replica 0 asks for votes, but not before its new term is on the disk.
//! core.persist(&mut out, &mut ready, |_| unreachable!("no checkpoint is due"));
//! assert!(ready.messages.is_empty());
//! log.write(core.next_write().unwrap())?;
//! core.synced(&mut ready);
//! assert_eq!(ready.messages.len(), 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blocks;
mod disk;
pub mod format;
mod group_commit;
mod limits;
pub mod log;
mod memory;
mod ready;
mod replay;
mod start;
mod states;
mod sync_times;

pub use disk::{Disk, DiskError, File, UNFINISHED, replace};
pub use group_commit::{GroupCommit, Write};
pub use limits::Limits;
pub use log::Log;
pub use memory::MemoryDisk;
pub use ready::{Ready, task_size};
pub use replay::{create, is_numbered, upgrade};
pub use start::{StartError, Started, Storage};
pub use states::States;
pub use sync_times::SyncTimes;
