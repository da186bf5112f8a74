//! The calls that change nothing.

use aws_sdk_ec2::types::{self, Filter, InstanceStateName, LocationType, Tag};

use super::{Api, never};
use crate::error::is_not_found;
use crate::resource::{CLUSTER_TAG, State};
use crate::{Error, Kind, Labels, Resource};

const CANONICAL: &str = "099720109477";
const PAGE: i32 = 1000;

pub(crate) struct InstanceType {
    /// `x86_64`, `arm64` and the like.
    pub architectures: Vec<String>,
    pub burstable: bool,
    pub vcpus: Option<usize>,
}

pub(crate) struct Image {
    pub id: String,
    pub architecture: String,
    pub root_device: String,
}

pub(crate) struct Subnet {
    pub id: String,
    pub vpc: String,
    pub zone: String,
}

fn filter(name: &str, value: &str) -> Filter {
    Filter::builder().name(name).values(value).build()
}

impl Api {
    /// The regions that are enabled for the account.
    pub async fn regions(&self) -> Result<Vec<String>, Error> {
        let send = || self.client.describe_regions().send();
        let output = self.call("DescribeRegions", never, send).await?;
        let regions = output.regions.into_iter().flatten();
        Ok(regions.filter_map(|region| region.region_name).collect())
    }

    pub async fn instance_type(&self, name: &str) -> Result<InstanceType, Error> {
        let request = || {
            self.client
                .describe_instance_types()
                .instance_types(name.into())
        };
        let found = pages!(self, "DescribeInstanceTypes", never, request());
        let missing = || {
            self.problem(format_args!(
                "{name} is unknown; change `ec2.instance_type`"
            ))
        };
        let found = found.first().ok_or_else(missing)?;
        let processors = found.processor_info().into_iter();
        let architectures = processors.flat_map(|info| info.supported_architectures());
        Ok(InstanceType {
            architectures: architectures.map(|name| name.as_str().into()).collect(),
            burstable: found.burstable_performance_supported() == Some(true),
            vcpus: (found.v_cpu_info()).and_then(|info| info.default_v_cpus()?.try_into().ok()),
        })
    }

    /// The zones that offer an instance type.
    pub async fn zones(&self, instance_type: &str) -> Result<Vec<String>, Error> {
        let request = (self.client.describe_instance_type_offerings())
            .location_type(LocationType::AvailabilityZone)
            .filters(filter("instance-type", instance_type));
        let offers = pages!(
            self,
            "DescribeInstanceTypeOfferings",
            never,
            request.clone()
        );
        Ok(offers
            .into_iter()
            .filter_map(|offer| offer.location)
            .collect())
    }

    /// The image with this ID, or else the newest Ubuntu 24.04 for the architecture.
    pub async fn image(
        &self,
        id: Option<&str>,
        architecture: &str,
    ) -> Result<Option<Image>, Error> {
        let request = (self.client.describe_images()).filters(filter("state", "available"));
        let request = match id {
            Some(id) => request.image_ids(id),
            None => {
                let debian = architecture.replace("x86_64", "amd64");
                let name =
                    format!("ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-{debian}-server-*");
                request.owners(CANONICAL).filters(filter("name", &name))
            }
        };
        let images = pages!(self, "DescribeImages", never, request.clone());
        let newest = images
            .into_iter()
            .max_by_key(|image| image.creation_date.clone());
        Ok(newest.and_then(|image| {
            Some(Image {
                id: image.image_id?,
                architecture: image.architecture?.as_str().into(),
                root_device: image.root_device_name?,
            })
        }))
    }

    /// The subnet with this ID, or else those of the default VPC.
    pub async fn subnets(&self, id: Option<&str>) -> Result<Vec<Subnet>, Error> {
        let request = self.client.describe_subnets();
        let request = match id {
            Some(id) => request.subnet_ids(id),
            None => request.filters(filter("default-for-az", "true")),
        };
        let plain = |subnet: types::Subnet| {
            Some(Subnet {
                id: subnet.subnet_id?,
                vpc: subnet.vpc_id?,
                zone: subnet.availability_zone?,
            })
        };
        let subnets = pages!(self, "DescribeSubnets", never, request.clone());
        Ok(subnets.into_iter().filter_map(plain).collect())
    }

    pub async fn main_route_table(&self, vpc: &str) -> Result<Option<String>, Error> {
        let request = (self.client.describe_route_tables())
            .filters(filter("vpc-id", vpc))
            .filters(filter("association.main", "true"));
        let tables = pages!(self, "DescribeRouteTables", is_not_found, request.clone());
        Ok(tables.into_iter().find_map(|table| table.route_table_id))
    }

    /// What one cluster has of a kind, or what all of them have.
    pub async fn list(&self, kind: Kind, cluster: Option<&str>) -> Result<Vec<Resource>, Error> {
        let tagged = match cluster {
            Some(cluster) => filter(&format!("tag:{CLUSTER_TAG}"), cluster),
            None => filter("tag-key", CLUSTER_TAG),
        };
        // Whatever the filter let through, only its own tags make a resource ours.
        let ours = |(id, tags, state): Listed| {
            let tags = tags?;
            let tag = |key: &str| tags.iter().find(|tag| tag.key() == Some(key))?.value();
            let labels = Labels::read(tag)?;
            let wanted = cluster.is_none_or(|cluster| cluster == labels.cluster);
            wanted.then_some(Resource {
                kind,
                id: id?,
                labels,
                state,
            })
        };
        let listed = self.filtered(kind, &tagged).await?;
        Ok(listed.into_iter().filter_map(ours).collect())
    }

    async fn filtered(&self, kind: Kind, filter: &Filter) -> Result<Vec<Listed>, Error> {
        let client = &self.client;
        macro_rules! each {
            ($action:literal, $request:ident) => {
                pages!(
                    self,
                    $action,
                    never,
                    client.$request().filters(filter.clone()).max_results(PAGE)
                )
                .into_iter()
            };
        }
        Ok(match kind {
            Kind::Instance => each!("DescribeInstances", describe_instances)
                .flat_map(|reservation| reservation.instances.unwrap_or_default())
                .map(listed_instance)
                .collect(),
            Kind::KeyPair => {
                let send = || client.describe_key_pairs().filters(filter.clone()).send();
                let keys = self.call("DescribeKeyPairs", never, send).await?.key_pairs;
                let keys = keys.into_iter().flatten();
                keys.map(|key| (key.key_name, key.tags, State::Present))
                    .collect()
            }
            Kind::SecurityGroup => each!("DescribeSecurityGroups", describe_security_groups)
                .map(|group| (group.group_id, group.tags, State::Present))
                .collect(),
            Kind::Subnet => each!("DescribeSubnets", describe_subnets)
                .map(|subnet| {
                    let state = subnet
                        .availability_zone
                        .map_or(State::Present, State::InZone);
                    (subnet.subnet_id, subnet.tags, state)
                })
                .collect(),
            Kind::Gateway => each!("DescribeInternetGateways", describe_internet_gateways)
                .map(|gateway| {
                    let vpc = gateway
                        .attachments()
                        .iter()
                        .find_map(|to| to.vpc_id.clone());
                    let state = vpc.map_or(State::Present, State::Attached);
                    (gateway.internet_gateway_id, gateway.tags, state)
                })
                .collect(),
            Kind::Vpc => each!("DescribeVpcs", describe_vpcs)
                .map(|vpc| (vpc.vpc_id, vpc.tags, State::Present))
                .collect(),
        })
    }
}

type Listed = (Option<String>, Option<Vec<Tag>>, State);

fn listed_instance(instance: types::Instance) -> Listed {
    let reason = || {
        let reason = instance.state_reason().and_then(|reason| reason.message());
        reason.unwrap_or("no reason given").to_owned()
    };
    let address = |text: Option<&str>| text?.parse().ok();
    let addresses =
        address(instance.public_ip_address()).zip(address(instance.private_ip_address()));
    let state = match (instance.state().and_then(|state| state.name()), addresses) {
        (Some(InstanceStateName::Running), Some((public, private))) => {
            State::Running { public, private }
        }
        (Some(InstanceStateName::Running | InstanceStateName::Pending) | None, _) => State::Present,
        (Some(InstanceStateName::Terminated), _) => State::Terminated(reason()),
        _ => State::Down(reason()),
    };
    (instance.instance_id, instance.tags, state)
}
