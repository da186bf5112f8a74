//! Giving every key a value before the warm-up.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Load;

/// Who does it. The value is all zeros, and stands in the history as the key's initial state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Preload {
    /// Each replica's store starts with the values, which takes no time on the network.
    Stores,
    /// The clients write them, as they must for an outside system.
    Clients,
}

impl Preload {
    /// How long the clients may take.
    pub const PATIENCE: Duration = Duration::from_secs(600);
}

impl Load {
    /// Every key that a command may name, the hot key too.
    pub fn all_keys(&self) -> racs_store::Records {
        let count = crate::keys::ordinary_keys(self) + 1;
        racs_store::Records::new(count, self.workload.key_size, self.workload.value_size)
    }
}
