//! What EC2 charges.

use std::borrow::Cow;
use std::fmt;

use racs_config::units::ScalarText;
use racs_network::Region;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};

/// AWS's list prices: `data/README.md` gives the sources.
const TABLE: &str = include_str!("../../data/ec2-prices.csv");
const INSTANCES_DATED: &str = "July 2026";
const TRAFFIC_DATED: &str = "April 2023";

/// The table's highest, for the regions that it lacks.
const DEAREST_TRANSFER_GB: f64 = 0.147;
const PUBLIC_ADDRESS_HOUR: f64 = 0.005;
/// For gp3, rounded up from US$0.08 a month so as to cover the dearer regions.
const DISK_GIB_HOUR: f64 = 0.0002;
/// What a busy vCPU of a burstable type adds at most, once its credits are spent.
const SURPLUS_VCPU_HOUR: f64 = 0.05;

/// US dollars: `5`, `0.25`, `$5`, `5 USD`.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize)]
pub struct Dollars(pub f64);

/// Prices in US dollars that hold in every region.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PriceSettings {
    /// An hour of one instance.
    pub instance_hour: Option<Dollars>,
    /// A GB sent to another region.
    pub transfer_gb: Option<Dollars>,
}

impl PriceSettings {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// An hour of one busy instance, with its address and its disk.
    pub(super) fn host_hour(
        &self,
        instance_type: &str,
        disk_gib: u16,
        region: Region,
    ) -> Option<f64> {
        let (family, size) = instance_type.split_once('.')?;
        let xlarges = in_xlarges(size);
        let instance = match self.instance_hour {
            Some(given) => given.0,
            None if family == "transfer" => return None,
            None => listed(family, region)? * xlarges?,
        };
        let bursting_vcpus = match family {
            "t2" | "t3" | "t3a" | "t4g" => vcpus(instance_type)? as f64,
            _ => 0.0,
        };
        let disk = f64::from(disk_gib) * DISK_GIB_HOUR;
        Some(instance + bursting_vcpus * SURPLUS_VCPU_HOUR + PUBLIC_ADDRESS_HOUR + disk)
    }

    pub(super) fn transfer_gb(&self, from: Region) -> f64 {
        let given = self.transfer_gb.map(|given| given.0);
        given
            .or_else(|| listed("transfer", from))
            .unwrap_or(DEAREST_TRANSFER_GB)
    }
}

/// Where the prices come from.
impl fmt::Display for PriceSettings {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let source =
            |given: Option<Dollars>, listed: String| given.map_or(listed, |_| "as given".into());
        write!(
            f,
            "hosts {}, traffic {}; `ec2.prices` replaces them",
            source(
                self.instance_hour,
                format!("as on demand in {INSTANCES_DATED}")
            ),
            source(self.transfer_gb, format!("as in {TRAFFIC_DATED}")),
        )
    }
}

/// An `xlarge` has four, and the exceptions are few.
pub(super) fn vcpus(instance_type: &str) -> Option<usize> {
    Some(match instance_type.split_once('.')? {
        ("c4", "8xlarge") => 36,
        ("t2", "nano" | "micro" | "small") => 1,
        ("t2" | "t3" | "t3a" | "t4g", size) => (4.0 * in_xlarges(size)?).max(2.0) as usize,
        (_, size) => (4.0 * in_xlarges(size)?).max(1.0) as usize,
    })
}

fn listed(item: &str, region: Region) -> Option<f64> {
    let mut rows = TABLE.lines().map(|row| row.split(','));
    let column = rows.next()?.position(|code| code == region.code())?;
    let mut row = rows.find(|row| row.clone().next() == Some(item))?;
    row.nth(column)?.parse().ok()
}

fn in_xlarges(size: &str) -> Option<f64> {
    let halvings = ["xlarge", "large", "medium", "small", "micro", "nano"];
    match halvings.iter().position(|&name| name == size) {
        Some(halved) => Some(1.0 / f64::from(1 << halved)),
        None => Some(size.strip_suffix("xlarge")?.parse::<u8>().ok()?.into()),
    }
}

impl fmt::Display for Dollars {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("US${:.2}", self.0))
    }
}

const EXPECTED: &str = "an amount of US dollars, such as 5 or 0.25";

impl<'de> Deserialize<'de> for Dollars {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = input.deserialize_any(ScalarText(EXPECTED))?;
        let lower = text.to_ascii_lowercase();
        let number = ["usd", "us$", "$"]
            .iter()
            .fold(lower, |rest, sign| rest.replacen(sign, "", 1));
        match number.trim().parse() {
            Ok(amount) if (0.0..1e9).contains(&amount) => Ok(Self(amount)),
            _ => Err(de::Error::custom(format!("`{text}` is not {EXPECTED}"))),
        }
    }
}

impl JsonSchema for Dollars {
    fn schema_name() -> Cow<'static, str> {
        "Dollars".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"description": EXPECTED, "type": ["string", "number"], "minimum": 0})
    }
}
