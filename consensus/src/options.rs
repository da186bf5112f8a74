//! What one protocol adds to the shared [`Tuning`](crate::Tuning): its own keys, and planted bugs.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::config::within;
use crate::log::{BY_INDEX, READ_QUORUM, READS};
use crate::{InvalidTuning, RELAY};

/// A mistake that a protocol makes on request, to prove that the checks would notice it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PlantedBug {
    /// What `racs chaos --without` takes: the name of the rule that is left out.
    pub name: &'static str,
    /// What the protocol then does, such as "votes twice in a term".
    pub effect: &'static str,
}

impl PlantedBug {
    pub const fn new(name: &'static str, effect: &'static str) -> Self {
        Self { name, effect }
    }
}

/// The value of a [`TuningKey`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum TuningValue {
    Count(u64),
    Duration(Duration),
    Flag(bool),
    Word(&'static str),
}

impl fmt::Display for TuningValue {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Count(count) => count.fmt(f),
            Self::Duration(duration) => write!(f, "{}ns", duration.as_nanos()),
            Self::Flag(flag) => flag.fmt(f),
            Self::Word(word) => word.fmt(f),
        }
    }
}

/// A protocol's own key under `tuning:` in an experiment or cluster file.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TuningKey {
    pub name: &'static str,
    /// One sentence for the schema.
    pub help: &'static str,
    pub default: TuningValue,
    /// What `racs chaos` picks from. If it is empty, chaos keeps the default.
    pub chaos_values: &'static [TuningValue],
    /// What a [`choice`](Self::choice) may be.
    pub words: &'static [&'static str],
    range: RangeInclusive<TuningValue>,
}

impl TuningKey {
    /// A whole number.
    pub const fn count(name: &'static str, default: u64, range: RangeInclusive<u64>) -> Self {
        use TuningValue::Count;
        Self::new(
            name,
            Count(default),
            Count(*range.start())..=Count(*range.end()),
        )
    }

    /// A length of time, written like `250ms`.
    pub const fn duration(
        name: &'static str,
        default: Duration,
        range: RangeInclusive<Duration>,
    ) -> Self {
        use TuningValue::Duration as Time;
        Self::new(
            name,
            Time(default),
            Time(*range.start())..=Time(*range.end()),
        )
    }

    /// `true` or `false`. Chaos tries both.
    pub const fn flag(name: &'static str, default: bool) -> Self {
        use TuningValue::Flag;
        Self::new(name, Flag(default), Flag(false)..=Flag(true))
            .in_chaos(&[Flag(false), Flag(true)])
    }

    /// One of some words. The first is the default.
    pub const fn choice(name: &'static str, words: &'static [&'static str]) -> Self {
        let default = TuningValue::Word(words[0]);
        let mut key = Self::new(name, default, default..=default);
        key.words = words;
        key
    }

    /// Lets a duration or a flag be `auto` too, and makes that its default.
    pub(crate) const fn or_auto(mut self) -> Self {
        (self.default, self.words) = (TuningValue::Word("auto"), &["auto"]);
        self
    }

    /// Whether it may be a length of time, whatever its default is.
    #[doc(hidden)]
    pub fn takes_duration(&self) -> bool {
        matches!(self.range.start(), TuningValue::Duration(_))
    }

    /// Whether it may be `true` or `false`, whatever its default is.
    #[doc(hidden)]
    pub fn takes_flag(&self) -> bool {
        matches!(self.range.start(), TuningValue::Flag(_))
    }

    /// Reads back what a value's `Display` writes.
    pub(crate) fn parse(&self, text: &str) -> Option<TuningValue> {
        use TuningValue::{Count, Duration as Time, Flag, Word};
        let nanos = || Some(Duration::from_nanos(text.strip_suffix("ns")?.parse().ok()?));
        let word = || self.words.iter().find(|word| **word == text);
        let plain = text.parse().map(Count).or(text.parse().map(Flag));
        (plain.ok().or_else(|| nanos().map(Time))).or_else(|| word().map(|word| Word(word)))
    }

    const fn new(
        name: &'static str,
        default: TuningValue,
        range: RangeInclusive<TuningValue>,
    ) -> Self {
        Self {
            name,
            help: "",
            default,
            chaos_values: &[],
            words: &[],
            range,
        }
    }

    pub const fn help(mut self, help: &'static str) -> Self {
        self.help = help;
        self
    }

    /// Names the values that `racs chaos` tries.
    pub const fn in_chaos(mut self, values: &'static [TuningValue]) -> Self {
        self.chaos_values = values;
        self
    }

    /// Checks that a value is of the key's kind and in its range.
    pub fn check(&self, value: TuningValue) -> Result<(), InvalidTuning> {
        use TuningValue::{Count, Duration as Time, Flag, Word};
        match (value, *self.range.start(), *self.range.end()) {
            (Count(value), Count(least), Count(most)) => within(self.name, value, least, most),
            (Time(value), Time(least), Time(most)) => within(self.name, value, least, most),
            (Flag(_), Flag(_), _) => Ok(()),
            (Word(word), ..) if self.words.contains(&word) => Ok(()),
            _ => Err(InvalidTuning {
                setting: self.name,
                problem: format!("is {value}, but must be like {}", self.default),
            }),
        }
    }
}

/// The values of a protocol's own keys, and its planted bug if it has one.
///
/// Reading a key as another kind than it was declared with is a bug in the protocol, and panics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// Only those that differ from their defaults, by name.
    pub(crate) values: &'static [(&'static str, TuningValue)],
    pub(crate) bug: Option<&'static str>,
    /// Whether the protocol acts on measured delays, and is relayed unless told otherwise.
    pub(crate) is_hardened: bool,
}

impl Options {
    pub(crate) const DEFAULT: Self = Self {
        values: &[],
        bug: None,
        is_hardened: false,
    };

    pub fn is_planted(&self, bug: &PlantedBug) -> bool {
        self.bug == Some(bug.name)
    }

    /// Whether reads bypass the log. A bug that is planted in ReadIndex switches that on.
    pub fn reads_by_index(&self) -> bool {
        self.value(&READS) == BY_INDEX || self.is_planted(&READ_QUORUM)
    }

    /// Whether messages go around dead links.
    pub fn relays(&self) -> bool {
        match self.value(&RELAY) {
            TuningValue::Flag(relays) => relays,
            _ => self.is_hardened,
        }
    }

    pub fn value(&self, key: &TuningKey) -> TuningValue {
        let set = self.values.iter().find(|(name, _)| *name == key.name);
        set.map_or(key.default, |(_, value)| *value)
    }

    pub fn count(&self, key: &TuningKey) -> u64 {
        match self.value(key) {
            TuningValue::Count(count) => count,
            _ => panic!("`{}` is not a count", key.name),
        }
    }

    pub fn duration(&self, key: &TuningKey) -> Duration {
        match self.value(key) {
            TuningValue::Duration(duration) => duration,
            _ => panic!("`{}` is not a duration", key.name),
        }
    }

    pub fn flag(&self, key: &TuningKey) -> bool {
        match self.value(key) {
            TuningValue::Flag(flag) => flag,
            _ => panic!("`{}` is not a flag", key.name),
        }
    }
}
