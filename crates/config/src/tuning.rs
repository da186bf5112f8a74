//! The `tuning:` block.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use racs_consensus::{InvalidTuning, Spec, Tuning, TuningKey, TuningValue, registry};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::error::Invalid;
use crate::tree::same_name;
use crate::units::{Count, Period, ScalarText, Size, switch};

/// The protocols' settings. Each protocol uses those that apply to it.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = add_own_keys)]
pub struct TuningSettings {
    /// How long a replica waits to hear from a leader.
    view_timeout: Period,
    /// The most commands in a client's batch, and in a block.
    batch_size: Count,
    /// The shortest time between two batches, or two blocks, that are not full.
    batch_time: Period,
    /// The most blocks that a leader has in flight.
    pipeline: Count,
    /// The length of each replica's chain in a RACS fallback, or `auto`.
    fallback_blocks: Blocks,
    /// The most bundles that a SADL replica spreads at once. The paper's is 1.
    sadl_window: Count,
    /// Whether a SADL-RACS leader proposes bundles before they are known to be available.
    early_tips: bool,
    /// The most bytes in a block.
    block_bytes: Size,
    /// The most bytes from its own clients that a replica holds before it pushes back.
    backlog_bytes: Size,
    /// How much committed history a replica keeps. A peer that is further behind gets a snapshot.
    retained_bytes: Size,
    /// The keys that belong to one protocol, as far as they are given.
    #[serde(flatten)]
    #[schemars(skip)]
    own: BTreeMap<&'static str, OwnValue>,
}

/// A number, or `None` for `auto`.
#[derive(Clone, Copy, Debug)]
struct Blocks(Option<usize>);

impl Default for TuningSettings {
    fn default() -> Self {
        let tuning = Tuning::default();
        Self {
            view_timeout: Period(tuning.view_timeout),
            batch_size: Count(tuning.batch_size as u64),
            batch_time: Period(tuning.batch_time),
            pipeline: Count(tuning.pipeline as u64),
            fallback_blocks: Blocks(tuning.fallback_blocks),
            sadl_window: Count(tuning.sadl_window as u64),
            early_tips: tuning.early_tips,
            block_bytes: Size(tuning.block_bytes as u64),
            backlog_bytes: Size(tuning.backlog_bytes as u64),
            retained_bytes: Size(tuning.retained_bytes as u64),
            own: BTreeMap::new(),
        }
    }
}

impl TuningSettings {
    pub fn resolve(&self) -> Result<Tuning, Invalid> {
        let tuning = Tuning {
            view_timeout: self.view_timeout.0,
            batch_size: self.batch_size.0 as usize,
            batch_time: self.batch_time.0,
            pipeline: self.pipeline.0 as usize,
            fallback_blocks: self.fallback_blocks.0,
            sadl_window: self.sadl_window.0 as usize,
            early_tips: self.early_tips,
            block_bytes: self.block_bytes.0 as usize,
            backlog_bytes: self.backlog_bytes.0 as usize,
            retained_bytes: self.retained_bytes.0 as usize,
        };
        tuning.validate().map_err(out_of_range)?;
        Ok(tuning)
    }

    /// The protocol of this name, if there is one, with the values that are given for its own keys.
    pub fn variant_of(&self, protocol: &str) -> Result<Option<&'static Spec>, Invalid> {
        let Some(spec) = registry::find(protocol) else {
            return Ok(None);
        };
        let variant = spec.with_values(|key| Some(self.own.get(key.name)?.0));
        let variant = variant.map_err(out_of_range)?;
        let wants_index = (self.own.get("reads"))
            .is_some_and(|OwnValue(value)| *value == TuningValue::Word("index"));
        if wants_index && !variant.options().reads_by_index() {
            let message = format!("{protocol} cannot serve reads by ReadIndex");
            let help = "set `tuning.reads: log`, or give the other protocols a case of their own";
            return Err(Invalid::new("tuning.reads", message).help(help));
        }
        Ok(Some(variant))
    }
}

fn out_of_range(invalid: InvalidTuning) -> Invalid {
    Invalid::new(format!("tuning.{}", invalid.setting), invalid.to_string())
}

/// The shared keys, and then those of the protocols that are registered by now.
fn key_names() -> &'static [&'static str] {
    // Serde wants a list that lives for ever, so the last one is kept for the next call.
    static LAST: Mutex<&[&str]> = Mutex::new(&[]);
    let own = registry::tuning_keys().into_iter().map(|key| key.name);
    let names = Vec::from_iter(Tuning::KEYS.iter().copied().chain(own));
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    if *last != names {
        *last = names.leak();
    }
    *last
}

impl<'de> Deserialize<'de> for TuningSettings {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_struct("TuningSettings", key_names(), Self::default())
    }
}

impl<'de> de::Visitor<'de> for TuningSettings {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("`key: value` pairs")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(KeyName(name)) = map.next_key()? {
            match name {
                "view_timeout" => self.view_timeout = map.next_value()?,
                "batch_size" => self.batch_size = map.next_value()?,
                "batch_time" => self.batch_time = map.next_value()?,
                "pipeline" => self.pipeline = map.next_value()?,
                "fallback_blocks" => self.fallback_blocks = map.next_value()?,
                "sadl_window" => self.sadl_window = map.next_value()?,
                "early_tips" => self.early_tips = map.next_value()?,
                "block_bytes" => self.block_bytes = map.next_value()?,
                "backlog_bytes" => self.backlog_bytes = map.next_value()?,
                "retained_bytes" => self.retained_bytes = map.next_value()?,
                _ => {
                    let key = registry::tuning_keys()
                        .into_iter()
                        .find(|key| key.name == name);
                    let value = match key.map(|key| (key.default, key)) {
                        Some((TuningValue::Flag(_), _)) => TuningValue::Flag(map.next_value()?),
                        Some((TuningValue::Duration(_), _)) => {
                            TuningValue::Duration(map.next_value::<Period>()?.0)
                        }
                        Some((TuningValue::Word(_), key)) => map.next_value_seed(Word(key))?,
                        _ => TuningValue::Count(map.next_value::<Count>()?.0),
                    };
                    self.own.insert(name, OwnValue(value));
                }
            }
        }
        Ok(self)
    }
}

struct KeyName(&'static str);

impl<'de> Deserialize<'de> for KeyName {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (name, known) = (String::deserialize(input)?, key_names());
        let found = known.iter().find(|known| **known == name);
        found
            .map(|name| Self(name))
            .ok_or_else(|| de::Error::unknown_field(&name, known))
    }
}

/// Reads one of a key's words, or a duration if it takes one.
struct Word(&'static TuningKey);

impl<'de> de::DeserializeSeed<'de> for Word {
    type Value = TuningValue;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<TuningValue, D::Error> {
        let text = input.deserialize_any(ScalarText("a word"))?;
        match self.0.words.iter().find(|word| same_name(word, &text)) {
            Some(word) => Ok(TuningValue::Word(word)),
            None if self.0.takes_flag() => switch(&text)
                .map(TuningValue::Flag)
                .ok_or_else(|| de::Error::unknown_variant(&text, &["auto", "true", "false"])),
            None if self.0.takes_duration() => (text.parse().map_err(de::Error::custom))
                .map(|Period(time)| TuningValue::Duration(time)),
            None => Err(de::Error::unknown_variant(&text, self.0.words)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct OwnValue(TuningValue);

impl Serialize for OwnValue {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            TuningValue::Count(count) => count.serialize(out),
            TuningValue::Duration(duration) => Period(duration).serialize(out),
            TuningValue::Flag(flag) => flag.serialize(out),
            other => out.collect_str(&other),
        }
    }
}

fn add_own_keys(schema: &mut Schema) {
    for key in registry::tuning_keys() {
        let types = match key.default {
            TuningValue::Flag(_) => &["boolean"][..],
            _ if key.takes_flag() => &["string", "boolean"],
            _ => &["string", "number"],
        };
        schema.ensure_object()["properties"][key.name] = serde_json::json!({
            "description": key.help,
            "type": types,
            "default": OwnValue(key.default),
        });
        if !key.words.is_empty() && !key.takes_duration() && !key.takes_flag() {
            schema.ensure_object()["properties"][key.name]["enum"] = key.words.into();
        }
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
        json_schema!({"anyOf": [{"const": "auto"}, {"type": "integer", "minimum": 2}]})
    }
}
