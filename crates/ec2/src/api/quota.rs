//! The calls that tell a quota, and what counts against it.

use aws_sdk_ec2::types::{Filter, Instance, InstanceLifecycleType};

use super::{Api, never, unless};
use crate::Error;
use crate::resource::CLUSTER_TAG;

/// An instance of anyone's in the account.
pub(crate) struct Running {
    pub instance_type: String,
    pub vcpus: usize,
    pub spot: bool,
    pub cluster: Option<String>,
}

impl Api {
    /// The value of one of EC2's quotas.
    pub async fn quota(&self, code: &str) -> Result<usize, Error> {
        let own = (self.quotas.get_service_quota())
            .service_code("ec2")
            .quota_code(code);
        let outcome = self
            .call("GetServiceQuota", never, || own.clone().send())
            .await;
        let quota = match unless(outcome, |code| code == "NoSuchResourceException")? {
            Some(output) => output.quota,
            // The account has no value of its own.
            None => {
                let default = (self.quotas.get_aws_default_service_quota())
                    .service_code("ec2")
                    .quota_code(code);
                let send = || default.clone().send();
                (self.call("GetAWSDefaultServiceQuota", never, send).await?).quota
            }
        };
        let value = quota.and_then(|quota| quota.value);
        let missing = || self.problem(format_args!("the quota {code} has no value"));
        value.map(|value| value as usize).ok_or_else(missing)
    }

    pub async fn running(&self) -> Result<Vec<Running>, Error> {
        let states = Filter::builder().name("instance-state-name");
        let states = states.values("pending").values("running").build();
        let request = self.client.describe_instances().filters(states);
        let found = pages!(self, "DescribeInstances", never, request.clone());
        let instances = found.iter().flat_map(|reservation| reservation.instances());
        Ok(instances.filter_map(running).collect())
    }
}

fn running(instance: &Instance) -> Option<Running> {
    let cpu = instance.cpu_options()?;
    let cluster = (instance.tags().iter()).find(|tag| tag.key() == Some(CLUSTER_TAG));
    Some(Running {
        instance_type: instance.instance_type()?.as_str().into(),
        vcpus: usize::try_from(cpu.core_count()?.checked_mul(cpu.threads_per_core()?)?).ok()?,
        spot: instance.instance_lifecycle() == Some(&InstanceLifecycleType::Spot),
        cluster: cluster.and_then(|tag| tag.value.clone()),
    })
}
