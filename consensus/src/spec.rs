//! One protocol, ready to start.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::relay::{self, Relay};
use crate::{
    Config, InvalidTuning, Malformed, MessageType, Options, Output, PlantedBug, Protocol, Recovery,
    Stored, TuningKey, TuningValue,
};

/// Starts a replica from what it stored, at the time given.
pub type Start =
    fn(Config, Options, Stored, Duration, &mut Output) -> Result<Box<dyn Protocol>, Malformed>;

/// The same, a record at a time.
pub(crate) type Recover =
    fn(Config, Options, Recovery, Duration, &mut Output) -> Result<Box<dyn Protocol>, Malformed>;

#[derive(Clone, Copy, Debug)]
enum Starter {
    Whole(Start),
    Streaming { recover: Recover, rejoins: bool },
}

/// One protocol, with its [`Options`].
///
/// The registry holds each protocol with its default options. [`with_values`](Self::with_values)
/// and [`with_bug`](Self::with_bug) give variants, which go wherever a `Spec` goes.
#[derive(Debug)]
pub struct Spec {
    pub name: &'static str,
    pub order: Order,
    /// Whether a write may be answered before it is executed, which is not linearizable.
    pub answers_early: bool,
    start: Starter,
    describe: fn(&[u8]) -> String,
    message_type: fn(&[u8]) -> MessageType,
    keys: &'static [TuningKey],
    bugs: &'static [PlantedBug],
    min_replicas: usize,
    options: Options,
    qualified_name: &'static str,
    /// What this is a variant of.
    original: Option<&'static Spec>,
}

/// What the replicas of a protocol agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The order of all commands.
    Total,
    /// The order of the writes to each key.
    ByKey,
}

impl Spec {
    /// A protocol that implements [`Protocol`] itself. [`Node`](crate::log::Node) makes the specs
    /// of a log. `describe` puts a message in words, as [`codec::describe`](crate::codec::describe) does.
    pub const fn new(
        name: &'static str,
        order: Order,
        start: Start,
        describe: fn(&[u8]) -> String,
    ) -> Self {
        Self::starting(name, order, Starter::Whole(start), describe)
    }

    pub(crate) const fn streaming(
        name: &'static str,
        order: Order,
        recover: Recover,
        rejoins: bool,
        describe: fn(&[u8]) -> String,
    ) -> Self {
        Self::starting(
            name,
            order,
            Starter::Streaming { recover, rejoins },
            describe,
        )
    }

    const fn starting(
        name: &'static str,
        order: Order,
        start: Starter,
        describe: fn(&[u8]) -> String,
    ) -> Self {
        Self {
            name,
            order,
            answers_early: false,
            start,
            describe,
            message_type: |_| MessageType::UNNAMED,
            keys: &[],
            bugs: &[],
            min_replicas: 1,
            options: Options::DEFAULT,
            qualified_name: name,
            original: None,
        }
    }

    /// Tells its messages apart in `messages.csv` and in traces, as [`MessageType::of`] does.
    pub const fn naming_messages(mut self, message_type: fn(&[u8]) -> MessageType) -> Self {
        self.message_type = message_type;
        self
    }

    /// Declares the protocol's own keys for `tuning:`.
    pub const fn offering_keys(mut self, keys: &'static [TuningKey]) -> Self {
        self.keys = keys;
        self
    }

    /// Declares the bugs that can be planted in the protocol.
    pub const fn offering_bugs(mut self, bugs: &'static [PlantedBug]) -> Self {
        self.bugs = bugs;
        self
    }

    /// Declares the smallest cluster that the protocol can run.
    pub const fn needing_replicas(mut self, least: usize) -> Self {
        self.min_replicas = least;
        self
    }

    /// Switches on the policies that act on measured delays, whose keys are among `keys`.
    pub(crate) const fn hardened(mut self, keys: &'static [TuningKey]) -> Self {
        self.options.is_hardened = true;
        self.offering_keys(keys)
    }

    /// Whether a [`Relay`] stands between it and the network.
    fn is_probed(&self) -> bool {
        self.options.is_hardened || self.options.relays()
    }

    /// Refuses a cluster that is too small, with the remedy.
    pub fn check_size(&self, replicas: usize) -> Result<(), String> {
        match (self.name, self.min_replicas) {
            (name, least) if replicas < least => {
                Err(format!("{name} needs {least} replicas or more"))
            }
            _ => Ok(()),
        }
    }

    pub fn tuning_keys(&self) -> &'static [TuningKey] {
        self.keys
    }

    pub fn planted_bugs(&self) -> &'static [PlantedBug] {
        self.bugs
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Its name, then each of its own keys that is not at its default: `mine quorum=3`. This is how
    /// a variant is named to a replica, and [`resolve`](crate::registry::resolve) reads it back.
    pub fn qualified_name(&self) -> &'static str {
        self.qualified_name
    }

    /// The variant with this bug planted, if it is one of the protocol's.
    pub fn with_bug(&'static self, name: &str) -> Option<&'static Self> {
        let bug = self
            .bugs
            .iter()
            .find(|bug| bug.name.eq_ignore_ascii_case(name))?;
        Some(self.variant(self.options.values, Some(bug.name)))
    }

    /// The variant in which each of the protocol's own keys has the value that `value_of` gives,
    /// or else keeps the one that it has.
    pub fn with_values(
        &'static self,
        mut value_of: impl FnMut(&TuningKey) -> Option<TuningValue>,
    ) -> Result<&'static Self, InvalidTuning> {
        let mut values = Vec::new();
        for key in self.keys {
            let value = value_of(key).unwrap_or(self.options.value(key));
            key.check(value)?;
            values.extend((value != key.default).then_some((key.name, value)));
        }
        Ok(self.variant(&values, self.options.bug))
    }

    /// Each distinct variant is made once and never freed, since runtimes hold `&'static Spec`.
    fn variant(
        &'static self,
        values: &[(&'static str, TuningValue)],
        bug: Option<&'static str>,
    ) -> &'static Self {
        static VARIANTS: Mutex<Vec<&Spec>> = Mutex::new(Vec::new());
        let original = self.original.unwrap_or(self);
        if values.is_empty() && bug.is_none() {
            return original;
        }
        let mut variants = VARIANTS.lock().unwrap_or_else(PoisonError::into_inner);
        let known = variants.iter().copied().find(|spec| {
            spec.original.is_some_and(|its| std::ptr::eq(its, original))
                && (spec.options.values, spec.options.bug) == (values, bug)
        });
        known.unwrap_or_else(|| {
            let settings = values.iter().map(|(key, value)| format!(" {key}={value}"));
            let qualified_name = (self.name.to_owned() + &settings.collect::<String>()).leak();
            let values = values.to_vec().leak();
            let variant = Box::leak(Box::new(Self {
                options: Options {
                    values,
                    bug,
                    ..original.options
                },
                qualified_name,
                original: Some(original),
                ..*original
            }));
            variants.push(variant);
            variant
        })
    }

    /// Starts a replica from what it stored, with a new executor. Flush it next.
    pub fn start(
        &self,
        config: Config,
        stored: Stored,
        now: Duration,
        out: &mut Output,
    ) -> Result<Box<dyn Protocol>, Malformed> {
        Recovery::with_stored(stored, |recovery| self.recover(config, recovery, now, out))
    }

    /// Like [`start`](Self::start). A protocol that [streams](Self::streams) holds only one record
    /// at a time.
    pub fn recover(
        &self,
        config: Config,
        recovery: Recovery,
        now: Duration,
        out: &mut Output,
    ) -> Result<Box<dyn Protocol>, Malformed> {
        let mut options = self.options;
        options.bug = options.bug.or(config.flaw.map(|flaw| flaw.name()));
        let fits = self.can_rejoin() || recovery.checkpoint != Some(Recovery::LOST);
        Malformed::unless(fits, "a replica of this protocol cannot rejoin")?;
        let first_message = out.messages.len();
        let probed = self.is_probed().then(|| config.clone());
        let protocol = match self.start {
            Starter::Whole(start) => start(config, options, recovery.into_stored(), now, out),
            Starter::Streaming { recover, .. } => recover(config, options, recovery, now, out),
        }?;
        let Some(config) = probed else {
            return Ok(protocol);
        };
        let mut relay = Relay::new(protocol, &config, options.relays(), now);
        relay.put_on_lanes(first_message, out);
        Ok(Box::new(relay))
    }

    /// Whether it can keep states in [files](crate::StateFiles). Every [`Log`](crate::log::Log) can.
    pub fn streams(&self) -> bool {
        matches!(self.start, Starter::Streaming { .. })
    }

    /// Whether a replica that has [lost its state](Recovery::LOST) can be repaired from its peers.
    pub fn can_rejoin(&self) -> bool {
        matches!(self.start, Starter::Streaming { rejoins: true, .. })
    }

    pub fn message_type(&self, message: &[u8]) -> MessageType {
        let own = self.is_probed().then(|| relay::message_type(message));
        own.flatten()
            .unwrap_or_else(|| (self.message_type)(message))
    }

    /// One of its messages, in words.
    pub fn describe(&self, message: &[u8]) -> String {
        match self.is_probed() {
            true => relay::describe(message, self.describe),
            false => (self.describe)(message),
        }
    }
}
