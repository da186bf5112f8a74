//! How many more vCPUs a region lets the account run.

use crate::api::Api;
use crate::{Error, Spec};

/// The families that share the "Standard" quotas begin with one of these letters,
const STANDARD: &str = "acdhimrtz";
/// but these have quotas of their own.
const SPECIAL: [&str; 5] = ["dl", "hpc", "inf", "mac", "trn"];

/// A region's limit on the vCPUs that run at once.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Quota {
    /// AWS's code.
    pub region: String,
    /// As the Service Quotas console shows it.
    pub name: &'static str,
    pub code: &'static str,
    pub limit: usize,
    /// By instances that would run beside the cluster.
    pub in_use: usize,
}

fn is_standard(instance_type: &str) -> bool {
    instance_type.starts_with(|letter| STANDARD.contains(letter))
        && !SPECIAL.iter().any(|name| instance_type.starts_with(name))
}

/// The instances of the clusters in `reusable` do not count, since one would be taken over.
pub(crate) async fn read(api: &Api, spec: &Spec, reusable: &[String]) -> Result<Quota, Error> {
    if !is_standard(&spec.instance_type) {
        let name = &spec.instance_type;
        return Err(Error::Other(format!("{name} has a quota of its own")));
    }
    let (code, name) = match spec.spot {
        false => (
            "L-1216C47A",
            "Running On-Demand Standard (A, C, D, H, I, M, R, T, Z) instances",
        ),
        true => (
            "L-34B43A08",
            "All Standard (A, C, D, H, I, M, R, T, Z) Spot Instance Requests",
        ),
    };
    let limit = api.quota(code).await?;
    let mut running = api.running().await?;
    running.retain(|other| {
        let is_reusable = (other.cluster.as_ref()).is_some_and(|id| reusable.contains(id));
        is_standard(&other.instance_type) && other.spot == spec.spot && !is_reusable
    });
    Ok(Quota {
        region: api.region.clone(),
        name,
        code,
        limit,
        in_use: running.iter().map(|other| other.vcpus).sum(),
    })
}
