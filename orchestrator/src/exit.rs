//! Exit codes, which scripts rely on.

use std::process::ExitCode;

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    BadInput = 2,
    Violation = 3,
    Interrupted = 130,
}

impl Exit {
    /// The one that a script most needs to hear of. A violation outranks all else.
    pub fn worse(self, other: Self) -> Self {
        std::cmp::max_by_key(self, other, |&exit| (exit == Self::Violation, exit as u8))
    }
}

/// An error in what the user asked for, found before anything started.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

impl From<racs_results::Error> for BadInput {
    fn from(error: racs_results::Error) -> Self {
        Self(error.to_string())
    }
}

/// Prints the error, if there is one, and gives the process's exit code.
pub fn report(outcome: anyhow::Result<Exit>) -> ExitCode {
    let exit = outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        if error.is::<BadInput>() {
            Exit::BadInput
        } else {
            Exit::Failed
        }
    });
    ExitCode::from(exit as u8)
}
