//! Where runs take place for real.
//!
//! Every host runs one `racs agent` for each run. `local` and `ssh` differ only in how they start
//! it and in their [`layout`]; [`coordinator`] does the rest for both. `ec2` provisions hosts for
//! `ssh`.

mod agent;
mod clock;
mod cluster;
mod coordinator;
#[cfg(feature = "ec2")]
mod ec2;
mod layout;
mod leaders;
mod local;
mod logs;
mod nodes;
mod paths;
mod resources;
mod setup;
pub mod sim;
mod ssh;
mod systems;
pub mod tcp;

pub use self::cluster::Cluster;
#[cfg(feature = "ec2")]
pub use self::ec2::Ec2;
pub use self::logs::LOG_FOLLOWS;
pub use self::setup::Setup;

/// What a build without the AWS SDK says when it is asked for EC2.
#[cfg(not(feature = "ec2"))]
pub fn no_ec2() -> anyhow::Error {
    let message = "this build of racs has no EC2 support; in a clone of its source, run \
                   `cargo install --locked --path orchestrator --features ec2`";
    crate::exit::BadInput(message.into()).into()
}
