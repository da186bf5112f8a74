//! The user's credentials, and all that racs has in the account.

use std::collections::BTreeMap;
use std::time::Duration;

use aws_config::ecs::EcsCredentialsProvider;
use aws_config::environment::{
    EnvironmentVariableCredentialsProvider, EnvironmentVariableRegionProvider,
};
use aws_config::imds::credentials::ImdsCredentialsProvider;
use aws_config::meta::credentials::CredentialsProviderChain;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::{ProfileFileCredentialsProvider, ProfileFileRegionProvider};
use aws_config::provider_config::ProviderConfig;
use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::web_identity_token::WebIdentityTokenCredentialsProvider;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_sdk_ec2::config::ProvideCredentials;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::api::{Api, root_cause};
use crate::error::HOW_TO_SUPPLY_CREDENTIALS;
use crate::{Error, Kind, Labels, Resource, sweep};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// Long enough for a `credential_process` that asks the user.
const CREDENTIALS_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Account {
    config: SdkConfig,
}

/// What the tags show.
#[derive(Default)]
pub struct Inventory {
    /// By ID.
    pub clusters: BTreeMap<String, Found>,
    /// Why some regions could not be read.
    pub problems: Vec<Error>,
}

/// A cluster, or what is left of one.
pub struct Found {
    pub labels: Labels,
    /// How many of each kind it has in each region.
    pub regions: BTreeMap<String, BTreeMap<Kind, usize>>,
}

impl Account {
    /// Finds the credentials as the AWS CLI does, but asks the metadata service only if told to.
    pub async fn open() -> Result<Self, Error> {
        let region = RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new())
            .or_else(ProfileFileRegionProvider::new())
            .or_else(Region::from_static("us-east-1"))
            .region()
            .await;
        let credentials =
            credentials(&ProviderConfig::without_region().with_region(region.clone()));
        let cause = match timeout(CREDENTIALS_TIMEOUT, credentials.provide_credentials()).await {
            Ok(Ok(_)) => None,
            Ok(Err(error)) => Some(root_cause(&error)),
            Err(_) => Some("their source did not answer".into()),
        };
        if let Some(cause) = cause {
            let message =
                format!("found no AWS credentials; {HOW_TO_SUPPLY_CREDENTIALS}\ncause: {cause}");
            return Err(Error::Other(message));
        }
        let timeouts = TimeoutConfig::builder()
            .connect_timeout(CONNECT_TIMEOUT)
            .operation_attempt_timeout(CALL_TIMEOUT);
        let config = aws_config::defaults(BehaviorVersion::latest())
            .region(region)
            .credentials_provider(credentials)
            // `Api` tries again itself, for longer, and knows which calls may have taken effect.
            .retry_config(RetryConfig::disabled())
            .timeout_config(timeouts.build());
        Ok(Self {
            config: config.load().await,
        })
    }

    pub(crate) fn api(&self, region: &str) -> Api {
        let config = self.config.to_builder();
        Api::new(
            region,
            &config.region(Region::new(region.to_owned())).build(),
        )
    }

    /// The codes of the regions that are enabled for the account.
    pub async fn regions(&self) -> Result<Vec<String>, Error> {
        let home = self.config.region().map(Region::to_string);
        self.api(&home.unwrap_or_default()).regions().await
    }

    pub async fn inventory(&self, mut regions: Vec<String>) -> Inventory {
        regions.sort();
        regions.dedup();
        let read = async |region: &String| {
            let api = self.api(region);
            join_all(Kind::ALL.map(|kind| api.list(kind, None))).await
        };
        let mut inventory = Inventory::default();
        for (region, listings) in regions.iter().zip(join_all(regions.iter().map(read)).await) {
            let problem = listings.iter().find_map(|listing| listing.as_ref().err());
            inventory.problems.extend(problem.cloned());
            let resources = listings.into_iter().flatten().flatten();
            for Resource { kind, labels, .. } in resources.filter(Resource::exists) {
                let cluster = inventory.clusters.entry(labels.cluster.clone());
                let cluster = cluster.or_insert(Found {
                    labels,
                    regions: BTreeMap::new(),
                });
                let here = cluster.regions.entry(region.clone()).or_default();
                *here.entry(kind).or_default() += 1;
            }
        }
        inventory
    }

    /// Removes a cluster from the regions where it was found, and its keys from this machine.
    pub async fn destroy(&self, cluster: &Found) -> Result<(), Error> {
        let apis: Vec<_> = cluster
            .regions
            .keys()
            .map(|region| self.api(region))
            .collect();
        let swept = sweep::everywhere(&cluster.labels.cluster, &apis).await;
        swept.map_err(|left| left.error)
    }
}

/// The SDK's own chain, whose last step is left out unless the user asks for it: away from EC2,
/// that address may be anyone's, and waiting for it is slow.
fn credentials(config: &ProviderConfig) -> CredentialsProviderChain {
    let profile = ProfileFileCredentialsProvider::builder().configure(config);
    let web = WebIdentityTokenCredentialsProvider::builder().configure(config);
    let container = EcsCredentialsProvider::builder().configure(config);
    let environment = EnvironmentVariableCredentialsProvider::new();
    let chain = CredentialsProviderChain::first_try("Environment", environment)
        .or_else("Profile", profile.build())
        .or_else("WebIdentityToken", web.build())
        .or_else("EcsContainer", container.build());
    let disabled = std::env::var("AWS_EC2_METADATA_DISABLED");
    if !disabled.is_ok_and(|value| value.eq_ignore_ascii_case("false")) {
        return chain;
    }
    let role = ImdsCredentialsProvider::builder().configure(config);
    chain.or_else("Ec2InstanceMetadata", role.build())
}
