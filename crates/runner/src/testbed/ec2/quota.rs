//! Holds all the clusters of a quote against the account's vCPU quotas.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use racs_ec2::{LaunchRequest, Quota, say};
use racs_network::Region;
use racs_plan::Plan;
use racs_plan::ec2::Ec2Settings;

use crate::Quote;
use crate::text::plain;

/// Changes that need fewer vCPUs, the mildest first: `colocate`, and an instance type.
const SMALLER: [(bool, Option<&str>); 5] = [
    (false, None),
    (true, None),
    (true, Some("m6i.xlarge")),
    (false, Some("m6i.large")),
    (true, Some("m6i.large")),
];

/// `requests` are those of the quote's clusters. A quota that cannot be read gets a warning.
pub async fn check(quote: &Quote, requests: &[LaunchRequest]) -> anyhow::Result<()> {
    let mut needs = BTreeMap::<(Region, &str), (Quota, usize)>::new();
    let mut unknown = BTreeSet::new();
    for (cluster, request) in quote.clusters.iter().zip(requests) {
        let each = request.vcpus().or(cluster.estimate.settings().vcpus());
        for ((&region, hosts), quota) in cluster.estimate.hosts.iter().zip(request.quotas().await) {
            let Ok(quota) = quota.map_err(|error| unknown.insert(error.to_string())) else {
                continue;
            };
            let (_, need) = needs.entry((region, quota.code)).or_insert((quota, 0));
            *need = quote.at_once(*need, hosts * each.unwrap_or(0));
        }
    }
    for cause in unknown {
        say(format_args!(
            "warning: a vCPU quota was not checked: {cause}"
        ));
    }
    let mut problems = String::new();
    for ((region, _), (quota, need)) in &needs {
        let Quota {
            name,
            code,
            limit,
            in_use,
            ..
        } = quota;
        let (place, region, wanted) = (region.name(), region.code(), in_use + need);
        if wanted > *limit {
            problems += &format!(
                "\n  {place} ({region}): the hosts need {need} vCPUs and {in_use} are in use, but \
                 the quota \"{name}\" is {limit}; ask for {wanted}:\n    aws service-quotas \
                 request-service-quota-increase --region {region} --service-code ec2 --quota-code \
                 {code} --desired-value {wanted}"
            );
        }
    }
    if problems.is_empty() {
        return Ok(());
    }
    let free = |((region, _), (quota, _)): (_, (Quota, _))| {
        (region, quota.limit.saturating_sub(quota.in_use))
    };
    let offer = offer(quote, &needs.into_iter().map(free).collect());
    bail!("a vCPU quota is too low, so nothing was launched:{problems}{offer}")
}

/// The change with which most of the experiments fit.
fn offer(quote: &Quote, free: &BTreeMap<Region, usize>) -> String {
    let all = Vec::from_iter(quote.clusters.iter().flat_map(|one| &one.experiments));
    let fitting = |(colocate, instance_type): (bool, Option<&str>)| {
        let fits = |plan: &&&Plan| {
            let given = plan.experiment.ec2.clone();
            let settings = Ec2Settings {
                colocate: colocate || given.colocate,
                instance_type: instance_type.map_or(given.instance_type(), Into::into),
                ..given
            };
            settings.vcpus().is_some_and(|each| {
                let fits =
                    |(region, hosts)| free.get(&region).is_none_or(|&free| hosts * each <= free);
                settings.hosts(&plan.runs).into_iter().all(fits)
            })
        };
        Vec::from_iter(
            all.iter()
                .filter(fits)
                .map(|plan| plain(&plan.experiment.name)),
        )
    };
    let offers = SMALLER.into_iter().map(|change| (change, fitting(change)));
    let best = offers.rev().max_by_key(|(_, names)| names.len());
    let Some(((colocate, instance_type), names)) = best.filter(|(_, names)| !names.is_empty())
    else {
        return String::new();
    };
    let mut words = if names.len() < all.len() {
        names
    } else {
        Vec::new()
    };
    let what = if words.is_empty() {
        "add"
    } else {
        "ask only for"
    };
    words.extend(colocate.then(|| "--set ec2.colocate=true".into()));
    words.extend(instance_type.map(|name| format!("--set ec2.instance_type={name}")));
    // Clusters that fit one by one can still be too many to keep.
    if words.is_empty() {
        return String::new();
    }
    let smaller = match colocate || instance_type.is_some() {
        true => " Figures then come from fewer or smaller hosts.",
        false => "",
    };
    format!(
        "\nTo fit today's quotas, {what} `{}`.{smaller}",
        words.join(" ")
    )
}
