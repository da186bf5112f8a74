//! The open-loop load generator and its recorder.
//!
//! [`Client`] has no clock or socket, so the simulator and [`net`] drive the same code.

mod arrivals;
mod client;
mod commands;
mod keys;
mod logger;
mod maker;
pub mod net;
mod options;
mod outstanding;
pub mod read_back;
mod sample;
mod workload;

pub use client::Client;
pub use options::Options;
pub use outstanding::MAX_OPEN_BYTES;
#[doc(hidden)]
pub use sample::checked_share;
pub use workload::{Access, InvalidWorkload, Load, Workload};
