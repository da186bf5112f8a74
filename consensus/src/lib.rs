//! Consensus protocols as pure state machines: no clock, socket, disk or ambient randomness.
//!
//! A runtime picks a protocol from the [`registry`], feeds its [`Protocol`] with inputs, and acts on
//! the [`Output`]. An [`Executor`] carries out the output's tasks on a [`StateMachine`].
//!
//! A protocol that orders one log implements [`log::Log`], and gets forwarding, batching,
//! exactly-once apply, snapshot transfer and SADL from [`log::Node`].

mod applied;
mod backoff;
mod batch;
mod batching;
pub mod codec;
mod compat;
mod config;
mod digest;
mod election;
mod executor;
pub mod log;
mod machine;
mod options;
mod packed;
mod peak;
mod prefetch;
mod protocol;
mod recovery;
pub mod registry;
mod rejoin;
mod relay;
mod replica_set;
mod sadl;
mod spec;
mod state_file;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod throttle;
mod traffic;
mod transfer;

// The protocols. `build.rs` puts the `PROTOCOLS` of each folder in the registry, in this order.
mod racs;
mod raft;

mod multi_paxos;

mod epaxos;

mod quepaxa;
mod rabia;

pub use backoff::Backoff;
pub use batch::{Batch, BatchId, MAX_BATCH_BYTES, Reply};
pub use codec::{MAX_MESSAGE_BYTES, Malformed};
#[doc(hidden)]
pub use compat::Flaw;
pub use config::{Config, InvalidTuning, MAX_REPLICAS, ReplicaId, Tuning};
pub use digest::DigestPoint;
pub use executor::{Checkpoint, Effect, Executor, Task};
pub use machine::{Access, Pieces, StateMachine};
pub use options::{Options, PlantedBug, TuningKey, TuningValue};
pub use packed::{Packed, Packer};
pub use protocol::{Event, Output, Protocol, Role, Status, Stored};
pub use recovery::Recovery;
pub use relay::{Delays, RELAY};
pub use spec::{Order, Spec, Start};
pub use state_file::StateFiles;
pub use traffic::{MessageType, Traffic};
