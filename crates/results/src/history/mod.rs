//! What the clients asked and were told, one operation at a time.

mod lines;
mod names;
mod packed;

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

pub use self::lines::{MAX_OPERATIONS, read, write};
pub use self::names::Names;
pub use self::packed::History;

/// What a key can hold. An `Option` of it takes no more room, and `None` is an absent key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(NonZeroU64);

impl Value {
    /// Stands for bytes that no client of racs would write.
    pub const GARBAGE: Self = Self(NonZeroU64::MAX);

    /// The two highest numbers are both [`GARBAGE`](Self::GARBAGE).
    #[inline]
    pub fn new(number: u64) -> Self {
        Self(NonZeroU64::MIN.saturating_add(number))
    }

    pub fn number(self) -> u64 {
        self.0.get() - u64::from(self != Self::GARBAGE)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    Get,
    Put,
    /// Compare-and-set.
    Cas,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It read, wrote or swapped.
    Ok,
    /// A compare-and-set met another value, which is in [`Operation::found`].
    FoundOther,
    /// A compare-and-set met another value, and the store did not say which.
    NotSwapped,
    /// It did not happen, and never will.
    Refused,
    /// It may take effect at any time after its call, or never.
    Unknown,
}

/// One operation, and one line of `history.jsonl`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "lines::Line<u64>", try_from = "lines::Line<u64>")]
#[non_exhaustive]
pub struct Operation {
    pub client: u32,
    /// The one that answered.
    pub replica: Option<u8>,
    pub action: Action,
    pub outcome: Outcome,
    pub key: u64,
    /// What a get read, or what any other operation was to write.
    pub value: Option<Value>,
    /// What a compare-and-set expected.
    pub from: Option<Value>,
    pub found: Option<Value>,
    pub call_ns: i64,
    /// `i64::MAX` if the outcome is unknown.
    pub return_ns: i64,
}

impl Operation {
    /// An operation of client 0 that has no answer yet.
    #[inline]
    pub fn called(action: Action, key: u64, value: Option<Value>, call_ns: i64) -> Self {
        Self {
            client: 0,
            replica: None,
            action,
            outcome: Outcome::Unknown,
            key,
            value,
            from: None,
            found: None,
            call_ns,
            return_ns: i64::MAX,
        }
    }

    /// Gives it an outcome that is known.
    #[inline]
    pub fn end(&mut self, outcome: Outcome, return_ns: i64) {
        (self.outcome, self.return_ns) = (outcome, return_ns);
    }

    /// What the key held when it took effect, if its answer proves that.
    #[inline]
    pub fn observed(&self) -> Option<Option<Value>> {
        match (self.action, self.outcome) {
            (Action::Get, Outcome::Ok) => Some(self.value),
            (Action::Cas, Outcome::Ok) => Some(self.from),
            (Action::Cas, Outcome::FoundOther) => Some(self.found),
            _ => None,
        }
    }

    /// Whether it wrote its value, or may have.
    #[inline]
    pub fn may_write(&self) -> bool {
        self.action != Action::Get && matches!(self.outcome, Outcome::Ok | Outcome::Unknown)
    }

    /// The operation as it was known at that time, if it had been called.
    pub fn as_of(mut self, time_ns: i64) -> Option<Self> {
        if self.return_ns > time_ns {
            self.end(Outcome::Unknown, i64::MAX);
            self.value = self.value.filter(|_| self.action != Action::Get);
            self.found = None;
        }
        (self.call_ns <= time_ns).then_some(self)
    }

    /// Ends one key's history before a time. A later answer may show a write that was not kept.
    pub(crate) fn cut_at(self, cut: Option<(u64, i64)>) -> Option<Self> {
        match cut {
            Some((key, time_ns)) if key == self.key => self.as_of(time_ns - 1),
            _ => Some(self),
        }
    }
}

#[cfg(test)]
mod tests;
