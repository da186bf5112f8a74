//! Random fault schedules, checked for safety and progress.
//!
//! A seed picks a cluster, its tuning, its workload and its faults, all before the run begins.
//! [`Hunt::run`] runs many seeds on all cores. [`Hunt::replay`] runs one again with a trace, and
//! [`Replay::shrink`] removes the faults that its failure does not need.

mod compat;
mod failure;
mod findings;
mod hunt;
mod nemesis;
mod random;
mod replay;
mod scenario;
mod schedule;
mod trial;
mod witness;

#[doc(hidden)]
pub use self::compat::{Rule, Subject, Tally};
pub use self::failure::Failure;
pub use self::findings::Findings;
pub use self::hunt::{Hunt, Transport};
pub use self::replay::Replay;
pub use self::trial::Outcome;
