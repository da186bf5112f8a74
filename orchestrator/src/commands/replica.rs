//! `racs replica`.

pub use racs_replica::cli::Args;
use racs_replica::cli::{self, Failure};

use crate::exit::{BadInput, Exit};

pub fn run(args: Args) -> anyhow::Result<Exit> {
    cli::run(args).map_err(classify)?;
    Ok(Exit::Done)
}

/// Gives a node's failure its exit code.
pub fn classify(failure: Failure) -> anyhow::Error {
    match failure {
        Failure::BadInput(problem) => BadInput(problem).into(),
        Failure::Stopped(error) => error.into(),
    }
}
