//! Offers the generator's load to systems from outside racs.
//!
//! [`Resp`] and [`Etcd`] only turn a [`Request`] into bytes, and bytes into an [`Answer`]. One
//! [`Session`] does the rest for both: the schedule, failing over, and deciding what may be sent
//! again. [`Native`] is racs's own client, and [`Adapter`] talks through a program of the user's.

mod adapter;
mod backlog;
mod connection;
mod dialer;
mod etcd;
mod native;
mod pool;
mod resp;
mod session;

pub use adapter::Adapter;
pub use connection::{Answer, Connection, Request};
pub use etcd::{Etcd, SerializableEtcd};
pub use native::Native;
pub use resp::Resp;
pub use session::Session;
