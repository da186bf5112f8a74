//! All the clusters that some experiments need on EC2, and what they cost together.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use racs_network::Region;
use racs_plan::ec2::{Dollars, Estimate};
use racs_plan::{Plan, Testbed};

use crate::exit::BadInput;
use crate::text::{plain, roughly, runs};

/// It prints as the plan that the user is asked to pay for.
pub struct Quote {
    /// In the order of their launches. Each is removed before the next, unless all are kept.
    pub(crate) clusters: Vec<Planned>,
    pub(crate) keep: bool,
}

pub(crate) struct Planned {
    /// Never empty.
    pub experiments: Vec<Plan>,
    pub estimate: Estimate,
}

impl Quote {
    /// Experiments on other testbeds are left out.
    pub fn of(experiments: &[Plan], keep: bool) -> Self {
        let groups = experiments.chunk_by(crate::same_hosts);
        Self::of_groups(groups.map(<[Plan]>::to_vec), keep)
    }

    pub(crate) fn of_groups(groups: impl Iterator<Item = Vec<Plan>>, keep: bool) -> Self {
        let planned = |experiments: Vec<Plan>| {
            let first = &experiments.first()?.experiment;
            (first.testbed == Testbed::Ec2)
                .then(|| Estimate::of_cluster(&first.ec2, &experiments, keep))
                .map(|estimate| Planned {
                    experiments,
                    estimate,
                })
        };
        let clusters = groups.filter_map(planned).collect();
        Self { clusters, keep }
    }

    fn estimates(&self) -> impl Iterator<Item = &Estimate> {
        self.clusters.iter().map(|cluster| &cluster.estimate)
    }

    pub(crate) fn total(&self) -> Dollars {
        Dollars(self.estimates().map(|estimate| estimate.total().0).sum())
    }

    pub(crate) fn time(&self) -> Duration {
        self.estimates().map(|estimate| estimate.time).sum()
    }

    /// Clusters with the same `max_cost` share it.
    pub fn check_limit(&self) -> Result<(), BadInput> {
        for settings in self.estimates().map(Estimate::settings) {
            let sharing =
                (self.estimates()).filter(|one| one.settings().max_cost == settings.max_cost);
            let total = Dollars(sharing.map(|estimate| estimate.total().0).sum());
            settings.check_cost(total).map_err(BadInput)?;
        }
        Ok(())
    }

    /// Adds a cluster's vCPUs in a region to the most that the earlier ones run there at once.
    pub(crate) fn at_once(&self, earlier: usize, vcpus: usize) -> usize {
        match self.keep {
            true => earlier + vcpus,
            false => earlier.max(vcpus),
        }
    }
}

impl fmt::Display for Quote {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut quotas = BTreeMap::<Region, usize>::new();
        for (cluster, number) in self.clusters.iter().zip(1..) {
            let plans = &cluster.experiments;
            let names = Vec::from_iter(plans.iter().map(|plan| plain(&plan.experiment.name)));
            let runs = runs(plans.iter().map(Plan::most_runs).sum());
            writeln!(
                f,
                "cluster {number:<3} {}: at most {runs}",
                names.join(", ")
            )?;
            writeln!(f, "{:#}\n", cluster.estimate)?;
            for (region, vcpus) in cluster.estimate.vcpus().into_iter().flatten() {
                let most = quotas.entry(region).or_default();
                *most = self.at_once(*most, vcpus);
            }
        }
        let Some(settings) = self.estimates().next().map(Estimate::settings) else {
            return Ok(());
        };
        write!(
            f,
            "total       about {} in {}",
            self.total(),
            roughly(self.time())
        )?;
        if let Some(limit) = settings.max_cost {
            write!(f, "; the limit is {limit}")?;
        }
        for (line, (region, vcpus)) in quotas.into_iter().enumerate() {
            let label = if line == 0 { "quotas" } else { "" };
            write!(
                f,
                "\n{label:11} {vcpus} vCPUs in {} ({})",
                region.name(),
                region.code()
            )?;
        }
        write!(f, "\nprices      {}", settings.prices)
    }
}
