//! The open-loop load generator and its recorder.

pub mod net;
mod workload;

pub use workload::{Access, InvalidWorkload, Load, Workload};
