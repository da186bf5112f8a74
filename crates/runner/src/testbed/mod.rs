//! Where runs take place for real.
//!
//! Every host runs one `racs agent` for each run. `local` and `ssh` differ only in how they start
//! it and in their [`layout`]; [`coordinator`] does the rest for both. `ec2` provisions hosts for
//! `ssh`.

mod agent;
pub mod budget;
mod clock;
mod cluster;
mod coordinator;
#[cfg_attr(not(feature = "ec2"), path = "no_ec2.rs")]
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
#[cfg(not(feature = "ec2"))]
pub use self::ec2::no_ec2;
pub use self::ec2::{Ec2, Order};
pub use self::logs::LOG_FOLLOWS;
pub use self::setup::Setup;
pub use self::systems::check_files;
