//! Runs one replica of any protocol over TCP, with a write-ahead log and TLS if asked.
//!
//! [`Replica::start`] takes a [`Config`] and your [`StateMachine`]. Commands go in through a
//! [`Handle`], at any replica:
//!
//! ```
#![doc = include_str!("../examples/bank.rs")]
//! ```

// These macros panic on a closed or full stream.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod accept;
#[cfg(feature = "cli")]
pub mod cli;
mod config;
pub mod control;
mod error;
mod handle;
mod key_value;
mod mesh;
mod redis_store;
mod replica;
pub mod resp;
mod runtime;
mod secrets;
pub mod storage;
mod worker;

pub use accept::listen;
pub use config::Config;
pub use error::Error;
pub use handle::{ExecuteError, Handle, Health};
pub use racs_consensus::{Access, Packed, Packer, Pieces, Role, StateMachine, Status, Tuning};
pub use replica::Replica;
pub use secrets::Secrets;
