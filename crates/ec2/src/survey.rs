//! Checks that a region can take its part of a cluster. It creates nothing.

use futures_util::future::join_all;

use crate::api::{Api, Image, InstanceType, Launch, Subnet};
use crate::folder::KeyPair;
use crate::provision::OWN_NETWORK;
use crate::{Error, Kind, Labels, Site, Spec};

pub(crate) struct Survey {
    pub image: Image,
    pub burstable: bool,
    pub vcpus: Option<usize>,
    pub network: Network,
}

/// Where the instances can go, in the order to try. Neither list is empty.
pub(crate) enum Network {
    /// Subnets of one VPC.
    Existing(Vec<Subnet>),
    /// The zones for a VPC of our own.
    New(Vec<String>),
}

pub(crate) async fn survey(api: &Api, spec: &Spec, site: &Site) -> Result<Survey, Error> {
    let name = &spec.instance_type;
    let mut zones = api.zones(name).await?;
    // A local zone, such as ap-northeast-1-tpe-1a, is in another city.
    zones.retain(|zone| zone.len() == api.region.len() + 1);
    zones.sort();
    if zones.is_empty() {
        return Err(api.problem(format_args!(
            "no zone offers {name}; change `ec2.instance_type` or the region"
        )));
    }
    let instance_type = api.instance_type(name).await?;
    let (image, network) =
        tokio::join!(image(api, site, &instance_type), network(api, site, zones));
    let survey = Survey {
        image: image?,
        burstable: instance_type.burstable,
        vcpus: instance_type.vcpus,
        network: network?,
    };
    rehearse(&api.rehearsing(), spec, site, &survey).await?;
    Ok(survey)
}

/// Asks whether the launch would be allowed, and makes the listings that the removal needs.
async fn rehearse(api: &Api, spec: &Spec, site: &Site, survey: &Survey) -> Result<(), Error> {
    let (labels, key) = (Labels::new("rehearsal"), KeyPair::generate()?);
    let subnet = match &survey.network {
        Network::Existing(subnets) => subnets.first(),
        Network::New(_) => None,
    };
    let launch = Launch {
        spec,
        count: site.hosts.len(),
        image: &survey.image,
        burstable: survey.burstable,
        subnet: subnet.map(|subnet| subnet.id.as_str()),
        group: None,
        user_data: "#cloud-config\n",
    };
    let vpc = subnet.map(|subnet| subnet.vpc.as_str());
    let mut outcomes = vec![
        api.import_key_pair(&labels, &key.public).await,
        api.create_group(&labels, vpc).await.map(drop),
        api.launch(&labels, &launch).await,
    ];
    if subnet.is_none() {
        let range = format!("{OWN_NETWORK}.0.0/16");
        outcomes.push(api.create_vpc(&labels, &range).await.map(drop));
        outcomes.push(api.create_gateway(&labels).await.map(drop));
    }
    outcomes.retain(|outcome| outcome.as_ref().is_err_and(would_recur));
    let list = async |kind| api.list(kind, Some(&labels.cluster)).await.map(drop);
    outcomes.extend(join_all(Kind::ALL.map(list)).await);
    Error::gather(outcomes).map(drop)
}

/// A rehearsal has no group or VPC of ours, so EC2 may refuse it for reasons that a launch lacks.
fn would_recur(error: &Error) -> bool {
    let Error::Refused {
        action,
        code,
        message,
        ..
    } = error
    else {
        return true;
    };
    match code.as_str() {
        "UnauthorizedOperation" | "AccessDenied" => {
            !(*action == "RunInstances" && message.contains(":security-group/"))
        }
        "InvalidParameterCombination" => message.contains("Free Tier"),
        "Blocked" | "OptInRequired" | "PendingVerification" | "InvalidBlockDeviceMapping" => true,
        code => code.starts_with("AuthFailure"),
    }
}

async fn image(api: &Api, site: &Site, instance_type: &InstanceType) -> Result<Image, Error> {
    let runs = |architecture: &str| {
        instance_type
            .architectures
            .iter()
            .any(|a| a == architecture)
    };
    let architecture = if runs("arm64") { "arm64" } else { "x86_64" };
    let image = api.image(site.image.as_deref(), architecture).await?;
    image
        .filter(|image| runs(&image.architecture))
        .ok_or_else(|| {
            api.problem(format_args!(
                "{} is not available for {architecture}; name an image under `ec2.images`",
                site.image.as_deref().unwrap_or("Ubuntu 24.04")
            ))
        })
}

async fn network(api: &Api, site: &Site, zones: Vec<String>) -> Result<Network, Error> {
    let mut subnets = api.subnets(site.subnet.as_deref()).await?;
    let rank = |subnet: &Subnet| zones.iter().position(|zone| *zone == subnet.zone);
    subnets.retain(|subnet| rank(subnet).is_some());
    subnets.sort_by_key(rank);
    match &site.subnet {
        _ if !subnets.is_empty() => Ok(Network::Existing(subnets)),
        None => Ok(Network::New(zones)),
        Some(id) => Err(api.problem(format_args!(
            "the zone of {id} does not offer the instance type; under `ec2.subnets`, name one in {}",
            zones.join(" or ")
        ))),
    }
}
