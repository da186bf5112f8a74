//! The `ssh` testbed: an agent on each of the user's hosts.

mod binary;
mod connection;
mod preflight;
mod upload;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use racs_plan::ssh::SshSettings;
use racs_plan::{Plan, Run};
use tokio::sync::mpsc;

pub use self::binary::Binary;
pub use self::connection::Connection;
use self::upload::Upload;
use super::agent::{Agent, News};
use super::cluster::{Cluster, Hosts};
use super::layout::{Address, Layout, Links, Placement, Ports};
use super::paths::with_home;
use super::systems::Systems;
use crate::exit::BadInput;

/// Uploads the binary and the systems' files, and checks every host, trying to log in for as long as `patience`.
///
/// Every problem that is found goes into one [`BadInput`].
pub async fn open(
    plan: &Plan,
    settings: &SshSettings,
    patience: Duration,
) -> anyhow::Result<Cluster> {
    let settings = &with_files_found(settings.clone())?;
    let binary = Binary::load(settings.binary.as_deref());
    let binary = binary.map_err(|error| BadInput(format!("{error:#}")))?;
    let mut systems = Systems::find(&plan.experiment)?;
    let mut files = Vec::new();
    for source in systems.sources() {
        let file = Upload::load(source, "file").map_err(|error| BadInput(format!("{error:#}")))?;
        *source = Path::new(&from_home(&settings.folder)).join(file.name());
        files.push(file);
    }
    let mut faults = plan.runs.iter().flat_map(|run| &run.faults);
    let connect = |host| Connection::new(settings, host);
    let mut fleet = Fleet {
        connections: settings.distinct_hosts().into_iter().map(connect).collect(),
        settings: settings.clone(),
        folder: from_home(&settings.folder),
        program: binary.upload.name(),
        // Runs that are compared should all pass through the same qdiscs.
        links: match faults.any(|fault| fault.kind.is_link_fault()) {
            true => Links::Netem,
            false => Links::Untouched,
        },
        addresses: Vec::new(),
        round_trips: Vec::new(),
    };
    let cargo = preflight::Cargo {
        binary: &binary,
        files: &files,
        systems: &systems,
    };
    preflight::check(&mut fleet, plan, cargo, patience).await?;
    Ok(Cluster::new(Hosts::Ssh(Box::new(fleet)), systems))
}

/// Expands `~` in the paths of this machine. ssh would pass over a missing file, or fail mutely.
fn with_files_found(mut settings: SshSettings) -> Result<SshSettings, BadInput> {
    for (setting, path) in [
        ("config", &mut settings.config),
        ("key", &mut settings.key),
        ("known_hosts", &mut settings.known_hosts),
        ("binary", &mut settings.binary),
    ] {
        let Some(path) = path else { continue };
        *path = with_home(path);
        if let Err(error) = path.metadata() {
            return Err(BadInput(format!(
                "cannot read `ssh.{setting}`, {}: {error}; a relative path starts in the current folder",
                path.display()
            )));
        }
    }
    Ok(settings)
}

/// Hosts are numbered as in [`SshSettings::distinct_hosts`].
pub(super) struct Fleet {
    settings: SshSettings,
    connections: Vec<Connection>,
    folder: String,
    program: String,
    links: Links,
    addresses: Vec<Address>,
    round_trips: Vec<Vec<Duration>>,
}

impl Fleet {
    pub fn names(&self) -> Vec<String> {
        let hosts = self.settings.distinct_hosts().into_iter();
        hosts.map(|host| host.ssh.clone()).collect()
    }

    pub async fn start_agent(
        &self,
        host: usize,
        news: mpsc::Sender<News>,
    ) -> anyhow::Result<Agent> {
        let script = r#"exec "$1/$2" agent --folder "$1""#;
        let arguments = [self.folder.as_str(), &self.program];
        let pipes = self.connections[host].pipes(script, &arguments).await?;
        Agent::greet(&self.names()[host], pipes, news).await
    }

    pub fn layout(&self, run: &Run, systems: &Systems) -> anyhow::Result<Layout> {
        let placed = self.settings.place(&run.topology);
        let (replicas, clients) = placed.context("one of the regions has no host")?;
        let ports = |(replica, host): (usize, &usize)| {
            let before = replicas[..replica].iter().filter(|&other| other == host);
            let clients = usize::from(self.settings.port) + 2 * before.count() + 1;
            let clients = u16::try_from(clients).map_err(|_| anyhow!("`ssh.port` is too high"))?;
            Ok(Ports {
                peers: clients - 1,
                clients,
            })
        };
        Ok(Layout {
            links: self.links,
            addresses: self.addresses.clone(),
            ports: replicas
                .iter()
                .enumerate()
                .map(ports)
                .collect::<anyhow::Result<_>>()?,
            placement: Placement { replicas, clients },
            uniform: systems.of(run).is_some(),
        })
    }

    /// The matrix that the preflight measured, for these hosts.
    pub fn round_trips_ms(&self, hosts: &[usize]) -> Vec<Vec<f64>> {
        let ms = |from: usize, to: usize| self.round_trips[from][to].as_secs_f64() * 1e3;
        let row = |&from| hosts.iter().map(|&to| ms(from, to)).collect();
        hosts.iter().map(row).collect()
    }
}

/// ssh starts in the home folder. The result cannot pass for an option.
fn from_home(folder: &str) -> String {
    let path = Path::new(folder);
    let path = path.strip_prefix("~").unwrap_or(path);
    Path::new(".").join(path).to_string_lossy().into_owned()
}
