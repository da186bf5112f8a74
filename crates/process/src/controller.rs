//! A node's line to the program that started it: JSON lines on standard input and output.

use std::io;
use std::time::{Instant, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Stdin, Stdout};

/// The keys that a client reads back make the longest.
const MAX_LINE: usize = 32 << 20;

/// The program on this process's standard input and output.
///
/// A read of standard input cannot be cancelled, so end the runtime with `shutdown_background`.
pub struct Controller {
    input: BufReader<Stdin>,
    line: Vec<u8>,
    output: Stdout,
}

impl Controller {
    pub fn on_stdio() -> Self {
        Self {
            input: BufReader::new(tokio::io::stdin()),
            line: Vec::new(),
            output: tokio::io::stdout(),
        }
    }

    /// The next line, or `None` once the controller is gone. Cancelling this loses nothing.
    pub async fn hear<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let mut input = (&mut self.input).take((MAX_LINE - self.line.len()) as u64);
        input.read_until(b'\n', &mut self.line).await?;
        let line = std::mem::take(&mut self.line);
        if line.is_empty() {
            return Ok(None);
        }
        // The parser's own message could quote a secret.
        serde_json::from_slice(&line).map(Some).map_err(|error| {
            io::Error::other(format!(
                "a line on standard input is not understood at column {}: \
                 `--controlled` is for `racs agent` of the same version",
                error.column()
            ))
        })
    }

    /// Writes one line.
    pub async fn tell(&mut self, report: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(report)?;
        line.push(b'\n');
        self.output.write_all(&line).await?;
        self.output.flush().await
    }
}

/// Places a wall-clock time on the monotonic clock, which later steps of the wall clock leave alone.
pub fn monotonic(time: SystemTime) -> Instant {
    // A thread that is preempted between the two clocks would shift all its node's times, and its
    // history could then look like a violation. The quickest of a few readings was not.
    let read = |_| (Instant::now(), SystemTime::now(), Instant::now());
    let readings: [_; 4] = std::array::from_fn(read);
    let quickest = readings
        .into_iter()
        .min_by_key(|&(before, _, after)| after - before);
    let (now, wall, _) = quickest.unwrap_or(readings[0]);
    match time.duration_since(wall) {
        Ok(ahead) => now.checked_add(ahead),
        Err(past) => now.checked_sub(past.duration()),
    }
    .unwrap_or(now)
}
