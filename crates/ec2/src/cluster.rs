//! A cluster, from the checks before its launch to its removal.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use jiff::Timestamp;

use crate::api::Api;
use crate::folder::{Folder, KeyPair};
use crate::provision::{self, Provision};
use crate::resource::State;
use crate::survey::{Survey, survey};
use crate::{Account, Error, Host, Kind, Labels, Quota, Site, Spec, Stop, boot, quota, say, sweep};

/// A cluster that every region can take. Nothing of it exists yet.
pub struct LaunchRequest {
    spec: Spec,
    /// These two are in the order of the sites.
    apis: Vec<Api>,
    surveys: Vec<Survey>,
}

impl LaunchRequest {
    /// Reports the problems of all regions together.
    pub async fn check(account: &Account, spec: Spec) -> Result<Self, Error> {
        let apis: Vec<_> = (spec.sites.iter())
            .map(|site| account.api(&site.region))
            .collect();
        let surveys = apis
            .iter()
            .zip(&spec.sites)
            .map(|(api, site)| survey(api, &spec, site));
        let surveys = Error::gather(join_all(surveys).await)?;
        Ok(Self {
            spec,
            apis,
            surveys,
        })
    }

    /// What `uname -sm` will print on the hosts.
    pub fn system(&self) -> &'static str {
        match self
            .surveys
            .iter()
            .any(|survey| survey.image.architecture == "arm64")
        {
            true => "Linux aarch64",
            false => "Linux x86_64",
        }
    }

    /// Those of one host, if EC2 tells.
    pub fn vcpus(&self) -> Option<usize> {
        self.surveys.first()?.vcpus
    }

    /// Each region's quota for these hosts, or why it cannot be told.
    pub async fn quotas(&self) -> Vec<Result<Quota, Error>> {
        let reusable = Folder::kept(&self.shape());
        join_all((self.apis.iter()).map(|api| quota::read(api, &self.spec, &reusable))).await
    }

    /// Takes over a kept cluster of this shape, or launches one that lives for `first_lease`.
    ///
    /// It cleans up after a failure, so end it early through `stop`, and never by dropping it.
    pub async fn fill(
        self,
        experiment: &str,
        first_lease: Duration,
        stop: &Stop,
    ) -> Result<Cluster, Error> {
        if let Some(kept) = self.take_over().await? {
            return Ok(kept);
        }
        let labels = Labels::new(experiment);
        let (login, host_key) = (KeyPair::generate()?, KeyPair::generate()?);
        let mut cluster = self.cluster(Folder::create(&labels.cluster, &login, &host_key)?);
        say(format_args!("Launching cluster {}", labels.cluster));
        let provision = Provision {
            spec: &self.spec,
            labels: &labels,
            public_key: &login.public,
            user_data: &boot::user_data(&self.spec, &host_key, first_lease),
            stop,
        };
        let launched = provision.run(&self.apis, &self.surveys).await;
        let outcome = launched.and_then(|hosts| {
            cluster.hosts = hosts;
            cluster
                .folder
                .write_ssh_config(&self.spec.user, &cluster.hosts)
        });
        match outcome {
            Ok(()) => Ok(cluster),
            Err(error) => Err(
                match cluster
                    .destroy_or(async { Some(SystemTime::now() + first_lease) })
                    .await
                {
                    Ok(()) => error,
                    Err(left) => Error::Other(format!("{error}\n{left}")),
                },
            ),
        }
    }

    async fn take_over(&self) -> Result<Option<Cluster>, Error> {
        let Some(folder) = Folder::claim(&self.shape()) else {
            return Ok(None);
        };
        let mut cluster = self.cluster(folder);
        let id = cluster.id().to_owned();
        let running = async |(api, site): (&Api, &Site)| {
            provision::hosts(site, api.list(Kind::Instance, Some(&id)).await.ok()?)
        };
        let sites = join_all(self.apis.iter().zip(&self.spec.sites).map(running)).await;
        let Some(sites) = sites.into_iter().collect::<Option<Vec<_>>>() else {
            say(format_args!("The kept cluster {id} has lost hosts"));
            return cluster.destroy().await.map(|()| None);
        };
        say(format_args!("Using the kept cluster {id}"));
        cluster.hosts = sites.concat();
        Ok(Some(cluster))
    }

    fn cluster(&self, folder: Folder) -> Cluster {
        Cluster {
            hosts: Vec::new(),
            folder,
            apis: self.apis.clone(),
            spec: self.spec.clone(),
            shape: self.shape(),
        }
    }

    /// A cluster that may be kept is given Redis, so the next experiment's store does not matter.
    fn shape(&self) -> String {
        let spec = Spec {
            redis: true,
            ..self.spec.clone()
        };
        format!("racs {}\n{spec:#?}\n", env!("CARGO_PKG_VERSION"))
    }
}

/// Running instances, which may still be booting.
#[must_use = "it costs money until it is destroyed"]
pub struct Cluster {
    /// In the order of the spec, without those that were released.
    pub hosts: Vec<Host>,
    folder: Folder,
    apis: Vec<Api>,
    spec: Spec,
    shape: String,
}

impl Cluster {
    pub fn id(&self) -> &str {
        &self.folder.cluster
    }

    /// A file for `ssh -F` that logs in to each host by its name, and checks its key.
    pub fn ssh_config(&self) -> PathBuf {
        self.folder.ssh_config()
    }

    /// Offers it to the next equal [`LaunchRequest`]. It still ends when its lease does.
    pub fn keep(&self) -> Result<(), Error> {
        self.folder.keep(&self.shape)
    }

    /// Terminates some hosts and does not wait for them. The cluster cannot be kept afterwards.
    pub async fn release(&mut self, names: &[String]) -> Result<(), Error> {
        let is_named = |host: &&Host| names.contains(&host.name);
        let hosts = Vec::from_iter(self.hosts.iter().filter(is_named));
        let terminate = async |api: &Api| {
            for instance in api.list(Kind::Instance, Some(self.id())).await? {
                if let State::Running { public, .. } = instance.state
                    && hosts.iter().any(|host| host.public == public)
                {
                    api.remove(Kind::Instance, &instance.id).await?;
                }
            }
            Ok(())
        };
        Error::gather(join_all(self.apis.iter().map(terminate)).await)?;
        // Their public addresses now go to strangers.
        let rules = Vec::from_iter(
            hosts
                .iter()
                .map(|host| provision::admission(&self.spec, host)),
        );
        let shut_out = async |api: &Api| {
            for group in api.list(Kind::SecurityGroup, Some(self.id())).await? {
                api.revoke(&group.id, &rules).await?;
            }
            Ok(())
        };
        if self.apis.len() > 1
            && let Err(error) = Error::gather(join_all(self.apis.iter().map(shut_out)).await)
        {
            say(format_args!(
                "warning: the released hosts' addresses may still reach the nodes' ports\n{error}"
            ));
        }
        self.hosts.retain(|host| !names.contains(&host.name));
        Ok(())
    }

    /// Returns once nothing of it is left.
    pub async fn destroy(self) -> Result<(), Error> {
        self.destroy_or(async { None }).await
    }

    /// The same. If instances cannot be removed, `ending` may end them in another way, and gives
    /// the time by which they end themselves. The keys then stay.
    pub async fn destroy_or(
        self,
        ending: impl Future<Output = Option<SystemTime>>,
    ) -> Result<(), Error> {
        say(format_args!("Removing cluster {}", self.id()));
        let Err(left) = sweep::everywhere(self.id(), &self.apis).await else {
            say("Nothing of it is left on EC2");
            return Ok(());
        };
        if left.running_in.is_empty() {
            return Err(left.error);
        }
        let running = (self.hosts.iter()).filter(|host| left.running_in.contains(&host.region));
        let running = match Vec::from_iter(running.map(|host| host.name.as_str())) {
            names if names.is_empty() => format!("those in {}", left.running_in.join(", ")),
            names => names.join(", "),
        };
        let end = match ending.await.and_then(|end| Timestamp::try_from(end).ok()) {
            Some(end) => format!("by {}", end.strftime("%Y-%m-%d %H:%M:%S UTC")),
            None => "when their lease runs out".into(),
        };
        Err(Error::Other(format!(
            "{}\nThese instances may still run, and end themselves {end}: {running}\n\
             Their ssh key stays in {}",
            left.error,
            self.folder.path.display()
        )))
    }
}
