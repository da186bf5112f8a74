//! The encoding of messages, records and snapshots.

use std::borrow::Cow;
use std::cell::RefCell;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

/// No message between replicas is longer.
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

/// Bytes that no sound replica or client of this version would have written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed data: {0}")]
pub struct Malformed(pub String);

impl Malformed {
    /// Fails with `problem` unless `sound`.
    pub fn unless(sound: bool, problem: &str) -> Result<(), Self> {
        match sound {
            true => Ok(()),
            false => Err(Self(problem.to_owned())),
        }
    }
}

const INFALLIBLE: &str = "our types know their lengths";

/// Encodes a value into a buffer of exactly its size.
pub fn encode(value: &impl Serialize) -> Bytes {
    let buffer = Vec::with_capacity(encoded_size(value));
    postcard::to_extend(value, buffer).expect(INFALLIBLE).into()
}

pub(crate) fn encoded_size(value: &impl Serialize) -> usize {
    let sizer = postcard::ser_flavors::Size::default();
    postcard::serialize_with_flavor(value, sizer).expect(INFALLIBLE)
}

/// Decodes all of `bytes` as one value.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|e| Malformed(e.to_string()))?;
    Malformed::unless(rest.is_empty(), "bytes follow the end")?;
    Ok(value)
}

thread_local! {
    static SHARED: RefCell<Bytes> = const { RefCell::new(Bytes::new()) };
}

/// Lets the commands that `read` decodes from `message` share its buffer. In the simulator, all
/// receivers of a broadcast then hold one copy.
#[doc(hidden)]
pub fn sharing<T>(message: &Bytes, read: impl FnOnce() -> T) -> T {
    SHARED.set(message.clone());
    let value = read();
    SHARED.take();
    value
}

/// Reads bytes, and copies them unless they lie in the message of [`sharing`].
pub(crate) fn shared_bytes<'de, D: Deserializer<'de>>(input: D) -> Result<Bytes, D::Error> {
    #[derive(Deserialize)]
    #[serde(transparent)]
    struct Borrowed<'a>(#[serde(borrow)] Cow<'a, [u8]>);

    if input.is_human_readable() {
        return Bytes::deserialize(input);
    }
    let Borrowed(bytes) = Borrowed::deserialize(input)?;
    Ok(SHARED.with_borrow(
        |message| match message.as_ptr_range().contains(&bytes.as_ptr()) {
            true => message.slice_ref(&bytes),
            false => bytes.into_owned().into(),
        },
    ))
}

/// Decodes a `T` and shows it, for traces.
pub fn describe<T: DeserializeOwned + std::fmt::Debug>(bytes: &[u8]) -> String {
    decode::<T>(bytes).map_or_else(|error| error.to_string(), |value| format!("{value:?}"))
}

/// Reads a number so far below `u64::MAX` that counting on from it cannot overflow.
pub fn bounded<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    match u64::deserialize(input)? {
        number if number < 1 << 62 => Ok(number),
        _ => Err(serde::de::Error::custom("a counter is out of range")),
    }
}

/// Defines a newtype for a number that only counts up, such as a view. Decoding bounds it.
macro_rules! counter {
    ($(#[$doc:meta])* $visibility:vis $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        $visibility struct $name(#[serde(deserialize_with = "crate::codec::bounded")] pub u64);

        impl std::ops::Add<u64> for $name {
            type Output = Self;

            fn add(self, steps: u64) -> Self {
                Self(self.0 + steps)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}", self.0)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}", self.0)
            }
        }
    };
}
pub(crate) use counter;
