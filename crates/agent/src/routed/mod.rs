//! Distances and link faults for programs that cannot emulate them, on one machine.
//!
//! Each node gets a network namespace whose only way out is a TUN device. The agent holds the other
//! end of every device, and passes packets between them as the link model says.

mod address;
#[cfg(target_os = "linux")]
mod namespace;
#[cfg(target_os = "linux")]
mod netlink;
#[cfg(target_os = "linux")]
mod router;

pub use self::address::address;
#[cfg(not(target_os = "linux"))]
pub use self::elsewhere::{Namespace, Router, isolate};
#[cfg(target_os = "linux")]
pub use self::{
    namespace::{Namespace, isolate},
    router::Router,
};

#[cfg(not(target_os = "linux"))]
mod elsewhere {
    use std::time::Duration;

    use racs_network::{Node, Rules, Shape};

    const REFUSAL: &str = "only Linux has network namespaces";

    pub enum Namespace {}

    impl Namespace {
        pub fn receive(&self, _: &mut tokio::process::Command) {}

        pub fn tcp(&self) -> racs_results::TcpRecord {
            match *self {}
        }
    }

    pub fn isolate() -> anyhow::Result<()> {
        anyhow::bail!(REFUSAL)
    }

    pub struct Router;

    impl Router {
        pub fn start(_: Vec<(Node, Shape, u64)>, _: racs_plan::Network) -> anyhow::Result<Self> {
            anyhow::bail!(REFUSAL)
        }

        pub fn namespace(&self, _: Node) -> anyhow::Result<Namespace> {
            anyhow::bail!(REFUSAL)
        }

        pub fn set_rules(&self, _: Vec<(Node, Rules)>) {}

        pub fn cpu(&self) -> anyhow::Result<Duration> {
            anyhow::bail!(REFUSAL)
        }
    }
}
