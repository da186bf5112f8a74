//! The `ec2:` block.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Run;
use crate::error::Invalid;

/// Settings of the `ec2` testbed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Ec2Settings {
    /// The type of every instance.
    pub instance_type: Option<String>,
}

impl Ec2Settings {
    pub(crate) fn validate(&self, _runs: &[Run]) -> Result<(), Invalid> {
        Ok(())
    }
}
