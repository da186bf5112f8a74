//! Reads typed settings from the tree: forgiving about spelling, exact about where a mistake is.

use std::fmt::Display;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, Error as _, Expected, Unexpected, Visitor};

use super::{Entry, Node, Value, same_name};
use crate::error::Invalid;
use crate::units::Count;

pub(super) const DUPLICATE_HELP: &str =
    "keep one of them; to try several values, list them under `sweep`";

impl de::Error for Invalid {
    fn custom<T: Display>(message: T) -> Self {
        Self::new("", message.to_string())
    }

    fn invalid_type(found: Unexpected, expected: &dyn Expected) -> Self {
        let message = |found: &str| Self::custom(format!("expected {expected}, found {found}"));
        match found {
            Unexpected::Seq => {
                message("a list").help("to try several values, list them under `sweep`")
            }
            Unexpected::Unit => message("nothing"),
            Unexpected::Map if expected.to_string() == "a string" => {
                message("a map").help("if it is text in braces, quote it, as in \"{replica}\"")
            }
            Unexpected::Map => message("a map"),
            Unexpected::Str(text) => message(&format!("`{text}`")),
            other => message(&other.to_string()),
        }
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self::unknown("value", name, known)
    }

    fn unknown_field(name: &str, known: &'static [&'static str]) -> Self {
        let invalid = Self::unknown("key", name, known);
        match name.split_once(['.', ':']) {
            Some((outer, inner)) if known.contains(&outer) && name.contains(':') => {
                invalid.help(format!("put a space after the colon: `{outer}: {inner}`"))
            }
            Some((outer, inner)) if known.contains(&outer) => {
                invalid.help(format!("nest it: `{outer}: {{{inner}: ...}}`"))
            }
            // Inside braces, a comma ends the value and starts the next key.
            _ if name.starts_with(|c: char| c.is_ascii_digit()) => {
                invalid.help("a number cannot hold a comma: write `10_000` or `0.5`")
            }
            _ => invalid,
        }
    }

    fn missing_field(name: &'static str) -> Self {
        Self::custom(format!("`{name}` is missing"))
            .help("add it; `racs init` shows an example of every setting")
    }
}

/// The spelling in `known` that `name` stands for, or else `name` itself.
fn spelling<'a>(name: &'a str, known: &[&'a str]) -> &'a str {
    let exact = known.iter().find(|&&known| known == name);
    exact
        .or_else(|| known.iter().find(|known| same_name(known, name)))
        .unwrap_or(&name)
}

impl Node {
    fn text(&self, expected: &str) -> Result<&str, Invalid> {
        let found = match &self.value {
            Value::Text(text) => return Ok(text),
            Value::Null => Unexpected::Unit,
            Value::List(_) => Unexpected::Seq,
            Value::Map(_) => Unexpected::Map,
        };
        Err(Invalid::invalid_type(found, &expected).at(&self.origin))
    }

    fn locate<T>(&self, result: Result<T, Invalid>) -> Result<T, Invalid> {
        result.map_err(|invalid| invalid.at(&self.origin))
    }
}

/// Covers the types that settings have: none is a signed integer, a tuple or a derived newtype.
impl<'de> Deserializer<'de> for &'de Node {
    type Error = Invalid;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        self.locate(match &self.value {
            Value::Null => visitor.visit_unit(),
            Value::Text(text) => visitor.visit_borrowed_str(text),
            Value::List(items) => visitor.visit_seq(Items(items.iter())),
            Value::Map(entries) => visitor.visit_map(Entries::new(entries, &[])),
        })
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let text = self.text("true or false")?;
        self.locate(match crate::units::switch(text) {
            Some(flag) => visitor.visit_bool(flag),
            None => Err(Invalid::invalid_type(
                Unexpected::Str(text),
                &"true or false",
            )),
        })
    }

    fn deserialize_u16<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let count = self
            .text("a whole number")?
            .parse()
            .map_err(Invalid::custom);
        self.locate(count.and_then(|Count(count)| visitor.visit_u64(count)))
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let text = self.text("a number")?;
        match text.trim().replace('_', "").parse::<f64>() {
            Ok(number) if number.is_finite() => self.locate(visitor.visit_f64(number)),
            _ => self.locate(match text.parse() {
                Ok(Count(count)) => visitor.visit_f64(count as f64),
                Err(_) => Err(Invalid::invalid_type(
                    Unexpected::Str(text),
                    &"a number such as 0.5",
                )),
            }),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        match self.value {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Invalid> {
        let list = self.locate(visitor.visit_seq(Items(self.items().iter())));
        list.map_err(|invalid| match &self.value {
            Value::Text(text) if text.contains(", ") => Invalid::custom("a list needs brackets")
                .help(format!("write `[{text}]`"))
                .at(&self.origin),
            _ => invalid,
        })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Invalid> {
        self.locate(match self.value {
            Value::Null | Value::Map(_) => visitor.visit_map(Entries::new(self.entries(), fields)),
            _ => Err(Invalid::custom("expected `key: value` pairs here")
                .help(format!("the keys are: {}", fields.join(", ")))),
        })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Invalid> {
        let text = self.text(&format!("one of {}", variants.join(", ")))?;
        self.locate(visitor.visit_enum(StrDeserializer::new(spelling(text, variants))))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 f32 char str string bytes byte_buf unit unit_struct newtype_struct tuple
        tuple_struct map identifier ignored_any
    }
}

struct Items<'a>(std::slice::Iter<'a, Node>);

impl<'de> de::SeqAccess<'de> for Items<'de> {
    type Error = Invalid;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Invalid> {
        self.0
            .next()
            .map(|item| item.locate(seed.deserialize(item)))
            .transpose()
    }
}

struct Entries<'a> {
    rest: std::slice::Iter<'a, Entry>,
    /// The keys of the struct that is being read; none for a map.
    fields: &'static [&'static str],
    seen: Vec<&'a str>,
    value: Option<&'a Node>,
}

impl<'a> Entries<'a> {
    fn new(entries: &'a [Entry], fields: &'static [&'static str]) -> Self {
        Self {
            rest: entries.iter(),
            fields,
            seen: Vec::new(),
            value: None,
        }
    }
}

impl<'de> de::MapAccess<'de> for Entries<'de> {
    type Error = Invalid;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Invalid> {
        for entry in self.rest.by_ref() {
            let key = spelling(&entry.key, self.fields);
            if self.fields.contains(&key) {
                if self.seen.contains(&key) {
                    let invalid = Invalid::custom(format!("duplicate key `{key}`"));
                    return Err(invalid.help(DUPLICATE_HELP).at(&entry.key_origin));
                }
                self.seen.push(key);
                // A setting with no value takes its default, which is how `--set` removes one.
                if let Value::Null = entry.node.value {
                    continue;
                }
            }
            self.value = Some(&entry.node);
            let key = seed.deserialize(StrDeserializer::<Invalid>::new(key));
            return key
                .map(Some)
                .map_err(|invalid| invalid.at(&entry.key_origin));
        }
        Ok(None)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Invalid> {
        let node = self
            .value
            .take()
            .ok_or_else(|| Invalid::custom("a value has no key"))?;
        node.locate(seed.deserialize(node))
    }
}
