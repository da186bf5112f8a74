//! The `sim:` block.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::Invalid;
use crate::{Run, Store};

/// Settings of the simulator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SimSettings {}

impl SimSettings {
    pub(crate) fn validate(&self, runs: &[Run]) -> Result<(), Invalid> {
        if runs.iter().any(|run| run.store == Store::Redis) {
            return Err(Invalid::new("store", "the simulator cannot run Redis")
                .help("use `store: map`, or `--testbed local`"));
        }
        Ok(())
    }
}
