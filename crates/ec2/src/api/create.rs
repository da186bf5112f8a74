//! The calls that create. Each tags in the same call, and is safe to repeat after a lost reply.

use std::ops::RangeInclusive;
use std::time::SystemTime;

use aws_sdk_ec2::primitives::Blob;
use aws_sdk_ec2::types::{
    BlockDeviceMapping, CreditSpecificationRequest, EbsBlockDevice, HttpTokensState,
    InstanceInterruptionBehavior, InstanceMarketOptionsRequest, InstanceMetadataOptionsRequest,
    InstanceNetworkInterfaceSpecification, IpPermission, IpRange, MarketType, ResourceType,
    ShutdownBehavior, SpotInstanceType, SpotMarketOptions, Tag, TagSpecification, UserIdGroupPair,
    VolumeType,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Api, Image, never, unless};
use crate::error::is_not_found;
use crate::resource::State;
use crate::{Error, Kind, Labels, Spec};

/// Lets traffic in.
pub(crate) struct Rule {
    pub traffic: Traffic,
    pub from: Source,
}

pub(crate) enum Traffic {
    Tcp(RangeInclusive<u16>),
    /// The ICMP message by which a router asks for smaller packets.
    FragmentationNeeded,
}

impl Rule {
    pub(super) fn permission(&self) -> IpPermission {
        // For ICMP, the two ports are the message's type and code.
        let (protocol, first, last) = match &self.traffic {
            Traffic::Tcp(ports) => ("tcp", *ports.start(), *ports.end()),
            Traffic::FragmentationNeeded => ("icmp", 3, 4),
        };
        let rule = (IpPermission::builder().ip_protocol(protocol))
            .from_port(first.into())
            .to_port(last.into());
        match &self.from {
            Source::Range(range) => rule.ip_ranges(IpRange::builder().cidr_ip(range).build()),
            Source::Group(id) => {
                rule.user_id_group_pairs(UserIdGroupPair::builder().group_id(id).build())
            }
        }
        .build()
    }
}

pub(crate) enum Source {
    Range(String),
    Group(String),
}

/// All the instances of one region.
pub(crate) struct Launch<'a> {
    pub spec: &'a Spec,
    pub count: usize,
    pub image: &'a Image,
    pub burstable: bool,
    /// A rehearsal may lack these two.
    pub subnet: Option<&'a str>,
    pub group: Option<&'a str>,
    pub user_data: &'a str,
}

fn tags(of: ResourceType, labels: &Labels) -> TagSpecification {
    let tags = (labels.tags()).map(|(key, value)| Tag::builder().key(key).value(value).build());
    let specification = TagSpecification::builder().resource_type(of);
    specification.set_tags(Some(tags.into())).build()
}

impl Api {
    /// The key pair has the cluster's name.
    pub async fn import_key_pair(&self, labels: &Labels, public_key: &str) -> Result<(), Error> {
        let request = (self.client.import_key_pair())
            .set_dry_run(self.dry_run.then_some(true))
            .key_name(&labels.cluster)
            .public_key_material(Blob::new(public_key))
            .tag_specifications(tags(ResourceType::KeyPair, labels));
        let outcome = self
            .call("ImportKeyPair", never, || request.clone().send())
            .await;
        unless(outcome, |code| code == "InvalidKeyPair.Duplicate")?;
        self.note(Kind::KeyPair, Some(labels.cluster.clone()))
            .map(drop)
    }

    /// A lost reply leaves a second, empty VPC, which has our tags and so is removed too.
    pub async fn create_vpc(&self, labels: &Labels, range: &str) -> Result<String, Error> {
        let request = (self.client.create_vpc())
            .set_dry_run(self.dry_run.then_some(true))
            .cidr_block(range)
            .tag_specifications(tags(ResourceType::Vpc, labels));
        let output = self
            .call("CreateVpc", never, || request.clone().send())
            .await?;
        self.note(Kind::Vpc, output.vpc.and_then(|vpc| vpc.vpc_id))
    }

    /// As with a VPC, a lost reply leaves a spare one.
    pub async fn create_gateway(&self, labels: &Labels) -> Result<String, Error> {
        let request = (self.client.create_internet_gateway())
            .set_dry_run(self.dry_run.then_some(true))
            .tag_specifications(tags(ResourceType::InternetGateway, labels));
        let output = self
            .call("CreateInternetGateway", never, || request.clone().send())
            .await?;
        let gateway = output.internet_gateway;
        self.note(
            Kind::Gateway,
            gateway.and_then(|new| new.internet_gateway_id),
        )
    }

    pub async fn attach_gateway(&self, gateway: &str, vpc: &str) -> Result<(), Error> {
        let request = (self.client.attach_internet_gateway())
            .internet_gateway_id(gateway)
            .vpc_id(vpc);
        let send = || request.clone().send();
        let outcome = self.call("AttachInternetGateway", is_not_found, send).await;
        unless(outcome, |code| code == "Resource.AlreadyAssociated").map(drop)
    }

    pub async fn route_to_internet(&self, table: &str, gateway: &str) -> Result<(), Error> {
        let request = (self.client.create_route())
            .route_table_id(table)
            .destination_cidr_block("0.0.0.0/0")
            .gateway_id(gateway);
        // Until the attachment shows, EC2 says that the two belong to different networks.
        let too_new = |code: &str| is_not_found(code) || code == "InvalidParameterValue";
        let outcome = self
            .call("CreateRoute", too_new, || request.clone().send())
            .await;
        unless(outcome, |code| code == "RouteAlreadyExists").map(drop)
    }

    pub async fn create_subnet(
        &self,
        labels: &Labels,
        vpc: &str,
        zone: &str,
        range: &str,
    ) -> Result<String, Error> {
        let request = (self.client.create_subnet())
            .vpc_id(vpc)
            .availability_zone(zone)
            .cidr_block(range)
            .tag_specifications(tags(ResourceType::Subnet, labels));
        let outcome = self
            .call("CreateSubnet", is_not_found, || request.clone().send())
            .await;
        let id = match unless(outcome, |code| code == "InvalidSubnet.Conflict")? {
            Some(output) => output.subnet.and_then(|subnet| subnet.subnet_id),
            None => {
                self.find(Kind::Subnet, labels, State::InZone(zone.into()))
                    .await?
            }
        };
        self.note(Kind::Subnet, id)
    }

    pub async fn create_group(&self, labels: &Labels, vpc: Option<&str>) -> Result<String, Error> {
        let request = (self.client.create_security_group())
            .set_dry_run(self.dry_run.then_some(true))
            .group_name(&labels.cluster)
            .description("The hosts of one racs cluster")
            .set_vpc_id(vpc.map(Into::into))
            .tag_specifications(tags(ResourceType::SecurityGroup, labels));
        let send = || request.clone().send();
        let outcome = self.call("CreateSecurityGroup", is_not_found, send).await;
        let id = match unless(outcome, |code| code == "InvalidGroup.Duplicate")? {
            Some(output) => output.group_id,
            None => {
                self.find(Kind::SecurityGroup, labels, State::Present)
                    .await?
            }
        };
        self.note(Kind::SecurityGroup, id)
    }

    pub async fn allow(&self, group: &str, rules: &[Rule]) -> Result<(), Error> {
        let request = (self.client.authorize_security_group_ingress())
            .group_id(group)
            .set_ip_permissions(Some(rules.iter().map(Rule::permission).collect()));
        let send = || request.clone().send();
        let outcome = self
            .call("AuthorizeSecurityGroupIngress", is_not_found, send)
            .await;
        unless(outcome, |code| code == "InvalidPermission.Duplicate").map(drop)
    }

    /// Launches all the instances or none, and at most once in each subnet.
    pub async fn launch(&self, labels: &Labels, launch: &Launch<'_>) -> Result<(), Error> {
        let spec = launch.spec;
        let count = i32::try_from(launch.count).unwrap_or(i32::MAX);
        let interface = InstanceNetworkInterfaceSpecification::builder()
            .device_index(0)
            .set_subnet_id(launch.subnet.map(Into::into))
            .set_groups(launch.group.map(|group| vec![group.into()]))
            .associate_public_ip_address(true)
            .delete_on_termination(true);
        let volume = EbsBlockDevice::builder()
            .volume_type(VolumeType::Gp3)
            .volume_size(spec.disk_gib.into())
            .delete_on_termination(true);
        let disk = BlockDeviceMapping::builder()
            .device_name(&launch.image.root_device)
            .ebs(volume.build());
        // The user data holds the host key.
        let metadata =
            InstanceMetadataOptionsRequest::builder().http_tokens(HttpTokensState::Required);
        let mut request = (self.client.run_instances())
            .set_dry_run(self.dry_run.then_some(true))
            .client_token(format!(
                "{}-{}",
                labels.cluster,
                launch.subnet.unwrap_or("")
            ))
            .image_id(&launch.image.id)
            .instance_type(spec.instance_type.as_str().into())
            .min_count(count)
            .max_count(count)
            .set_key_name((!self.dry_run).then(|| labels.cluster.clone()))
            .network_interfaces(interface.build())
            .block_device_mappings(disk.build())
            .metadata_options(metadata.build())
            .instance_initiated_shutdown_behavior(ShutdownBehavior::Terminate)
            .user_data(STANDARD.encode(launch.user_data))
            .tag_specifications(tags(ResourceType::Instance, labels))
            .tag_specifications(tags(ResourceType::Volume, labels))
            .tag_specifications(tags(ResourceType::NetworkInterface, labels));
        if launch.burstable {
            let credits = CreditSpecificationRequest::builder().cpu_credits("unlimited");
            request = request.credit_specification(credits.build());
        }
        if spec.spot {
            let once = SpotMarketOptions::builder()
                .spot_instance_type(SpotInstanceType::OneTime)
                .instance_interruption_behavior(InstanceInterruptionBehavior::Terminate);
            let market = InstanceMarketOptionsRequest::builder()
                .market_type(MarketType::Spot)
                .spot_options(once.build());
            request = request
                .instance_market_options(market.build())
                .tag_specifications(tags(ResourceType::SpotInstancesRequest, labels));
        }
        let output = self
            .call("RunInstances", is_not_found, || request.clone().send())
            .await?;
        for instance in output.instances.unwrap_or_default() {
            self.note(Kind::Instance, instance.instance_id)?;
        }
        Ok(())
    }

    /// The ID that a lost reply held.
    async fn find(
        &self,
        kind: Kind,
        labels: &Labels,
        state: State,
    ) -> Result<Option<String>, Error> {
        let mut backoff = self.backoff();
        loop {
            let listed = self.list(kind, Some(&labels.cluster)).await?;
            let found = listed.into_iter().find(|resource| resource.state == state);
            if found.is_some() || !backoff.wait().await {
                return Ok(found.map(|resource| resource.id));
            }
        }
    }

    fn note(&self, kind: Kind, id: Option<String>) -> Result<String, Error> {
        let missing = || self.problem(format_args!("EC2 gave no ID for a new {kind}; try again"));
        let id = id.ok_or_else(missing)?;
        self.ledger().insert((kind, id.clone()), SystemTime::now());
        Ok(id)
    }
}
