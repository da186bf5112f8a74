//! YAML text to a tree, within limits.

use std::fmt;
use std::ops::Range;

use serde::de::{self, Deserialize, Deserializer};
use serde_saphyr::budget::BudgetBreach;
use serde_saphyr::granit_parser::ErrorKind;
use serde_saphyr::{ExternalMessageSource, Location, Spanned, UserMessageFormatter};

use super::{Entry, Node, Value};
use crate::error::{Invalid, Origin};
use crate::limits::{MAX_DEPTH, MAX_FILE_BYTES, MAX_VALUES};

/// A value with its aliases and merge keys expanded.
enum Parsed {
    Null,
    Text(String),
    /// A scalar that YAML took for a number or a boolean, in its canonical form.
    Typed(String),
    List(Vec<Spanned<Parsed>>),
    Map(Vec<(Spanned<String>, Spanned<Parsed>)>),
}

impl Node {
    /// Parses `text`. `flag` is the option that it came from, if it is not the file's text.
    pub fn parse(text: &str, flag: Option<&Origin>) -> Result<Self, Invalid> {
        let options = serde_saphyr::options! {
            with_snippet: false,
            strict_booleans: true,
            budget: serde_saphyr::budget! {
                max_depth: MAX_DEPTH,
                max_nodes: MAX_VALUES,
                max_total_scalar_bytes: MAX_FILE_BYTES,
                enforce_alias_anchor_ratio: false,
            },
            alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: 2 * MAX_VALUES },
        };
        let source = Source { text, flag };
        match serde_saphyr::from_str_with_options(text, options) {
            Ok(parsed) => Ok(source.node(parsed)),
            Err(error) => Err(source.explain(&error)),
        }
    }
}

struct Source<'a> {
    text: &'a str,
    flag: Option<&'a Origin>,
}

impl Source<'_> {
    fn bytes(&self, location: Location) -> Range<usize> {
        let span = location.span();
        let start = span.byte_offset().map_or_else(
            || {
                let mut starts = self.text.char_indices().map(|(start, _)| start);
                starts
                    .nth(span.offset() as usize)
                    .unwrap_or(self.text.len())
            },
            |start| start as usize,
        );
        start..start + span.byte_len().unwrap_or(0) as usize
    }

    fn origin(&self, location: Location) -> Origin {
        self.flag
            .cloned()
            .unwrap_or_else(|| Origin::File(self.bytes(location)))
    }

    fn node(&self, parsed: Spanned<Parsed>) -> Node {
        let value = match parsed.value {
            Parsed::Null => Value::Null,
            Parsed::Text(text) => Value::Text(text),
            // The spelling matters: `name: 1.10` is not `1.1`.
            Parsed::Typed(canonical) => {
                Value::Text(match self.text.get(self.bytes(parsed.defined)) {
                    Some(written) if written.starts_with(|c: char| !"\"'|>".contains(c)) => {
                        written.to_owned()
                    }
                    _ => canonical,
                })
            }
            Parsed::List(items) => Value::List(items.into_iter().map(|i| self.node(i)).collect()),
            Parsed::Map(entries) => {
                let entries = entries.into_iter().map(|(key, value)| Entry {
                    key_origin: self.origin(key.defined),
                    key: key.value,
                    node: self.node(value),
                });
                Value::Map(entries.collect())
            }
        };
        Node {
            value,
            origin: self.origin(parsed.defined),
        }
    }

    fn explain(&self, error: &serde_saphyr::Error) -> Invalid {
        use serde_saphyr::Error::*;
        use serde_saphyr::MessageFormatter;

        let cause = error.original_error();
        let message = UserMessageFormatter.format_message(cause);
        let invalid = match cause {
            DuplicateMappingKey { key: Some(key), .. } => {
                de::Error::custom(format!("duplicate key `{key}`"))
            }
            MultipleDocuments { .. } => several_documents(),
            Budget { breach, .. } => past_limit(breach),
            AliasReplayLimitExceeded { .. } => too_many_values(),
            AliasReplayStackDepthExceeded { .. } => too_deep(),
            ExternalMessage { source, .. } if is_too_deep_to_scan(source) => too_deep(),
            _ => Invalid::new("", format!("invalid YAML: {message}")).help(
                "indent with spaces, close every bracket, and quote text that holds `: `, `#` or a brace",
            ),
        };
        let invalid = match cause {
            DuplicateMappingKey { .. } => invalid.help(super::de::DUPLICATE_HELP),
            _ => invalid,
        };
        let origin = error.location().map(|location| self.origin(location));
        Invalid {
            origin: origin.or_else(|| self.flag.cloned()),
            ..invalid
        }
    }
}

fn past_limit(breach: &BudgetBreach) -> Invalid {
    match breach {
        BudgetBreach::Depth { .. } => too_deep(),
        BudgetBreach::ScalarBytes { .. } | BudgetBreach::RecordedAnchorBytes { .. } => {
            let limit = MAX_FILE_BYTES >> 20;
            let message =
                format!("with aliases expanded, the text is past the limit of {limit} MiB");
            Invalid::new("", message)
                .help("shorten the long texts, or use their aliases less often")
        }
        BudgetBreach::Documents { .. } => several_documents(),
        // The other counts have limits that cannot be reached with fewer values.
        _ => too_many_values(),
    }
}

/// The scanner reads ahead of the count of levels, and has a limit of its own.
fn is_too_deep_to_scan(source: &ExternalMessageSource) -> bool {
    let ExternalMessageSource::Parser(error) = source else {
        return false;
    };
    matches!(error.kind(), ErrorKind::RecursionLimitExceeded)
}

fn too_deep() -> Invalid {
    let message = format!("lists and maps are nested past the limit of {MAX_DEPTH} levels");
    Invalid::new("", message).help("look for a bracket that is not closed, or a wrong indent")
}

fn too_many_values() -> Invalid {
    let message = format!(
        "with aliases expanded, the file is past the limit of {MAX_VALUES} keys and values"
    );
    Invalid::new("", message)
        .help("split it into several files, or use `sweep` in place of many `cases`")
}

fn several_documents() -> Invalid {
    Invalid::new("", "the file holds several YAML documents")
        .help("keep one experiment in a file, and put its variations under `cases`")
}

impl<'de> Deserialize<'de> for Parsed {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(AnyValue)
    }
}

struct AnyValue;

macro_rules! typed_scalars {
    ($($visit:ident: $type:ty),*) => {$(
        fn $visit<E>(self, value: $type) -> Result<Parsed, E> {
            Ok(Parsed::Typed(value.to_string()))
        }
    )*};
}

impl<'de> de::Visitor<'de> for AnyValue {
    type Value = Parsed;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value, a list or a map")
    }

    typed_scalars!(
        visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64
    );

    fn visit_unit<E>(self) -> Result<Parsed, E> {
        Ok(Parsed::Null)
    }

    fn visit_none<E>(self) -> Result<Parsed, E> {
        Ok(Parsed::Null)
    }

    fn visit_str<E>(self, text: &str) -> Result<Parsed, E> {
        Ok(Parsed::Text(text.to_owned()))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Parsed, A::Error> {
        let items = std::iter::from_fn(|| list.next_element().transpose());
        items.collect::<Result<_, _>>().map(Parsed::List)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Parsed, A::Error> {
        let entries = std::iter::from_fn(|| map.next_entry().transpose());
        entries.collect::<Result<_, _>>().map(Parsed::Map)
    }
}
