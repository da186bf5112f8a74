//! Faults as data, and their seeded schedule.
//!
//! A schedule is a list of [`ScheduledFault`]s, each of which says what happens to whom and when.
//! It comes from the [`Fault`]s of an experiment file, or from a seed of `racs chaos`. An
//! [`Injector`] turns it into [`Step`]s: the link rules to install and the processes to signal.
//! Every testbed drives the same injector, so the same seed picks the same victims on all of them.

mod compat;
mod conditions;
mod describe;
mod fault;
mod injector;
mod timeline;

pub use compat::{Fault, Kind, Target};
pub use conditions::{Clock, Conditions};
pub use fault::{
    Direction, FaultError, FaultKind, Milestone, ScheduledFault, Scope, Trigger, Victim,
};
pub use injector::{Action, Injector, ProcessAction, Row, Schedule, Step};
#[doc(hidden)]
pub use timeline::LOOK_FOR_LEADER;
