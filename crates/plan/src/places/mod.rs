//! `network.round_trips`: a user's own places, which take the place of AWS's regions.
//!
//! [`files`] replaces each path with the figures of its file before cases and sweeps are expanded.
//! So the rest of the planner, and the results folder, know only the inline form.

mod cells;
mod csv;
pub(crate) mod files;
mod table;

use std::borrow::Cow;

use racs_config::error::Invalid;
use racs_config::tree::{Node, Value};
use racs_config::units::Period;
use racs_network::Region;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use self::table::{Table, plain_name, round_trip};
use crate::choices::Testbed;
use crate::experiment::Experiment;

pub(crate) const PATH: &str = "network.round_trips";
/// Beside the places, the file that they came from. It names the table in a sweep.
pub(crate) const FILE_KEY: &str = "x-file";

const EXAMPLE: &str = "write it like `{ca: {va: 85ms, eu: 156ms}, va: {eu: 90ms}}`";

impl Experiment {
    /// Finds what `regions` and the faults name, and gives each name its canonical spelling.
    pub(crate) fn resolve_places(&mut self, tree: &Node) -> Result<(), Invalid> {
        let given = tree.child("network").and_then(|n| n.child("round_trips"));
        let mut own = Vec::new();
        if let Some(node) = given.filter(|_| self.network.round_trips.is_some()) {
            if self.testbed == Testbed::Ec2 {
                let message = "on `ec2` the distances are real, so there are no places of your own";
                let help = "remove `round_trips` and name AWS's `regions`, or use `--testbed sim`";
                return Err(Invalid::new(PATH, message).help(help));
            }
            let table = read(node).map_err(|invalid| invalid.at(&node.origin))?;
            own = table.regions().map_err(|invalid| invalid.path(PATH))?;
            self.network.round_trips = Some(table.to_node(&node.origin).to_json());
        }
        for (index, name) in self.regions.iter_mut().enumerate() {
            let region = find(name, &own).map_err(|e| e.path(format!("regions.{index}")))?;
            *name = region.name().into();
            self.located.push(region);
        }
        for (index, fault) in self.faults.iter_mut().enumerate() {
            fault.find_places(&own).map_err(|invalid| Invalid {
                path: format!("faults.{index}.{}", invalid.path),
                ..invalid
            })?;
        }
        if self.located.is_empty() {
            self.located = own;
        }
        Ok(())
    }
}

/// The place with this name: one of `own`, or if there are none, one of AWS's regions.
pub(crate) fn find(name: &str, own: &[Region]) -> Result<Region, Invalid> {
    let of_aws = name.parse::<Region>();
    let found = match &of_aws {
        Ok(region) if own.is_empty() => Some(region),
        _ => {
            let wanted = plain_name(name);
            let by_name = own.iter().find(|place| plain_name(place.name()) == wanted);
            // A table of measurements often has AWS's codes, where `regions` has its names.
            let same_region = |place: &&Region| of_aws.is_ok() && place.name().parse() == of_aws;
            by_name.or_else(|| own.iter().find(same_region))
        }
    };
    found.copied().ok_or_else(|| match &of_aws {
        _ if name.contains(", ") => {
            Invalid::new("", "a list needs brackets").help(format!("write `[{name}]`"))
        }
        Err(unknown) if own.is_empty() => Invalid::new("", unknown.to_string())
            .help(format!("a place of your own needs `{PATH}`")),
        _ => Invalid {
            message: format!("`{PATH}` has no place `{name}`"),
            ..Invalid::unknown("", name, &Vec::from_iter(own.iter().map(|p| p.name())))
        },
    })
}

fn read(node: &Node) -> Result<Table, Invalid> {
    if !matches!(node.value, Value::Map(_)) {
        let message = "expected a map of places, or the path of a CSV file";
        return Err(Invalid::new("", message).help(EXAMPLE));
    }
    let mut table = Table::default();
    let rows = node.entries().iter().filter(|row| row.key != FILE_KEY);
    for row in rows.clone() {
        (table.add_new_place(&row.key)).map_err(|invalid| invalid.at(&row.key_origin))?;
    }
    for (from, row) in rows.enumerate() {
        if !matches!(row.node.value, Value::Map(_) | Value::Null) {
            let message = format!("expected the round trips from `{}`, by place", row.key);
            return Err(Invalid::new("", message).help(EXAMPLE).at(&row.node.origin));
        }
        for cell in row.node.entries() {
            let time = match &cell.node.value {
                Value::Null => continue,
                Value::Text(text) => round_trip(text, "ms"),
                _ => Err(Invalid::new("", "expected one round trip").help(EXAMPLE)),
            };
            let time = time.map_err(|invalid| invalid.at(&cell.node.origin))?;
            (table.place(&cell.key))
                .and_then(|to| table.set(from, to, time))
                .map_err(|invalid| invalid.at(&cell.key_origin))?;
        }
    }
    table.check().map(|()| table)
}

/// Stands for the setting in the schema.
pub(crate) struct RoundTrips;

impl JsonSchema for RoundTrips {
    fn schema_name() -> Cow<'static, str> {
        "RoundTrips".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let time = generator.subschema_for::<Option<Period>>();
        json_schema!({
            "type": ["string", "object"],
            "properties": {FILE_KEY: {"type": "string"}},
            "additionalProperties": {"type": ["object", "null"], "additionalProperties": time},
        })
    }
}
