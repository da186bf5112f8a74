//! Creates a cluster. Each step is done in all regions at once, and in all before the next.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use crate::api::{Api, Launch, Rule, SETTLING, Source, Traffic};
use crate::error::is_out_of_capacity;
use crate::resource::State;
use crate::survey::{Network, Survey};
use crate::{Error, Host, Kind, Labels, Resource, Site, Spec, Stop, say};

const SSH_PORT: u16 = 22;
/// The inbound rules that EC2 allows a security group, unless the account has asked for more.
const DEFAULT_RULE_QUOTA: usize = 60;
/// The first two numbers of every address in a VPC of our own.
pub(crate) const OWN_NETWORK: &str = "10.74";

pub(crate) struct Provision<'a> {
    pub spec: &'a Spec,
    pub labels: &'a Labels,
    pub public_key: &'a str,
    pub user_data: &'a str,
    pub stop: &'a Stop,
}

/// A region in which all but the instances exists.
struct Ground<'a> {
    api: Api,
    site: &'a Site,
    survey: &'a Survey,
    vpc: String,
    group: String,
}

impl<'a> Provision<'a> {
    /// `apis` and `surveys` are in the order of the sites. The caller cleans up after a failure.
    pub async fn run(&self, apis: &[Api], surveys: &'a [Survey]) -> Result<Vec<Host>, Error> {
        let regions = apis.iter().zip(&self.spec.sites).zip(surveys);
        let prepare = |((api, site), survey)| self.prepare(api, site, survey);
        let grounds = self.all(regions.map(prepare)).await?;
        let hosts = self.all(grounds.iter().map(|ground| self.launch(ground)));
        let hosts = hosts.await?.concat();
        self.all(grounds.iter().map(|ground| self.connect(ground, &hosts)))
            .await?;
        Ok(hosts)
    }

    /// One failure stops the others, but none is dropped in the middle of a call.
    async fn all<T>(
        &self,
        steps: impl Iterator<Item = impl Future<Output = Result<T, Error>>>,
    ) -> Result<Vec<T>, Error> {
        let steps = steps.map(async |step| step.await.inspect_err(|_| self.stop.request()));
        Error::gather(join_all(steps).await)
    }

    async fn prepare(
        &self,
        api: &Api,
        site: &'a Site,
        survey: &'a Survey,
    ) -> Result<Ground<'a>, Error> {
        let api = api.with(SETTLING, self.stop.clone());
        api.import_key_pair(self.labels, self.public_key).await?;
        let vpc = match &survey.network {
            Network::Existing(subnets) => subnets[0].vpc.clone(),
            Network::New(_) => self.create_network(&api).await?,
        };
        let group = api.create_group(self.labels, Some(&vpc)).await?;
        let ssh = |range: &String| Rule {
            traffic: Traffic::Tcp(SSH_PORT..=SSH_PORT),
            from: Source::Range(range.clone()),
        };
        let ranges: BTreeSet<_> = self.spec.ssh_from.iter().collect();
        let mut rules: Vec<_> = ranges.into_iter().map(ssh).collect();
        rules.push(Rule {
            traffic: Traffic::Tcp(self.spec.ports.clone()),
            from: Source::Group(group.clone()),
        });
        // Any router on a path may send it.
        rules.push(Rule {
            traffic: Traffic::FragmentationNeeded,
            from: Source::Range("0.0.0.0/0".into()),
        });
        api.allow(&group, &rules).await?;
        Ok(Ground {
            api,
            site,
            survey,
            vpc,
            group,
        })
    }

    async fn create_network(&self, api: &Api) -> Result<String, Error> {
        let vpc = api
            .create_vpc(self.labels, &format!("{OWN_NETWORK}.0.0/16"))
            .await?;
        let gateway = api.create_gateway(self.labels).await?;
        api.attach_gateway(&gateway, &vpc).await?;
        let mut backoff = api.backoff();
        loop {
            if let Some(table) = api.main_route_table(&vpc).await? {
                return api.route_to_internet(&table, &gateway).await.map(|()| vpc);
            }
            if !backoff.wait().await {
                return Err(api.problem("the new VPC has no route table; try again"));
            }
        }
    }

    /// All hosts of a region share a zone, so that the distances between them are alike.
    async fn launch(&self, ground: &Ground<'_>) -> Result<Vec<Host>, Error> {
        let Ground { api, survey, .. } = ground;
        let zones: Vec<_> = match &survey.network {
            Network::Existing(subnets) => subnets.iter().map(|s| (&s.zone, Some(&s.id))).collect(),
            Network::New(zones) => zones.iter().map(|zone| (zone, None)).collect(),
        };
        for (number, &(zone, subnet)) in zones.iter().enumerate() {
            let subnet = match subnet {
                Some(id) => id.clone(),
                None => {
                    let range = format!("{OWN_NETWORK}.{number}.0/24");
                    api.create_subnet(self.labels, &ground.vpc, zone, &range)
                        .await?
                }
            };
            let launch = Launch {
                spec: self.spec,
                count: ground.site.hosts.len(),
                image: &survey.image,
                burstable: survey.burstable,
                subnet: Some(&subnet),
                group: Some(&ground.group),
                user_data: self.user_data,
            };
            match api.launch(self.labels, &launch).await {
                Err(error) if is_out_of_capacity(error.code()) && number + 1 < zones.len() => {
                    say(format_args!("{zone} has no capacity; trying another zone"));
                }
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        self.wait_until_running(ground).await
    }

    async fn wait_until_running(&self, ground: &Ground<'_>) -> Result<Vec<Host>, Error> {
        let api = &ground.api;
        let mut backoff = api.backoff();
        loop {
            let instances = api.list(Kind::Instance, Some(&self.labels.cluster)).await?;
            for instance in &instances {
                if let State::Down(reason) | State::Terminated(reason) = &instance.state {
                    return Err(api.problem(format_args!(
                        "{} ended as it started ({reason}); try again, or change the instance \
                         type or the image",
                        instance.id
                    )));
                }
            }
            if let Some(hosts) = hosts(ground.site, instances) {
                return Ok(hosts);
            }
            if !backoff.wait().await {
                return Err(api.problem("the instances did not start in time; try again"));
            }
        }
    }

    /// A rule that names a group matches only private addresses, so other regions need their own.
    async fn connect(&self, ground: &Ground<'_>, hosts: &[Host]) -> Result<(), Error> {
        let is_far = |host: &Host| host.region != ground.site.region;
        if !hosts.iter().any(is_far) {
            return Ok(());
        }
        // Only outside systems dial a neighbour's public address, so these rules may give way.
        let all_fit = hosts.len() + self.spec.ssh_from.len() + 2 <= DEFAULT_RULE_QUOTA;
        let admitted = hosts.iter().filter(|host| all_fit || is_far(host));
        let rules = Vec::from_iter(admitted.map(|host| admission(self.spec, host)));
        ground.api.allow(&ground.group, &rules).await
    }
}

/// Lets a host reach the nodes from its public address.
pub(crate) fn admission(spec: &Spec, host: &Host) -> Rule {
    Rule {
        traffic: Traffic::Tcp(spec.ports.clone()),
        from: Source::Range(format!("{}/32", host.public)),
    }
}

/// `None` unless every host of the site is running. The same instances always get the same names.
pub(crate) fn hosts(site: &Site, mut instances: Vec<Resource>) -> Option<Vec<Host>> {
    instances.sort_by(|a, b| a.id.cmp(&b.id));
    let host = |(name, instance): (&String, &Resource)| match instance.state {
        State::Running { public, private } => Some(Host {
            name: name.clone(),
            region: site.region.clone(),
            public,
            private,
        }),
        _ => None,
    };
    let hosts: Option<Vec<_>> = site.hosts.iter().zip(&instances).map(host).collect();
    hosts.filter(|hosts| hosts.len() == site.hosts.len())
}
