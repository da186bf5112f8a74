//! One replica, without the rest of the toolkit.

// These macros panic on a closed or full stream.
#![deny(clippy::print_stdout, clippy::print_stderr)]

use std::process::ExitCode;

use clap::Parser;
use racs_process::{output_was_lost, say};
use racs_replica::cli;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs one replica of a replicated key-value store.
#[derive(Parser)]
#[command(name = "racs-replica", version)]
struct Command {
    #[command(flatten)]
    args: cli::Args,
}

fn main() -> ExitCode {
    racs_process::survive_file_size_limit();
    let Err(failure) = cli::run(Command::parse().args) else {
        return ExitCode::from(u8::from(output_was_lost()));
    };
    say(format!("error: {failure}"));
    ExitCode::from(failure.exit_code())
}
