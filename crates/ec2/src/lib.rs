//! Clusters on Amazon EC2.
//!
//! [`LaunchRequest::check`] reads every region, rehearses the launch, and creates nothing.
//! [`LaunchRequest::fill`] launches the hosts, or takes over a kept cluster. A [`Cluster`] must end
//! in [`Cluster::destroy`] or [`Cluster::keep`]. If the process dies first, the instances terminate
//! themselves when their [`lease`] runs out, and [`Account`] finds the rest by its tags.
//!
//! Only the `api` module and [`Account`] touch the AWS SDK.

mod account;
mod api;
mod boot;
mod cluster;
mod error;
mod folder;
mod host;
pub mod lease;
mod provision;
mod quota;
mod resource;
mod spec;
mod survey;
mod sweep;

use std::fmt::Display;
use std::io::Write;

pub use account::{Account, Found, Inventory};
pub use api::Stop;
pub use boot::{SET_TCP, WAIT_UNTIL_SET_UP};
/// The released name of [`LaunchRequest`].
#[doc(hidden)]
pub use cluster::LaunchRequest as Order;
pub use cluster::{Cluster, LaunchRequest};
pub use error::Error;
pub use folder::forget_keys;
pub use host::Host;
pub use quota::Quota;
use resource::Resource;
pub use resource::{Kind, Labels};
pub use spec::{Site, Spec};

/// Reports progress. Unlike `eprintln!` it survives a closed terminal, as a clean-up must.
pub fn say(message: impl Display) {
    let _ = writeln!(std::io::stderr(), "{message}");
}
