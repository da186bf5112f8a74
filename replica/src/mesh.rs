//! Keeps a replica connected: it dials every lower-numbered replica, and answers everyone else.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use racs_network::Node;
use racs_wire::{Endpoint, HandshakeError, Hello, Link, Redial, Refusal};
use tokio::sync::{mpsc, oneshot};

use crate::Error;
use crate::accept::Acceptor;
use crate::storage::{Folder, Identity};

/// Past this, the oldest unfinished handshake makes room, so silent callers cannot lock out a peer.
pub const MAX_HANDSHAKES: usize = 128;
const WARNING_INTERVAL: Duration = Duration::from_secs(1);

/// A connection that has passed its handshake.
pub struct Connection {
    pub link: Link,
    pub made_at: Instant,
    /// Dropping this has the connection dialled again.
    _redial: Option<oneshot::Sender<()>>,
}

/// What the tasks that make connections share.
pub struct Mesh {
    endpoint: Arc<Endpoint>,
    identity: Mutex<Identity>,
    folder: Option<Arc<Folder>>,
    /// An error here stops the replica.
    connections: mpsc::Sender<Result<Connection, Error>>,
    last_warning: Mutex<Option<Instant>>,
}

impl Mesh {
    pub fn new(
        endpoint: Arc<Endpoint>,
        identity: Identity,
        folder: Option<Arc<Folder>>,
        connections: mpsc::Sender<Result<Connection, Error>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            endpoint,
            identity: Mutex::new(identity),
            folder,
            connections,
            last_warning: Mutex::new(None),
        })
    }

    pub async fn dial(self: Arc<Self>, peer: usize, address: String) -> Error {
        let mut redial = Redial::default();
        loop {
            let admit = |hello: &_, rejoins| self.admit(hello, rejoins);
            match self.endpoint.dial_with(&address, peer, admit).await {
                Ok(link) => {
                    let (guard, broken) = oneshot::channel();
                    self.hand_over(link, Some(guard)).await;
                    broken.await.ok();
                    redial = Redial::default();
                }
                Err(HandshakeError::Refused(Refusal::LostState)) => self.fail(Error::LostState),
                Err(error) => redial.complain(peer, &address, &error),
            }
            redial.pause().await;
        }
    }

    pub async fn answer(self: Arc<Self>, mut acceptor: Acceptor) -> Error {
        loop {
            let (tcp, from) = acceptor.next().await;
            let Some(slot) = acceptor.slot() else {
                continue;
            };
            let mesh = self.clone();
            acceptor.spawn(slot, async move {
                let admit = |hello: &_, rejoins| mesh.admit(hello, rejoins);
                match mesh.endpoint.accept_with(tcp, admit).await {
                    Ok(link) => mesh.hand_over(link, None).await,
                    Err(HandshakeError::Refused(Refusal::LostState)) => mesh.fail(Error::LostState),
                    Err(HandshakeError::Io(_)) => {}
                    Err(error) if mesh.may_warn() => log::warn!("caller {from}: {error}"),
                    Err(_) => {}
                }
            });
        }
    }

    /// Lets a replica in only as the incarnation that was met first, or that last came to rejoin.
    /// That one is on disk before any of its promises is heard.
    fn admit(&self, hello: &Hello, rejoins: bool) -> Result<(), Refusal> {
        let Node::Replica(peer) = hello.node else {
            return Ok(());
        };
        let mut identity = self.identity.lock().unwrap_or_else(PoisonError::into_inner);
        match identity.peers.get(&peer) {
            Some(&known) if known == hello.incarnation => return Ok(()),
            Some(_) if !rejoins => return Err(Refusal::LostState),
            _ => {}
        }
        let mut grown = identity.clone();
        grown.peers.insert(peer, hello.incarnation);
        if let Some(Err(error)) = self.folder.as_ref().map(|folder| folder.save(&grown)) {
            self.fail(error.into());
            return Err(Refusal::Unavailable);
        }
        *identity = grown;
        Ok(())
    }

    async fn hand_over(&self, link: Link, _redial: Option<oneshot::Sender<()>>) {
        // Nobody listens once the replica has stopped.
        let connection = Connection {
            link,
            made_at: Instant::now(),
            _redial,
        };
        self.connections.send(Ok(connection)).await.ok();
    }

    fn fail(&self, error: Error) {
        // Should the queue be full, the next handshake fails in the same way.
        self.connections.try_send(Err(error)).ok();
    }

    fn may_warn(&self) -> bool {
        let last = self.last_warning.lock();
        let mut last = last.unwrap_or_else(PoisonError::into_inner);
        let quiet = last.is_none_or(|at| at.elapsed() > WARNING_INTERVAL);
        if quiet {
            *last = Some(Instant::now());
        }
        quiet
    }
}
