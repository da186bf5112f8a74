//! Holds the model of TCP against the kernel's.
//!
//! [`grid`] compares whole clusters, and [`flow`] one transfer over one link.

#[cfg(target_os = "linux")]
pub mod flow;
pub mod grid;
mod mean;
