//! `network.json`: what carried a run's messages.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::file::{read_json_if_there, write_json};
use crate::{Error, Folder};

const FILE: &str = "network.json";

/// The settings of a TCP. Each is `None` where it does not apply, or could not be read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TcpRecord {
    pub congestion_control: Option<String>,
    pub slow_start_after_idle: Option<bool>,
    /// The most to which a connection's send buffer grows.
    pub send_buffer_bytes: Option<u64>,
    /// The same for its receive buffer.
    pub receive_buffer_bytes: Option<u64>,
}

/// What carried a run's messages.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NetworkRecord {
    /// `model`, `kernel` or `ideal`.
    pub transport: String,
    /// Whether each node had a network namespace.
    pub namespaces: bool,
    /// What held for every node. A setting in which the hosts differ is `None`.
    #[serde(flatten)]
    pub tcp: TcpRecord,
    /// For `kernel`, what was read on each host, by its name.
    pub hosts: BTreeMap<String, TcpRecord>,
}

impl NetworkRecord {
    /// The kernel's TCP on these hosts.
    pub fn of_hosts(hosts: BTreeMap<String, TcpRecord>) -> Self {
        fn shared<T: PartialEq>(mut values: impl Iterator<Item = Option<T>>) -> Option<T> {
            let first = values.next()?;
            values.all(|value| value == first).then_some(first)?
        }
        let each = || hosts.values();
        let tcp = TcpRecord {
            congestion_control: shared(each().map(|tcp| tcp.congestion_control.clone())),
            slow_start_after_idle: shared(each().map(|tcp| tcp.slow_start_after_idle)),
            send_buffer_bytes: shared(each().map(|tcp| tcp.send_buffer_bytes)),
            receive_buffer_bytes: shared(each().map(|tcp| tcp.receive_buffer_bytes)),
        };
        Self {
            transport: "kernel".into(),
            namespaces: false,
            tcp,
            hosts,
        }
    }
}

impl fmt::Display for TcpRecord {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let buffer = |name, bytes: u64| match bytes % (1 << 20) {
            0 => format!("{name} buffers of up to {} MiB", bytes >> 20),
            _ => format!("{name} buffers of up to {bytes} bytes"),
        };
        let after_idle = |on| format!("slow start after idle {}", if on { "on" } else { "off" });
        let parts = [
            self.congestion_control.clone(),
            self.slow_start_after_idle.map(after_idle),
            self.send_buffer_bytes.map(|bytes| buffer("send", bytes)),
            (self.receive_buffer_bytes).map(|bytes| buffer("receive", bytes)),
        ];
        match Vec::from_iter(parts.into_iter().flatten()).join(", ") {
            text if text.is_empty() => f.write_str("settings that could not be read"),
            text => f.write_str(&text),
        }
    }
}

impl Folder {
    pub fn write_network(&self, run: &str, network: &NetworkRecord) -> Result<(), Error> {
        write_json(&self.run_path(run)?.join(FILE), network)
    }

    /// `None` for a run that failed, or that was made before racs recorded this.
    pub fn read_network(&self, run: &str) -> Result<Option<NetworkRecord>, Error> {
        read_json_if_there(&self.run_path(run)?.join(FILE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_all_hosts_share_stands_for_the_run() {
        let host = |name: &str, algorithm: &str| {
            let tcp = TcpRecord {
                congestion_control: Some(algorithm.into()),
                send_buffer_bytes: Some(4 << 20),
                ..TcpRecord::default()
            };
            (name.to_owned(), tcp)
        };
        let network = NetworkRecord::of_hosts([host("a", "cubic"), host("b", "bbr")].into());
        assert_eq!(network.tcp.to_string(), "send buffers of up to 4 MiB");
    }
}
