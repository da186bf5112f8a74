//! The open-loop load generator and its recorder.
//!
//! [`Client`] has no clock or socket, so the simulator and [`net`] drive the same code.

mod arrivals;
mod client;
mod commands;
mod keys;
pub mod net;
mod outstanding;
mod sampler;
mod workload;

pub use client::Client;
pub use outstanding::MAX_OPEN_BYTES;
pub use workload::{Access, InvalidWorkload, Load, Workload};
