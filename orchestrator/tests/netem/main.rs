//! Link faults through real netem. These tests run one at a time, in the guest that `init` sets up.

mod agent;
mod control;
mod experiment;
mod hosts;
mod link;
mod router;
#[allow(dead_code, reason = "the other end-to-end tests use the rest")]
#[path = "../racs/sshd.rs"]
mod sshd;
#[allow(dead_code, reason = "the other end-to-end tests use the rest")]
#[path = "../racs/support.rs"]
mod support;

const RACS: &str = "/usr/bin/racs";
