//! Consensus protocols as pure state machines: no clock, socket, disk or ambient randomness.
//!
//! A driver picks a protocol from the [`registry`], feeds its [`Protocol`] with inputs, and acts on
//! the [`Output`]. An [`Executor`] carries out the output's tasks on a [`StateMachine`].
//!
//! A protocol that orders one log implements [`log::Log`], and gets forwarding, batching,
//! exactly-once apply, snapshot transfer and SADL from [`log::Node`].

mod applied;
mod backoff;
mod batch;
pub mod codec;
mod config;
mod digest;
mod election;
mod epaxos;
mod executor;
pub mod log;
mod machine;
mod multi_paxos;
mod packed;
mod prefetch;
mod protocol;
mod racs;
mod raft;
pub mod registry;
mod sadl;
mod transfer;

pub use backoff::Backoff;
pub use batch::{Batch, BatchId, MAX_BATCH_BYTES, Reply};
pub use codec::{MAX_MESSAGE_BYTES, Malformed};
pub use config::{Config, Flaw, InvalidTuning, MAX_REPLICAS, ReplicaId, Tuning};
pub use digest::DigestPoint;
pub use executor::{Effect, Executor, Task};
pub use machine::{Access, StateMachine};
pub use packed::{Packed, Packer};
pub use protocol::{Event, Output, Protocol, Role, Status, Stored};
pub use registry::{Order, Spec};
