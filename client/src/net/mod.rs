//! The generator as a process that talks to replicas over TCP.

mod connector;
pub mod control;
mod session;

pub use session::Session;
