//! The generator as a process that talks to replicas over TCP.

mod connector;
pub mod control;
mod controlled;
mod session;
mod settings;

pub use session::Session;
