//! The open-loop load generator and its recorder.

pub mod net;
