//! Measures the toolkit itself, to show that a benchmark made with it measures the protocol.
//!
//! The `racs-bench` binary measures whole systems, and `benches/micro.rs` their parts.

pub mod baseline;
pub mod calibration;
pub mod generator;
pub mod load;
pub mod lockstep;
pub mod peak;
mod run;
