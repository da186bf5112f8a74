//! Reads the kernel's TCP settings.

use std::fs;

use racs_results::TcpRecord;

/// Those of this thread's network namespace. Only Linux tells any.
pub fn read() -> TcpRecord {
    // A buffer's setting is its least, its first and its greatest size.
    let last_word = |name: &str| {
        let text = fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).ok()?;
        text.split_whitespace().last().map(str::to_owned)
    };
    let number = |name| last_word(name)?.parse::<u64>().ok();
    let mut tcp = TcpRecord::default();
    tcp.congestion_control = last_word("tcp_congestion_control");
    tcp.slow_start_after_idle = number("tcp_slow_start_after_idle").map(|on| on != 0);
    tcp.send_buffer_bytes = number("tcp_wmem");
    tcp.receive_buffer_bytes = number("tcp_rmem");
    tcp
}
