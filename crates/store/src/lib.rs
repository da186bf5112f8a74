//! The key-value store that experiments replicate: its commands, and a map that applies them.

mod cas;
mod command;
mod map;
mod small;

pub use cas::Cas;
pub use command::{Command, Outcome, access};
pub use map::MapStore;
