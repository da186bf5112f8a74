//! Text for people to read.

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

/// As in `1 run` and `2 runs`.
pub fn runs(count: usize) -> String {
    format!("{count} run{}", if count == 1 { "" } else { "s" })
}
