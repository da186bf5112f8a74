//! A replica that runs one protocol over TCP.

pub mod control;
mod secrets;

pub use secrets::Secrets;
