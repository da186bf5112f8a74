//! Quantities as people write them: `500ms`, `10k`, `50%`, `100Mbit`.
//!
//! Each type prints one canonical spelling, which parses back to the same value.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Text that is not a valid quantity. The message says how to write one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UnitError(String);

/// A length of time: `500ms`, `0.5s`, `1m30s`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);

/// Commands a second, above zero: `10k`, `10_000`, `1e4`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Rate(pub f64);

/// A fraction from 0 to 1: `50%`, `0.5`.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(pub f64);

/// Bits a second, above zero: `100Mbit`, `1Gbps`, `12.5MB/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bandwidth(pub u64);

/// A whole number: `100k`, `100_000`, `1e5`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Count(pub u64);

/// A number of bytes: `64`, `64B`, `1kB`, `1KiB`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// A factor on the usual speed: `200%`, `2x`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Speed(pub f64);

/// A length on paper, in points: `3.3in`, `84mm`, `8pt`.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Length(pub f64);

/// Below this, an `f64` holds every whole number.
const EXACT: f64 = (1u64 << 53) as f64;

const TIME_UNITS: [(&[&str], f64); 6] = [
    (&["ns"], 1.0),
    (&["us", "µs", "μs"], 1e3),
    (&["ms", "msec", "millisecond", "milliseconds"], 1e6),
    (&["s", "sec", "secs", "second", "seconds"], 1e9),
    (&["m", "min", "mins", "minute", "minutes"], 60e9),
    (&["h", "hr", "hour", "hours"], 3600e9),
];

/// Splits off a leading number that is not negative. The rest is trimmed.
fn leading_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let text = text.strip_prefix('+').unwrap_or(text);
    let digits = |from: usize| {
        let rest = &text[from..];
        let other = |c: char| !(c.is_ascii_digit() || c == '_' || c == '.');
        from + rest.find(other).unwrap_or(rest.len())
    };
    let mut end = digits(0);
    if let Some(exponent) = text[end..].strip_prefix(['e', 'E']) {
        let start = text.len() - exponent.strip_prefix(['+', '-']).unwrap_or(exponent).len();
        if digits(start) > start {
            end = digits(start);
        }
    }
    let number: f64 = text[..end].replace('_', "").parse().ok()?;
    number.is_finite().then(|| (number, text[end..].trim()))
}

fn multiplier(prefix: &str) -> Option<f64> {
    match prefix.trim().to_ascii_lowercase().as_str() {
        "" => Some(1.0),
        "k" => Some(1e3),
        "m" => Some(1e6),
        "g" => Some(1e9),
        _ => None,
    }
}

fn whole(number: f64) -> Option<u64> {
    let rounded = number.round();
    ((number - rounded).abs() <= number * 1e-15 && rounded < EXACT).then_some(rounded as u64)
}

fn not_a(text: &str, kind: &str, examples: &str) -> UnitError {
    let text = text.trim();
    let why = if text.starts_with('-') {
        "it cannot be negative; "
    } else if text.contains(',') {
        "a comma is ambiguous in a number; "
    } else {
        ""
    };
    UnitError(format!("`{text}` is not {kind}: {why}write {examples}"))
}

/// Writes `value` in the first unit that divides it; the last unit must be 1.
fn write_scaled(f: &mut fmt::Formatter, value: u64, units: &[(u64, &str)]) -> fmt::Result {
    let divides = |(size, _): &&(u64, &str)| value.is_multiple_of(*size);
    let (size, unit) = units.iter().find(divides).ok_or(fmt::Error)?;
    f.pad(&format!("{}{unit}", value / size))
}

impl FromStr for Period {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let invalid = || not_a(text, "a duration", "for example 500ms, 0.5s or 2min");
        match leading_number(text) {
            None => return Err(invalid()),
            Some((0.0, "")) => return Ok(Self::default()),
            Some((_, "")) => {
                let text = text.trim();
                return Err(UnitError(format!(
                    "the duration `{text}` has no unit: did you mean `{text}s` or `{text}ms`?"
                )));
            }
            Some(_) => {}
        }
        let (mut rest, mut nanos) = (text, 0.0);
        while !rest.is_empty() {
            let (number, tail) = leading_number(rest).ok_or_else(invalid)?;
            let end = tail.find(|c: char| !c.is_alphabetic());
            let (unit, tail) = tail.split_at(end.unwrap_or(tail.len()));
            let unit = unit.to_lowercase();
            let known = TIME_UNITS.iter().find(|(names, _)| names.contains(&&*unit));
            nanos += number * known.ok_or_else(invalid)?.1;
            rest = tail.trim();
        }
        if nanos >= EXACT {
            return Err(not_a(text, "a usable duration", "one under 100 days"));
        }
        Ok(Self(Duration::from_nanos(nanos.round() as u64)))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let units = [
            (1_000_000_000, "s"),
            (1_000_000, "ms"),
            (1_000, "us"),
            (1, "ns"),
        ];
        write_scaled(f, self.0.as_nanos() as u64, &units)
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let examples = "commands a second, for example 500, 10k or 1.5M";
        let invalid = || not_a(text, "a rate", examples);
        let (number, unit) = leading_number(text).ok_or_else(invalid)?;
        let unit = unit.to_ascii_lowercase();
        let mut suffixes = ["cmd/s", "cmds/s", "ops/s", "op/s", "/s"].iter();
        let prefix = suffixes.find_map(|suffix| unit.strip_suffix(suffix));
        let rate = number * multiplier(prefix.unwrap_or(&unit)).ok_or_else(invalid)?;
        let rate = (rate * 1e3).round() / 1e3;
        if rate == 0.0 {
            return Err(UnitError(format!(
                "a rate must be above zero: write {examples}"
            )));
        }
        (rate < 1e12).then_some(Self(rate)).ok_or_else(invalid)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let short = |size: f64| self.0 >= size && self.0 % (size / 100.0) == 0.0;
        f.pad(&if short(1e6) {
            format!("{}M", self.0 / 1e6)
        } else if short(1e3) {
            format!("{}k", self.0 / 1e3)
        } else {
            self.0.to_string()
        })
    }
}

impl FromStr for Share {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let text = text.trim();
        let share = match leading_number(text) {
            Some((percent, "%")) if percent <= 100.0 => percent / 100.0,
            Some(_) if text == "1" => {
                return Err(UnitError("`1` is ambiguous: write `1%` or `100%`".into()));
            }
            Some((fraction, "")) if fraction <= 1.0 => fraction,
            Some((percent, "")) if percent <= 100.0 => {
                return Err(UnitError(format!(
                    "the share `{text}` is above 1: did you mean `{text}%`?"
                )));
            }
            _ => {
                return Err(not_a(
                    text,
                    "a share",
                    "one from 0% to 100%, such as 50% or 0.5",
                ));
            }
        };
        Ok(Self((share * 1e9).round() / 1e9))
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{}%", (self.0 * 1e9).round() / 1e7))
    }
}

impl FromStr for Speed {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        match leading_number(text) {
            Some((percent, "%")) => Ok(Self((percent * 1e7).round() / 1e9)),
            Some((factor, "x" | "X" | "×")) => Ok(Self((factor * 1e9).round() / 1e9)),
            _ => Err(not_a(text, "a speed", "for example 200%, 50% or 2x")),
        }
    }
}

impl fmt::Display for Speed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        Share(self.0).fmt(f)
    }
}

impl FromStr for Length {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let invalid = || not_a(text, "a length", "for example 3.3in, 84mm or 8pt");
        let (number, unit) = leading_number(text).ok_or_else(invalid)?;
        let points = match unit.to_ascii_lowercase().as_str() {
            "pt" | "" => 1.0,
            "in" | "inch" | "inches" | "\"" => 72.0,
            "cm" => 72.0 / 2.54,
            "mm" => 72.0 / 25.4,
            _ => return Err(invalid()),
        };
        Ok(Self((number * points * 100.0).round() / 100.0))
    }
}

impl fmt::Display for Length {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{}pt", (self.0 * 100.0).round() / 100.0))
    }
}

impl FromStr for Bandwidth {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let invalid = || {
            not_a(
                text,
                "a bandwidth",
                "one above zero, such as 100Mbit or 1Gbit",
            )
        };
        let (number, unit) = leading_number(text).ok_or_else(invalid)?;
        // A capital B means bytes, unless the whole unit is in capitals, which could be either.
        let bytes = ["B/s", "Bps"].iter().find_map(|s| unit.strip_suffix(s));
        let lower = unit.to_ascii_lowercase();
        let bit_units = ["bit/s", "bits/s", "bits", "bit", "bps", "b/s"];
        let bits = bit_units.iter().find_map(|s| lower.strip_suffix(s));
        let scale = match (bytes, bits) {
            (Some(prefix), _) => multiplier(prefix).map(|scale| scale * 8.0),
            (None, _) if unit.ends_with("BPS") || unit.ends_with("B/S") => None,
            (None, prefix) => prefix.and_then(multiplier),
        };
        let bits = whole((number * scale.ok_or_else(invalid)?).round());
        bits.filter(|&bits| bits > 0).map(Self).ok_or_else(invalid)
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let units = [
            (1_000_000_000, "Gbit"),
            (1_000_000, "Mbit"),
            (1_000, "kbit"),
            (1, "bit"),
        ];
        write_scaled(f, self.0, &units)
    }
}

impl FromStr for Count {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let plain = text.trim().replace('_', "");
        let exact = match plain.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16),
            None => plain.parse(),
        };
        let scaled = || leading_number(text).and_then(|(n, unit)| whole(n * multiplier(unit)?));
        let invalid = || not_a(text, "a whole number", "for example 5, 10_000 or 100k");
        exact.ok().or_else(scaled).map(Self).ok_or_else(invalid)
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let bytes = leading_number(text).and_then(|(number, unit)| {
            let scale = match unit.to_ascii_lowercase().as_str() {
                "byte" | "bytes" => 1.0,
                "kib" => 1024.0,
                "mib" => 1024.0 * 1024.0,
                "gib" => 1024.0 * 1024.0 * 1024.0,
                unit => multiplier(unit.strip_suffix('b').unwrap_or(unit))?,
            };
            whole(number * scale)
        });
        let invalid = || not_a(text, "a size", "whole bytes, for example 64, 1kB or 1KiB");
        bytes.map(Self).ok_or_else(invalid)
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Takes a string or a number as text, so that one parser serves both.
#[doc(hidden)]
pub struct ScalarText(pub &'static str);

impl de::Visitor<'_> for ScalarText {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_bool<E>(self, flag: bool) -> Result<String, E> {
        Ok(flag.to_string())
    }

    fn visit_u64<E>(self, number: u64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_f64<E>(self, number: f64) -> Result<String, E> {
        Ok(format!("{number:?}"))
    }
}

/// Reads `true` or `false` in any of their spellings.
pub(crate) fn switch(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

macro_rules! scalar {
    ($name:ident, $expected:literal, |$value:ident, $out:ident| $serialize:expr) => {
        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, $out: S) -> Result<S::Ok, S::Error> {
                let $value = self;
                $serialize
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let text = input.deserialize_any(ScalarText($expected))?;
                text.parse().map_err(de::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({
                    "description": $expected,
                    "type": ["string", "number"],
                    "minimum": 0,
                    "pattern": "^\\s*\\+?[0-9.]",
                })
            }
        }
    };
}

scalar!(Speed, "a speed, such as 200%", |value, out| out
    .collect_str(value));
scalar!(Length, "a length, such as 3.3in", |value, out| out
    .collect_str(value));
scalar!(Period, "a duration such as 500ms", |period, out| out
    .collect_str(period));
scalar!(Share, "a share such as 50%", |share, out| out
    .collect_str(share));
scalar!(Bandwidth, "a bandwidth such as 100Mbit", |bits, out| out
    .collect_str(bits));
scalar!(Count, "a whole number such as 100k", |count, out| out
    .serialize_u64(count.0));
scalar!(Size, "a number of bytes such as 64 or 1KiB", |size, out| {
    out.serialize_u64(size.0)
});
scalar!(
    Rate,
    "commands a second, such as 10k",
    |rate, out| match whole(rate.0) {
        Some(rate) => out.serialize_u64(rate),
        None => out.serialize_f64(rate.0),
    }
);
