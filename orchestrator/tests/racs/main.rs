//! End-to-end tests of the `racs` command.
//!
//! They must hold on a loaded machine, so they wait for conditions, give answers a long drain, and
//! bound latencies only from below.

mod attack;
mod authors;
mod cli;
mod damage;
mod hardened;
#[cfg(target_os = "linux")]
mod hunt;
mod instruments;
mod library;
mod local;
#[cfg(target_os = "linux")]
mod maelstrom;
// Only Linux tells a process how much memory it uses.
#[cfg(target_os = "linux")]
mod memory;
mod overload;
mod paper;
mod processes;
mod results;
#[cfg(target_os = "linux")]
mod routing;
mod runner;
mod safety;
mod sim;
// The rig's hosts are addresses in 127.0.0.0/8, which only Linux has without setup.
#[cfg(target_os = "linux")]
mod ssh;
#[cfg(target_os = "linux")]
mod sshd;
mod support;
// These need /dev/full, and a file system that takes any bytes as a name.
#[cfg(target_os = "linux")]
mod surroundings;
// Only Linux can trace a daemon, and has the namespaces that give a program its distances.
#[cfg(target_os = "linux")]
mod systems;
mod transport;
mod workloads;

const RACS: &str = env!("CARGO_BIN_EXE_racs");
