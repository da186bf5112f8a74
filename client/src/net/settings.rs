//! What a client is told before it connects.

use racs_wire::{Credentials, Emulation};
use serde::{Deserialize, Serialize};

use crate::{Load, Options};

/// The first line of a controlled client's input.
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

/// The settings, and beside them what came later. With no options, the client reports no log.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WithOptions {
    #[serde(flatten)]
    pub settings: Settings,
    pub options: Option<Options>,
}

impl WithOptions {
    pub fn new(settings: Settings, options: Options) -> Self {
        let options = Some(options);
        Self { settings, options }
    }
}
