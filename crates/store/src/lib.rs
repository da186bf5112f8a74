//! The key-value store that experiments replicate: its commands, and a map that applies them.

mod bounded;
mod cas;
mod command;
mod map;
mod records;
mod small;

pub use bounded::Bounded;
pub use cas::Cas;
pub use command::{Command, Outcome, access};
pub use map::MapStore;
pub use records::Records;
