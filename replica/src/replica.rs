//! Puts a replica together, and runs it.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;

use racs_consensus::{Spec, StateMachine, Status};
use racs_network::Node;
use racs_storage::{Limits, Storage};
use racs_wire::{Endpoint, Hello};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::accept::Acceptor;
use crate::mesh::{MAX_HANDSHAKES, Mesh};
use crate::runtime::{Links, Machine, Observer, Parts, Runtime};
use crate::storage::{Folder, Identity, Owner, Temporary, explain};
use crate::{Config, Error, Handle, Health};

/// A running replica. Dropping it stops it.
pub struct Replica {
    handle: Handle,
    tasks: JoinSet<Error>,
}

impl Replica {
    /// Recovers from the data folder, and starts on the current tokio runtime.
    ///
    /// `listener` is where the others reach this replica. `machine` must be in its initial state,
    /// after a restart too.
    pub fn start(
        config: Config,
        listener: TcpListener,
        machine: impl StateMachine + Send + 'static,
    ) -> Result<Self, Error> {
        Standby::connect(config, [listener], Box::new(machine))?.start(None)
    }

    /// Prepares the data folder of a replica that has lost its state or found it damaged. Once it is
    /// started, it is repaired from its peers, and takes part only after that.
    ///
    /// Nothing is deleted. Returns the folder to which the old files were moved, if there were any.
    pub fn prepare_rejoin(config: &Config) -> Result<Option<PathBuf>, Error> {
        let (spec, settings) = config.resolve()?;
        let problem = match &config.data {
            _ if settings.replicas < 3 => {
                "with under three replicas, the others are no majority".into()
            }
            _ if !spec.can_rejoin() => format!("{} has no way to repair a replica", spec.name),
            None => "it needs a data folder".into(),
            Some(path) => return Ok(Folder::reset(path, owner(config, spec))?),
        };
        Err(Error::Config(format!(
            "the replica cannot rejoin: {problem}"
        )))
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Waits until the replica stops by itself, and says why. That is told only once.
    pub async fn failure(&mut self) -> Error {
        let ended = self.tasks.join_next().await;
        self.tasks.abort_all();
        ended.and_then(Result::ok).unwrap_or(Error::Panicked)
    }

    /// Stops the replica, and waits until its port and its data folder are free.
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
    }
}

/// A replica that makes connections, but whose protocol has not started.
pub(crate) struct Standby {
    parts: Parts,
    replica: Replica,
}

impl Standby {
    pub fn connect(
        config: Config,
        listeners: impl IntoIterator<Item = TcpListener>,
        machine: Machine,
    ) -> Result<Self, Error> {
        let (spec, settings) = config.resolve()?;
        let (id, replicas) = (settings.id, settings.replicas);
        let (identity, folder) = identify(&config, spec)?;
        let limits = Limits::default();
        let disk = folder
            .as_ref()
            .map_or(Arc::new(Temporary) as _, |f| f.disk());
        let path = config.data.clone().unwrap_or_else(std::env::temp_dir);
        let storage =
            Storage::open(disk, limits, settings.durable).map_err(|e| explain(&path, e))?;

        let hello = Hello {
            node: Node::Replica(id),
            replicas,
            protocol: spec.name.to_owned(),
            incarnation: identity.incarnation,
        };
        let endpoint = Arc::new(Endpoint::new(&config.secrets.credentials, hello)?);
        endpoint.set_rejoining(storage.is_lost());
        let (connected, connections) = mpsc::channel(MAX_HANDSHAKES);
        let mesh = Mesh::new(endpoint.clone(), identity, folder.clone(), connected);
        let mut tasks = JoinSet::new();
        for listener in listeners {
            let acceptor = Acceptor::new(listener, MAX_HANDSHAKES)?;
            tasks.spawn(mesh.clone().answer(acceptor));
        }
        for (peer, address) in config.addresses.into_iter().enumerate().take(id) {
            tasks.spawn(mesh.clone().dial(peer, address));
        }

        let (handle, handles) = Handle::new(Health {
            protocol: spec,
            id,
            replicas,
            durable: settings.durable,
            connected_peers: 0,
            status: Status::default(),
        });
        let parts = Parts {
            spec,
            config: settings,
            storage,
            folder,
            path,
            endpoint,
            limits,
            machine,
            blocking: config.blocking,
            links: Links::new(replicas, connections),
            handles,
        };
        let replica = Replica { handle, tasks };
        Ok(Self { parts, replica })
    }

    pub fn links(&mut self) -> &mut Links {
        &mut self.parts.links
    }

    pub fn start(self, observer: Option<Observer>) -> Result<Replica, Error> {
        let Self { parts, mut replica } = self;
        replica.tasks.spawn(Runtime::new(parts, observer)?.run());
        Ok(replica)
    }
}

fn owner(config: &Config, spec: &Spec) -> Owner {
    Owner {
        cluster: crc32fast::hash(&config.secrets.credentials.cluster()),
        protocol: spec.name.to_owned(),
        id: config.id,
        replicas: config.addresses.len(),
    }
}

fn identify(config: &Config, spec: &Spec) -> Result<(Identity, Option<Arc<Folder>>), Error> {
    let owner = owner(config, spec);
    let Some(path) = &config.data else {
        return Ok((Identity::fresh(owner), None));
    };
    let (folder, identity) = Folder::open(path, owner)?;
    Ok((identity, Some(Arc::new(folder))))
}
