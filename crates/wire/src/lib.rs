//! Connections between the nodes of a cluster.
//!
//! An [`Endpoint`] turns a TCP connection into a [`Link`], after a handshake that turns away other
//! versions and other clusters. A link carries frames both ways without copying them, bounds its
//! queue, and delays what it sends as the link model says. Its owner polls it, so that one task can
//! take all input that is ready, act on it, and then write once to each peer.

mod credentials;
mod endpoint;
mod frame;
mod hello;
mod link;
mod redial;

pub use credentials::Credentials;
pub use endpoint::{Endpoint, tune};
pub use frame::{FrameDecoder, MAX_FRAME};
pub use hello::{HandshakeError, Hello, Refusal, VERSION};
pub use link::{Emulation, Link, WithTcp};
pub use racs_network::MAX_QUEUED;
#[doc(hidden)]
pub use racs_process::{Alarm, Controller, monotonic};
pub use redial::Redial;
