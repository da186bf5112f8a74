//! The `tuning:` block.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::error::Invalid;
use crate::units::{Count, Period, ScalarText};

/// The protocols' settings, resolved.
#[derive(Clone, Debug, PartialEq)]
pub struct Tuning {
    pub view_timeout: Duration,
    pub batch_size: usize,
    pub batch_time: Duration,
    pub pipeline: usize,
    pub fallback_blocks: Option<usize>,
    pub sadl_window: usize,
}

/// The protocols' settings. Each protocol uses those that apply to it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TuningSettings {
    /// How long a replica waits for progress before it gives up on the leader.
    view_timeout: Period,
    /// The most commands in a batch.
    #[schemars(with = "Count")]
    batch_size: usize,
    /// The longest that a command waits for its batch to fill.
    batch_time: Period,
    /// The most blocks that a leader has in flight.
    #[schemars(with = "Count")]
    pipeline: usize,
    /// The length of each replica's chain in a RACS fallback, or `auto`.
    fallback_blocks: Blocks,
    /// The most batches that a SADL replica spreads at once. The paper's is 1.
    #[schemars(with = "Count")]
    sadl_window: usize,
}

/// A number, or `None` for `auto`.
#[derive(Clone, Copy, Debug)]
struct Blocks(Option<usize>);

impl Default for TuningSettings {
    fn default() -> Self {
        Self {
            view_timeout: Period(Duration::from_millis(450)),
            batch_size: 1000,
            batch_time: Period(Duration::from_millis(1)),
            pipeline: 64,
            fallback_blocks: Blocks(None),
            sadl_window: 64,
        }
    }
}

impl TuningSettings {
    pub fn resolve(&self) -> Result<Tuning, Invalid> {
        Ok(Tuning {
            view_timeout: self.view_timeout.0,
            batch_size: self.batch_size,
            batch_time: self.batch_time.0,
            pipeline: self.pipeline,
            fallback_blocks: self.fallback_blocks.0,
            sadl_window: self.sadl_window,
        })
    }
}

impl Serialize for Blocks {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Some(blocks) => blocks.serialize(out),
            None => "auto".serialize(out),
        }
    }
}

impl<'de> Deserialize<'de> for Blocks {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        const EXPECTED: &str = "a whole number or `auto`";
        let text = input.deserialize_any(ScalarText(EXPECTED))?;
        match text.parse() {
            Ok(Count(blocks)) => Ok(Self(Some(blocks as usize))),
            Err(_) if text.eq_ignore_ascii_case("auto") => Ok(Self(None)),
            Err(_) => Err(de::Error::invalid_type(
                de::Unexpected::Str(&text),
                &EXPECTED,
            )),
        }
    }
}

impl JsonSchema for Blocks {
    fn schema_name() -> Cow<'static, str> {
        "Blocks".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"const": "auto"}, {"type": "integer", "minimum": 1}]})
    }
}
