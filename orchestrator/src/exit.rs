//! Exit codes, which scripts rely on.

use std::process::ExitCode;

use racs_process::{output_was_lost, say};
pub use racs_runner::{BadInput, Exit};

/// Prints the error, if there is one, and gives the process's exit code.
pub fn report(outcome: anyhow::Result<Exit>) -> ExitCode {
    let exit = outcome.unwrap_or_else(|error| {
        say(format!("error: {error:#}"));
        if error.is::<BadInput>() {
            Exit::BadInput
        } else if let Some(racs_replica::Error::Fork(_)) = error.downcast_ref() {
            Exit::Violation
        } else {
            Exit::Failed
        }
    });
    ExitCode::from(match output_was_lost() {
        true => exit.worse(Exit::Failed) as u8,
        false => exit as u8,
    })
}
