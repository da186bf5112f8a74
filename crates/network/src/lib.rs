//! Where nodes are, and how long their frames take to reach each other.
//!
//! A [`Topology`] places the nodes in [`Region`]s and gives each a [`Shape`]: its distances and its
//! bandwidth. Faults add [`Rules`]. An [`Egress`] turns both into the arrival time of each frame
//! that one node sends, through a model of [`Tcp`] or over ideal links, and a [`LinkQueue`] holds
//! the frame until then. Nothing here reads a clock or touches a socket, so the simulator and the
//! real transport share one model.

mod egress;
mod path;
mod places;
mod queue;
mod region;
mod rules;
mod tcp;
mod topology;

pub use egress::Egress;
pub use places::TooManyTables;
pub use queue::{FRAME_HEADER, Frame, LinkQueue, MAX_QUEUED};
pub use region::{Region, UnknownRegion, one_way};
pub use rules::{Impairment, Rules};
pub use tcp::{Algorithm, MAX_BUFFER, Tcp, TcpModel};
pub use topology::{Node, Shape, Topology};
