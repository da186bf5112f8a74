//! The `racs` command.

mod agent;
mod commands;
mod exit;
mod interrupt;
mod output;
#[cfg(feature = "ec2")]
mod question;
mod runner;
mod testbed;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    exit::report(commands::Cli::parse().run())
}
