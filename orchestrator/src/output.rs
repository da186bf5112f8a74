//! Standard output, where results go.

use std::io::{self, ErrorKind, Write};

use anyhow::Context;

/// Prints `text` as whole lines. A reader that has had enough, such as `head`, is no error.
pub fn print(text: impl AsRef<str>) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{}", text.as_ref().trim_end_matches('\n')) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// A length of time to the second or minute, as in `1 min 20 s`.
pub fn roughly(time: std::time::Duration) -> String {
    match time.as_secs_f64().ceil() as u64 {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
    }
}

/// Keeps a user's or a host's text from driving the terminal.
pub fn plain(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', " ")
}
