//! The `ec2:` block, and the hosts that a plan needs.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use racs_config::error::Invalid;
use racs_config::units::Period;
use racs_network::Region;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::prices::{self, Dollars, PriceSettings};
use crate::Run;
use crate::limits::MAX_PERIOD;
use crate::names::{OneOrMany, RegionName};
use crate::ssh::fit_netem;

const MAX_SSH_RANGES: usize = 16;

/// Settings of the `ec2` testbed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Ec2Settings {
    /// The type of every instance.
    pub instance_type: String,
    /// Where the hosts are if the experiment has no `regions`.
    #[schemars(with = "RegionName")]
    pub region: Region,
    /// Puts each client on its replica's host, which halves the hosts.
    pub colocate: bool,
    /// Uses spot instances, which cost less and may be taken away in the middle of a run.
    pub spot: bool,
    /// The size of each host's disk, in GiB.
    pub disk_gib: u16,
    /// The most to spend, on all clusters and their traffic together. Left out: no limit.
    pub max_cost: Option<Dollars>,
    /// How long `--keep` leaves the hosts running.
    pub keep_for: Period,
    /// IPv4 addresses or ranges that may reach ssh. Left out: this machine's public address.
    #[schemars(with = "OneOrMany<String>")]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ssh_from: Vec<AddressRange>,
    /// A public subnet for each region. Left out: the default VPC's, or else a new VPC.
    #[schemars(with = "BTreeMap<String, String>")]
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub subnets: BTreeMap<Region, String>,
    /// An image with cloud-init and systemd for each region. Left out: the newest Ubuntu 24.04.
    #[schemars(with = "BTreeMap<String, String>")]
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub images: BTreeMap<Region, String>,
    /// The image's default user.
    pub user: String,
    /// A build of racs that runs on the hosts. Left out: the running one.
    pub binary: Option<PathBuf>,
    /// Prices to use in place of the built-in ones.
    #[serde(skip_serializing_if = "PriceSettings::is_empty")]
    pub prices: PriceSettings,
}

impl Default for Ec2Settings {
    fn default() -> Self {
        Self {
            instance_type: "m6i.xlarge".into(),
            region: "us-east-1".parse().expect("this region exists"),
            colocate: false,
            spot: false,
            disk_gib: 16,
            max_cost: None,
            keep_for: Period(Duration::from_secs(3600)),
            ssh_from: Vec::new(),
            subnets: BTreeMap::new(),
            images: BTreeMap::new(),
            user: "ubuntu".into(),
            binary: None,
            prices: PriceSettings::default(),
        }
    }
}

impl Ec2Settings {
    /// The instance type as EC2 spells it.
    pub fn instance_type(&self) -> String {
        self.instance_type.trim().to_ascii_lowercase()
    }

    /// Those of one host, if the instance type's name tells them.
    pub fn vcpus(&self) -> Option<usize> {
        prices::vcpus(&self.instance_type())
    }

    /// The most replicas that any of `runs` has in each region.
    pub fn replicas_by_region(&self, runs: &[Run]) -> BTreeMap<Region, usize> {
        self.most_by_region(runs, 1)
    }

    /// The hosts that `runs` need in each region.
    pub fn hosts<'a>(&self, runs: impl IntoIterator<Item = &'a Run>) -> BTreeMap<Region, usize> {
        self.most_by_region(runs, if self.colocate { 1 } else { 2 })
    }

    fn most_by_region<'a>(
        &self,
        runs: impl IntoIterator<Item = &'a Run>,
        per_replica: usize,
    ) -> BTreeMap<Region, usize> {
        let mut most = BTreeMap::new();
        for (region, count) in runs.into_iter().flat_map(|run| self.spread(run)) {
            let so_far = most.entry(region).or_default();
            *so_far = (count * per_replica).max(*so_far);
        }
        most
    }

    /// Fails, with the remedy, if an estimate is above `max_cost`.
    pub fn check_cost(&self, total: Dollars) -> Result<(), String> {
        match self.max_cost {
            Some(limit) if total > limit => Err(format!(
                "the estimated cost of {total} is above `ec2.max_cost`, which is {limit}; raise it, \
                 or ask for fewer runs, lower rates or smaller hosts"
            )),
            _ => Ok(()),
        }
    }

    /// The regions that a run's replicas take in turn.
    pub fn regions<'a>(&'a self, run: &'a Run) -> &'a [Region] {
        match run.topology.regions.as_slice() {
            [] => std::slice::from_ref(&self.region),
            regions => regions,
        }
    }

    pub(super) fn host_hour(&self, region: Region) -> Option<f64> {
        self.prices
            .host_hour(&self.instance_type(), self.disk_gib, region)
    }

    pub(super) fn spread(&self, run: &Run) -> BTreeMap<Region, usize> {
        let mut counts = BTreeMap::new();
        for &region in self.regions(run).iter().cycle().take(run.replicas) {
            *counts.entry(region).or_default() += 1;
        }
        counts
    }

    pub(crate) fn validate(&self, runs: &[Run]) -> Result<(), Invalid> {
        let instance_type = self.instance_type();
        let parts = instance_type.split_once('.');
        if !parts.is_some_and(|(family, size)| is_word(family) && is_word(size)) {
            let message = format!("{:?} is not an instance type", self.instance_type);
            return Err(Invalid::new("ec2.instance_type", message).help("write one like t2.xlarge"));
        }
        if !is_word(&self.user) {
            let message = format!("{:?} is not the name of a user", self.user);
            return Err(Invalid::new("ec2.user", message));
        }
        Invalid::unless_within("ec2.disk_gib", self.disk_gib, 8..=16_384)?;
        let keep_for = Period(Duration::from_secs(60))..=Period(MAX_PERIOD);
        Invalid::unless_within("ec2.keep_for", self.keep_for, keep_for)?;
        Invalid::unless_at_most("ec2.ssh_from", self.ssh_from.len(), MAX_SSH_RANGES)?;
        for (path, ids, prefix) in [
            ("ec2.subnets", &self.subnets, "subnet-"),
            ("ec2.images", &self.images, "ami-"),
        ] {
            let is_id = |id: &&String| id.strip_prefix(prefix).is_some_and(is_word);
            if let Some(id) = ids.values().find(|id| !is_id(id)) {
                let message = format!("{id:?} is not an ID like {prefix}0123456789abcdef0");
                return Err(Invalid::new(path, message));
            }
        }
        runs.iter().try_for_each(|run| fit_netem(&run.faults))?;
        let mut regions = self.replicas_by_region(runs).into_keys();
        match regions.find(|&region| self.host_hour(region).is_none()) {
            None => Ok(()),
            Some(region) => {
                let message = format!(
                    "there is no price for {instance_type} in {}, which may not offer it",
                    region.name()
                );
                Err(Invalid::new("ec2.instance_type", message).help(
                    "choose another type, or give its price in dollars, as in \
                     `ec2: {prices: {instance_hour: 0.25}}`",
                ))
            }
        }
    }
}

/// Safe in a shell command and in an ssh configuration.
fn is_word(text: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    (1..=32).contains(&text.len()) && !text.starts_with('-') && text.chars().all(plain)
}

/// IPv4 addresses in CIDR notation. It is also read from a single address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AddressRange {
    network: Ipv4Addr,
    prefix: u32,
}

impl TryFrom<String> for AddressRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (address, prefix) = text.trim().split_once('/').unwrap_or((text.trim(), "32"));
        match (address.parse::<Ipv4Addr>(), prefix.parse()) {
            (Ok(address), Ok(prefix @ 0..=32)) => {
                // EC2 clears the host bits too, and refuses a request with the same rule twice.
                let mask = u32::MAX.checked_shl(32 - prefix).unwrap_or(0);
                let network = Ipv4Addr::from_bits(address.to_bits() & mask);
                Ok(Self { network, prefix })
            }
            _ => Err(format!(
                "`{text}` is not an IPv4 address or range, such as 203.0.113.7 or 203.0.113.0/24"
            )),
        }
    }
}

impl From<AddressRange> for String {
    fn from(range: AddressRange) -> Self {
        format!("{}/{}", range.network, range.prefix)
    }
}
