//! Places and their round trips, checked as they are added, whichever way they were written.

use std::collections::BTreeMap;
use std::time::Duration;

use racs_config::error::{Invalid, Origin};
use racs_config::tree::{Entry, Node, Value};
use racs_config::units::Period;
use racs_network::Region;

use super::FILE_KEY;
use crate::fault::is_rule;
use crate::limits::{MAX_PLACE_NAME, MAX_PLACES, MAX_ROUND_TRIP};

#[derive(Default)]
pub struct Table {
    /// Each as it was first written, and as a [`plain_name`].
    names: Vec<(String, String)>,
    /// Only what was given, by the places at its two ends.
    round_trips: BTreeMap<(usize, usize), Duration>,
}

/// What is left of a name without its letter case, and the way in which its words are joined.
pub fn plain_name(name: &str) -> String {
    let kept = (name.chars()).filter(|&c| !(c.is_whitespace() || c == '-' || c == '_'));
    kept.flat_map(char::to_lowercase).collect()
}

/// Enough of a user's text to find it again, so that the cause still fits into the message.
pub fn excerpt(text: &str) -> String {
    text.chars().take(MAX_PLACE_NAME).collect()
}

/// Reads a duration. A bare number is in `unit`.
pub fn round_trip(text: &str, unit: &str) -> Result<Duration, Invalid> {
    let text = text.trim();
    let refuse = |why: &str, help: &str| {
        Err(Invalid::new("", format!("the round trip `{}` {why}", excerpt(text))).help(help))
    };
    let bare = text.parse::<f64>().ok().filter(|number| number.is_finite());
    let read = match bare {
        Some(_) => format!("{text}{unit}").parse(),
        None => text.parse(),
    };
    match read {
        Ok(Period(time)) if time <= MAX_ROUND_TRIP => Ok(time),
        _ if text.starts_with(['-', '−']) => refuse(
            "is negative",
            "write the time that a ping takes; to cut a link, use a `partition` fault",
        ),
        Err(_) if bare.is_none() => refuse(
            "is not a time",
            "write milliseconds, as in `85.5`, or a unit, as in `300us`",
        ),
        _ => refuse(
            &format!("is over the limit of {}", Period(MAX_ROUND_TRIP)),
            &format!("a bare number is in {unit}; for another unit, write it as in `300us`"),
        ),
    }
}

impl Table {
    /// The number of a place, which is added if it is new.
    pub fn place(&mut self, name: &str) -> Result<usize, Invalid> {
        let (name, plain) = (name.trim(), plain_name(name));
        if let Some(known) = self.names.iter().position(|(_, other)| *other == plain) {
            return Ok(known);
        }
        let refuse = |why: &str, help: &str| {
            let message = format!("`{}` cannot name a place: {why}", excerpt(name));
            Err(Invalid::new("", message).help(help))
        };
        if plain.is_empty() {
            return Err(Invalid::new("", "a place has no name").help("give it one"));
        }
        if name.chars().count() > MAX_PLACE_NAME || name.contains(char::is_control) {
            let why = format!("a name is one line of at most {MAX_PLACE_NAME} characters");
            return refuse(&why, "shorten it");
        }
        if name.starts_with(|c: char| c.is_ascii_digit()) && name.parse::<f64>().is_ok() {
            let help = "use a name such as `site-1`; a matrix needs names above and beside it";
            return refuse("it is a number", help);
        }
        if is_rule(name) || plain == plain_name(FILE_KEY) {
            return refuse("it has another meaning in an experiment", "rename it");
        }
        if self.names.len() == MAX_PLACES {
            let message = format!("`{name}` is one place more than the limit of {MAX_PLACES}");
            return Err(Invalid::new("", message).help("keep only the places that you use"));
        }
        self.names.push((name.into(), plain));
        Ok(self.names.len() - 1)
    }

    /// Like [`Self::place`], where a name may stand only once.
    pub fn add_new_place(&mut self, name: &str) -> Result<usize, Invalid> {
        let next = self.names.len();
        match self.place(name)? {
            place if place == next => Ok(place),
            _ => Err(listed_twice(name)),
        }
    }

    pub fn set(&mut self, from: usize, to: usize, time: Duration) -> Result<(), Invalid> {
        if self.round_trips.insert((from, to), time).is_none() {
            return Ok(());
        }
        let (from, to) = (&self.names[from].0, &self.names[to].0);
        let message = format!("the round trip from `{from}` to `{to}` is given twice");
        Err(Invalid::new("", message).help("keep one of them"))
    }

    /// One direction stands for both.
    fn get(&self, from: usize, to: usize) -> Option<Duration> {
        let given = |ends| self.round_trips.get(&ends).copied();
        given((from, to)).or_else(|| given((to, from)))
    }

    /// Refuses a table that is not complete.
    pub fn check(&self) -> Result<(), Invalid> {
        if self.round_trips.is_empty() {
            let help = "give one for each pair of places";
            return Err(Invalid::new("", "there are no round trips").help(help));
        }
        let mut pairs = (0..self.names.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
        let Some((a, b)) = pairs.find(|&(a, b)| self.get(a, b).is_none()) else {
            return Ok(());
        };
        let (a, b) = (&self.names[a].0, &self.names[b].0);
        let message = format!("there is no round trip between `{a}` and `{b}`");
        Err(Invalid::new("", message)
            .help("add it in either direction, or check how the two names are spelt"))
    }

    pub fn regions(&self) -> Result<Vec<Region>, Invalid> {
        let names = self.names.iter().map(|(name, _)| name.clone());
        Region::own(names.collect(), |from, to| self.get(from, to))
            .map_err(|full| Invalid::new("", full.to_string()).help("sweep over fewer tables"))
    }

    /// The inline form. Read again, it gives the same places in the same order.
    pub fn to_node(&self, origin: &Origin) -> Node {
        let node = |value| Node {
            value,
            origin: origin.clone(),
        };
        let entry = |place: usize, value| Entry {
            key: self.names[place].0.clone(),
            key_origin: origin.clone(),
            node: node(value),
        };
        let row = |from| {
            let given = self.round_trips.range((from, 0)..(from + 1, 0));
            let cells = given.map(|(&(_, to), &time)| entry(to, Value::Text(spelt(time))));
            entry(from, Value::Map(cells.collect()))
        };
        let mut rows = Vec::from_iter((0..self.names.len()).map(row));
        rows.pop_if(|last| last.node.entries().is_empty());
        node(Value::Map(rows))
    }
}

pub fn listed_twice(name: &str) -> Invalid {
    Invalid::new("", format!("the place `{}` is listed twice", excerpt(name)))
        .help("keep one; letter case, spaces, `-` and `_` do not tell names apart")
}

/// Always in milliseconds, so that a table reads as one.
fn spelt(time: Duration) -> String {
    format!("{}ms", time.as_nanos() as f64 / 1e6)
}
