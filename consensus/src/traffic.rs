//! What a replica sends, by type of message.

use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;

/// The length that precedes each frame on the wire.
pub(crate) const FRAME_HEADER: usize = 4;
/// Variants that only wrap another enum, and would add nothing to its names.
const WRAPPERS: [&str; 2] = ["Log", "Pool"];

/// Names a message, as `Append`, or with the part that it belongs to, as `Transfer.Begin`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageType {
    part: Option<&'static str>,
    name: &'static str,
}

impl MessageType {
    /// What a protocol sends that does not name its messages.
    pub const UNNAMED: Self = Self::new("Message");
    /// A replica's answer to a client.
    pub const REPLY: Self = Self::new("Reply");

    pub const fn new(name: &'static str) -> Self {
        Self { part: None, name }
    }

    /// The variant that [`encode`](crate::codec::encode) wrote for a `T`. It reads only the
    /// first few bytes, and stops at a variant with several fields.
    pub fn of<T: DeserializeOwned>(bytes: &[u8]) -> Self {
        let mut peek = Peek { bytes, found: None };
        // It mostly ends with an error, since it never reads a whole message.
        T::deserialize(&mut peek).ok();
        peek.found.unwrap_or(Self::UNNAMED)
    }
}

impl fmt::Display for MessageType {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.part.map_or(Ok(()), |part| write!(f, "{part}."))?;
        f.write_str(self.name)
    }
}

/// How many messages of each type were sent, and their bytes on the wire.
#[derive(Clone, Debug, Default)]
pub struct Traffic(Vec<(MessageType, u64, u64)>);

impl Traffic {
    /// Counts a message that has a frame to itself.
    pub fn add_frame(&mut self, kind: MessageType, bytes: usize) {
        self.add(kind, 1, (FRAME_HEADER + bytes) as u64);
    }

    pub fn add(&mut self, kind: MessageType, count: u64, bytes: u64) {
        match self.0.iter_mut().find(|(known, ..)| *known == kind) {
            Some((_, all, size)) => (*all, *size) = (*all + count, *size + bytes),
            None => self.0.push((kind, count, bytes)),
        }
    }

    /// Takes out each type with its count and its bytes.
    pub fn drain(&mut self) -> impl Iterator<Item = (MessageType, u64, u64)> {
        self.0.drain(..)
    }
}

/// Reads numbers and variants as postcard writes them, and gives up at anything else.
struct Peek<'a> {
    bytes: &'a [u8],
    found: Option<MessageType>,
}

#[derive(Debug, thiserror::Error)]
#[error("the type is known")]
struct Stop;

impl de::Error for Stop {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

impl Peek<'_> {
    fn number(&mut self) -> Result<u64, Stop> {
        let number;
        (number, self.bytes) = postcard::take_from_bytes(self.bytes).map_err(|_| Stop)?;
        Ok(number)
    }
}

impl<'de> de::Deserializer<'de> for &mut Peek<'_> {
    type Error = Stop;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Stop> {
        Err(Stop)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_u64(self.number()?)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_u64(visitor)
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        visitor.visit_u8(*self.bytes.split_off_first().ok_or(Stop)?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_seq(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let index = self.number()?;
        let name = *variants.get(index as usize).ok_or(Stop)?;
        let outer = self.found.map(|outer| outer.name);
        let part = outer.filter(|outer| !WRAPPERS.contains(outer));
        self.found = Some(MessageType { part, name });
        visitor.visit_enum(Variant(self, index))
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u16 f32 f64 char str string bytes byte_buf option unit unit_struct
        seq tuple tuple_struct map identifier ignored_any
    }
}

impl<'de> de::SeqAccess<'de> for Peek<'_> {
    type Error = Stop;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Stop> {
        seed.deserialize(self).map(Some)
    }
}

struct Variant<'a, 'b>(&'a mut Peek<'b>, u64);

impl<'de> de::EnumAccess<'de> for Variant<'_, '_> {
    type Error = Stop;
    type Variant = Self;

    fn variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<(T::Value, Self), Stop> {
        Ok((seed.deserialize(self.1.into_deserializer())?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, '_> {
    type Error = Stop;

    fn unit_variant(self) -> Result<(), Stop> {
        Err(Stop)
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Stop> {
        if self.0.found.is_some_and(|found| found.part.is_none()) {
            seed.deserialize(self.0)?;
        }
        Err(Stop)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, _: V) -> Result<V::Value, Stop> {
        Err(Stop)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        _: &'static [&'static str],
        _: V,
    ) -> Result<V::Value, Stop> {
        Err(Stop)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::codec::encode;

    #[derive(Serialize, Deserialize)]
    enum Outer {
        Log(Stamped),
        Transfer(Body),
    }

    #[derive(Serialize, Deserialize)]
    struct Stamped {
        term: u64,
        body: Body,
    }

    #[derive(Serialize, Deserialize)]
    enum Body {
        Vote,
        Append { entries: Vec<Body> },
        Commit(u64),
    }

    proptest! {
        #[test]
        fn a_message_is_named_by_its_innermost_variant(term: u64) {
            let name = |message| MessageType::of::<Outer>(&encode(&message)).to_string();
            let log = |body| Outer::Log(Stamped { term, body });
            prop_assert_eq!(name(log(Body::Append { entries: vec![Body::Vote] })), "Append");
            prop_assert_eq!(name(log(Body::Commit(term))), "Commit");
            prop_assert_eq!(name(Outer::Transfer(Body::Vote)), "Transfer.Vote");
        }

        #[test]
        fn any_bytes_have_a_type(bytes: Vec<u8>) {
            for spec in crate::registry::all() {
                prop_assert!(!spec.message_type(&bytes).to_string().is_empty());
            }
        }
    }
}
