//! The calls that remove. What is gone already counts as removed.

use super::{Api, Rule, never, unless};
use crate::error::is_not_found;
use crate::{Error, Kind};

/// What depended on it may take minutes to go.
fn still_in_use(code: &str) -> bool {
    code == "DependencyViolation" || code == "InvalidGroup.InUse"
}

impl Api {
    /// Tells whether EC2 found it. An instance only starts to go, and is listed until it is gone.
    pub async fn remove(&self, kind: Kind, id: &str) -> Result<bool, Error> {
        macro_rules! send {
            ($action:literal, $request:expr) => {
                self.call($action, still_in_use, || $request.send())
                    .await
                    .map(drop)
            };
        }
        let client = &self.client;
        let outcome = match kind {
            // One unknown ID would fail a call for several instances.
            Kind::Instance => send!(
                "TerminateInstances",
                client.terminate_instances().instance_ids(id)
            ),
            Kind::KeyPair => send!("DeleteKeyPair", client.delete_key_pair().key_name(id)),
            Kind::SecurityGroup => send!(
                "DeleteSecurityGroup",
                client.delete_security_group().group_id(id)
            ),
            Kind::Subnet => send!("DeleteSubnet", client.delete_subnet().subnet_id(id)),
            Kind::Gateway => send!(
                "DeleteInternetGateway",
                client.delete_internet_gateway().internet_gateway_id(id)
            ),
            Kind::Vpc => send!("DeleteVpc", client.delete_vpc().vpc_id(id)),
        };
        unless(outcome, is_not_found).map(|found| found.is_some())
    }

    pub async fn revoke(&self, group: &str, rules: &[Rule]) -> Result<(), Error> {
        let request = (self.client.revoke_security_group_ingress())
            .group_id(group)
            .set_ip_permissions(Some(rules.iter().map(Rule::permission).collect()));
        let send = || request.clone().send();
        let outcome = self.call("RevokeSecurityGroupIngress", never, send).await;
        unless(outcome, is_not_found).map(drop)
    }

    pub async fn detach_gateway(&self, gateway: &str, vpc: &str) -> Result<(), Error> {
        let request = (self.client.detach_internet_gateway())
            .internet_gateway_id(gateway)
            .vpc_id(vpc);
        let send = || request.clone().send();
        let outcome = self.call("DetachInternetGateway", still_in_use, send).await;
        unless(outcome, |code| {
            is_not_found(code) || code == "Gateway.NotAttached"
        })
        .map(drop)
    }
}
