//! A deterministic simulator and bug hunter.
//!
//! It runs the real protocols, store and client in virtual time, and stands in for what the real
//! replica adds: the clock, the links, the disk and the CPU. [`Experiment`] measures with it, and
//! [`chaos`] attacks with it.

pub mod chaos;
mod disk;
mod experiment;
mod footprint;
mod guard;
mod links;
mod replica;
mod stale;
mod tape;
mod trace;
mod turn;
mod weight;
mod world;

pub use experiment::Experiment;
#[doc(hidden)]
pub use experiment::Watch;
#[doc(hidden)]
pub use footprint::Footprint;
pub use replica::{Cpu, Halt};
