//! Writes the replies of the Redis protocol, in versions 2 and 3.

use std::fmt::Display;
use std::io::Write;

use bytes::Bytes;

/// The most of a client's own words that an error repeats.
const EXCERPT: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    #[default]
    Two = 2,
    Three = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Status(&'static str),
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    Nil,
    Array(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
}

/// Where replies are written.
pub trait Sink {
    fn bytes(&mut self) -> &mut Vec<u8>;

    fn value(&mut self, value: &Bytes) {
        self.bytes().extend_from_slice(value);
    }
}

impl Sink for Vec<u8> {
    fn bytes(&mut self) -> &mut Vec<u8> {
        self
    }
}

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn error(cause: impl Display) -> Self {
        Self::Error(format!("ERR {cause}"))
    }

    pub fn wrong_arguments(command: &str) -> Self {
        Self::error(format!("wrong number of arguments for '{command}' command"))
    }

    pub fn text(text: impl Into<Bytes>) -> Self {
        Self::Bulk(text.into())
    }

    /// The bytes that it holds, roughly.
    pub fn size(&self) -> usize {
        match self {
            Self::Status(_) | Self::Integer(_) | Self::Nil => 0,
            Self::Error(text) => text.len(),
            Self::Bulk(bytes) => bytes.len(),
            Self::Array(items) => items.iter().map(|i| size_of::<Self>() + i.size()).sum(),
            Self::Map(pairs) => size_of_val(&pairs[..]),
        }
    }

    pub fn write(&self, version: Version, out: &mut impl Sink) {
        match (self, version) {
            (Self::Status(text), _) => line(out, '+', text),
            (Self::Error(text), _) => line(out, '-', text.replace(['\r', '\n'], " ")),
            (Self::Integer(number), _) => line(out, ':', number),
            (Self::Bulk(bytes), _) => bulk(out, bytes),
            (Self::Nil, Version::Two) => line(out, '$', -1),
            (Self::Nil, Version::Three) => line(out, '_', ""),
            (Self::Array(items), _) => {
                line(out, '*', items.len());
                items.iter().for_each(|item| item.write(version, out));
            }
            (Self::Map(pairs), _) => {
                match version {
                    Version::Two => line(out, '*', 2 * pairs.len()),
                    Version::Three => line(out, '%', pairs.len()),
                }
                for (key, value) in pairs {
                    bulk(out, &Bytes::from_static(key.as_bytes()));
                    value.write(version, out);
                }
            }
        }
    }
}

/// A client's word, made fit to appear in an error.
pub fn excerpt(word: &[u8]) -> impl Display {
    word[..word.len().min(EXCERPT)].escape_ascii()
}

fn line(out: &mut impl Sink, kind: char, text: impl Display) {
    write!(out.bytes(), "{kind}{text}\r\n").expect("a Vec takes every write");
}

fn bulk(out: &mut impl Sink, bytes: &Bytes) {
    line(out, '$', bytes.len());
    out.value(bytes);
    out.bytes().extend_from_slice(b"\r\n");
}
