//! How an agent drives `racs client --controlled`: one JSON value a line, and a log on stderr.
//!
//! The client answers its [`Settings`] with [`Report::Connected`]. After [`Order::Start`] it offers
//! its load, writes [`Report::Finished`] and exits with code 0. [`Order::Rules`] may come at any
//! time. A client exits when its input closes.

use std::time::SystemTime;

use racs_network::Rules;
use racs_results::ClientMeasurement;
use racs_wire::{Credentials, Emulation};
use serde::{Deserialize, Serialize};

use crate::Load;

/// The first line.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    pub load: Load,
    pub credentials: Credentials,
    /// Every replica's `host:port` for clients, by replica number.
    pub replicas: Vec<String>,
    /// Replica numbers in the order in which to try them.
    pub preference: Vec<usize>,
    pub emulation: Emulation,
}

/// Every later line.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// The measured window begins at `window`, on this host's clock, and the warm-up before it.
    Start { window: SystemTime },
    /// Replaces the impairments of the emulated links.
    Rules(Rules),
}

/// A line from the client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    /// A replica has been reached.
    Connected,
    /// The drain is over, or every command has been answered.
    Finished(ClientMeasurement),
}
