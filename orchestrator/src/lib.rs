//! Benchmarks and chaos-tests consensus protocols.
//!
//! [`main`] is the whole `racs` command, with your own protocols added. To do without a command
//! line, read an experiment with [`plan`], carry it out with [`runner`], and read its [`results`].

// These macros panic on a closed or full stream.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod commands;
mod exit;

use std::process::ExitCode;

use clap::Parser;
use racs_consensus::{Spec, registry};
pub use {
    racs_analysis as analysis, racs_consensus as consensus, racs_faults as faults,
    racs_network as network, racs_plan as plan, racs_results as results, racs_runner as runner,
    racs_sim as sim,
};

#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `racs` command on this process's arguments, with `protocols` beside the built-in ones.
///
/// The testbeds start this same program as their agents, replicas and clients. So call this first
/// in your `main`, before anything prints or starts a thread.
pub fn main(protocols: &'static [Spec]) -> ExitCode {
    racs_process::survive_file_size_limit();
    // The parser and its help read the registry.
    let registered = registry::register(protocols).map_err(anyhow::Error::from);
    exit::report(registered.and_then(|()| commands::Cli::parse().run()))
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
struct LibraryPage;
