//! AWS regions and the measured distances between them, and a user's own places.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::places::{self, Table, TooManyTables};

/// Each region's code and name, in the order of the table of round trips.
const REGIONS: [(&str, &str); 33] = [
    ("af-south-1", "cape-town"),
    ("ap-east-1", "hong-kong"),
    ("ap-east-2", "taipei"),
    ("ap-northeast-1", "tokyo"),
    ("ap-northeast-2", "seoul"),
    ("ap-northeast-3", "osaka"),
    ("ap-south-1", "mumbai"),
    ("ap-south-2", "hyderabad"),
    ("ap-southeast-1", "singapore"),
    ("ap-southeast-2", "sydney"),
    ("ap-southeast-3", "jakarta"),
    ("ap-southeast-4", "melbourne"),
    ("ap-southeast-5", "malaysia"),
    ("ap-southeast-7", "thailand"),
    ("ca-central-1", "montreal"),
    ("ca-west-1", "calgary"),
    ("eu-central-1", "frankfurt"),
    ("eu-central-2", "zurich"),
    ("eu-north-1", "stockholm"),
    ("eu-south-1", "milan"),
    ("eu-south-2", "spain"),
    ("eu-west-1", "ireland"),
    ("eu-west-2", "london"),
    ("eu-west-3", "paris"),
    ("il-central-1", "tel-aviv"),
    ("me-central-1", "uae"),
    ("me-south-1", "bahrain"),
    ("mx-central-1", "mexico"),
    ("sa-east-1", "sao-paulo"),
    ("us-east-1", "north-virginia"),
    ("us-east-2", "ohio"),
    ("us-west-1", "north-california"),
    ("us-west-2", "oregon"),
];

/// Other names in common use, with the code that each stands for.
const ALIASES: [(&str, &str); 11] = [
    ("canada", "ca-central-1"),
    ("montréal", "ca-central-1"),
    ("zürich", "eu-central-2"),
    ("dublin", "eu-west-1"),
    ("são-paulo", "sa-east-1"),
    ("virginia", "us-east-1"),
    ("n-virginia", "us-east-1"),
    ("northern-virginia", "us-east-1"),
    ("california", "us-west-1"),
    ("n-california", "us-west-1"),
    ("northern-california", "us-west-1"),
];

/// Measured by cloudping.co and published in commonwarexyz/monorepo: see `data/README.md`.
const ROUND_TRIPS_MS: &str = include_str!("../data/aws-rtt-ms.csv");

const WITHIN_A_REGION: Duration = Duration::from_micros(100);

static ONE_WAY: LazyLock<Vec<Vec<Duration>>> = LazyLock::new(|| {
    let half = |ms: &str| {
        let ms: f64 = ms.parse().expect("the built-in table holds numbers");
        Duration::from_micros((ms * 500.0).round() as u64)
    };
    let rows = ROUND_TRIPS_MS.lines().skip(1);
    rows.map(|row| row.split(',').skip(1).map(half).collect())
        .collect()
});

/// The delay from a host in `from` to a host in `to`: half of the measured round trip.
///
/// It is zero between places that no one table has.
pub fn one_way(from: Region, to: Region) -> Duration {
    match (from.own_place(), to.own_place()) {
        (None, None) if from == to => WITHIN_A_REGION,
        (None, None) => ONE_WAY[from.0][to.0],
        (Some((table, row)), Some((other, column))) if std::ptr::eq(table, other) => {
            table.round_trips[row * table.names.len() + column] / 2
        }
        _ => Duration::ZERO,
    }
}

/// An AWS region. It is read from its name or its code, whatever the case, spaces and punctuation,
/// and written as its name.
///
/// It may also be a place of a user's [own](Self::own), which cannot be read back from its name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&'static str")]
pub struct Region(usize);

impl Region {
    /// Places of a user's own, in the order of `names`. `round_trip` takes two indices into them,
    /// and where it gives `None`, the two are as near as hosts in one region.
    ///
    /// Each distinct table stays in memory for good, so their total size is bounded.
    pub fn own(
        names: Vec<String>,
        round_trip: impl Fn(usize, usize) -> Option<Duration>,
    ) -> Result<Vec<Region>, TooManyTables> {
        let count = names.len();
        let cell = |i| round_trip(i / count, i % count).unwrap_or(2 * WITHIN_A_REGION);
        let round_trips = (0..count * count).map(cell).collect();
        let first = REGIONS.len() + places::keep(Table { names, round_trips })?;
        Ok((first..first + count).map(Region).collect())
    }

    fn own_place(self) -> Option<(&'static Table, usize)> {
        self.0.checked_sub(REGIONS.len()).map(places::find)
    }

    /// Every AWS region, in the order of their codes.
    pub fn all() -> impl ExactSizeIterator<Item = Region> + Clone {
        (0..REGIONS.len()).map(Region)
    }

    /// AWS's code, such as `ap-northeast-1`. A user's own place has only its name.
    pub fn code(self) -> &'static str {
        (REGIONS.get(self.0)).map_or_else(|| self.name(), |(code, _)| code)
    }

    /// The place, such as `tokyo`.
    pub fn name(self) -> &'static str {
        match self.own_place() {
            Some((table, row)) => &table.names[row],
            None => REGIONS[self.0].1,
        }
    }

    fn spellings(self) -> impl Iterator<Item = &'static str> {
        let aliases = ALIASES.iter().filter(move |(_, code)| *code == self.code());
        [self.name(), self.code()]
            .into_iter()
            .chain(aliases.map(|(alias, _)| *alias))
    }
}

/// The letters and digits of a name, in lower case. No name is anywhere near the length kept.
fn essence(text: &str) -> String {
    let kept = text.chars().filter(|c| c.is_alphanumeric());
    kept.flat_map(char::to_lowercase).take(64).collect()
}

impl FromStr for Region {
    type Err = UnknownRegion;

    fn from_str(text: &str) -> Result<Self, UnknownRegion> {
        let wanted = essence(text);
        let spellings = || Region::all().flat_map(|r| r.spellings().map(move |s| (r, s)));
        if let Some((region, _)) = spellings().find(|(_, s)| essence(s) == wanted) {
            return Ok(region);
        }
        let suggestion = spellings()
            .map(|(_, s)| (strsim::damerau_levenshtein(&essence(s), &wanted), s))
            .filter(|(edits, _)| *edits <= (wanted.len() + 1) / 3)
            .min_by_key(|(edits, _)| *edits)
            .map(|(_, spelling)| spelling);
        Err(UnknownRegion {
            given: text.to_owned(),
            suggestion,
        })
    }
}

impl TryFrom<String> for Region {
    type Error = UnknownRegion;

    fn try_from(text: String) -> Result<Self, UnknownRegion> {
        text.parse()
    }
}

impl From<Region> for &'static str {
    fn from(region: Region) -> Self {
        region.name()
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Text that names no region.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown region `{given}`: {}", self.remedy())]
pub struct UnknownRegion {
    /// The text as it was given.
    pub given: String,
    /// A name or code that is only a few edits away.
    pub suggestion: Option<&'static str>,
}

impl UnknownRegion {
    fn remedy(&self) -> String {
        match self.suggestion {
            Some(near) => format!("did you mean `{near}`?"),
            None => {
                let names: Vec<_> = Region::all().map(Region::name).collect();
                format!("give an AWS code, or one of {}", names.join(", "))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn region(text: &str) -> Region {
        text.parse().unwrap()
    }

    #[test]
    fn the_table_has_a_row_and_a_column_for_each_region_in_order() {
        let codes: Vec<_> = Region::all().map(Region::code).collect();
        let mut lines = ROUND_TRIPS_MS.lines();
        let columns: Vec<_> = lines.next().unwrap().split(',').skip(1).collect();
        let rows: Vec<_> = lines.map(|l| l.split(',').next().unwrap()).collect();
        assert_eq!(columns, codes);
        assert_eq!(rows, codes);
        assert!(ONE_WAY.iter().all(|row| row.len() == codes.len()));
    }

    #[test]
    fn one_way_is_half_of_the_round_trip_from_that_side() {
        let (tokyo, sydney) = (region("tokyo"), region("sydney"));
        assert_eq!(one_way(tokyo, sydney), Duration::from_micros(53_450));
        assert_eq!(one_way(sydney, tokyo), Duration::from_micros(52_900));
        assert_eq!(one_way(tokyo, tokyo), Duration::from_micros(100));
    }

    #[test]
    fn every_spelling_names_its_region_in_any_case() {
        for each in Region::all() {
            for spelling in each.spellings() {
                assert_eq!(region(spelling), each);
                assert_eq!(region(&spelling.to_uppercase().replace('-', " ")), each);
            }
        }
        assert_eq!(region("N. California").code(), "us-west-1");
    }

    #[test]
    fn a_near_miss_gets_a_suggestion_and_anything_else_the_list() {
        let error = |text: &str| text.parse::<Region>().unwrap_err().to_string();
        assert_eq!(
            error("Tokio"),
            "unknown region `Tokio`: did you mean `tokyo`?"
        );
        assert!(error("eu-wset-2").contains("`eu-west-2`"));
        assert!(error("mars").contains("one of cape-town, hong-kong"));
    }

    proptest! {
        #[test]
        fn only_a_spelling_of_a_region_is_accepted(text in "\\PC{0,80}") {
            match text.parse::<Region>() {
                Ok(found) => prop_assert!(found.spellings().any(|s| essence(s) == essence(&text))),
                Err(error) => prop_assert_eq!(error.given, text),
            }
        }
    }
}
