//! How code in the same process uses a replica.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use racs_consensus::{MAX_BATCH_BYTES, Packed, Spec, Status};
use tokio::sync::{mpsc, oneshot};

/// Submits commands to a running replica. It is cheap to clone.
#[derive(Clone)]
pub struct Handle {
    calls: mpsc::Sender<Call>,
    health: Arc<Mutex<Health>>,
}

/// Where a replica stands.
#[derive(Clone, Copy, Debug)]
pub struct Health {
    pub protocol: &'static Spec,
    pub id: usize,
    pub replicas: usize,
    pub durable: bool,
    pub connected_peers: usize,
    pub status: Status,
}

/// Why commands have no results.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ExecuteError {
    #[error("the commands of one call may have at most {} MiB", MAX_BATCH_BYTES >> 20)]
    TooLarge,
    #[error("the replica has stopped: the command may yet take effect at the others")]
    Stopped,
    #[error("the command took effect, but its result is no longer kept")]
    ResultLost,
}

/// What the replicas do with a call's results, once they have them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Results {
    /// They keep them for a while, in case this replica skips the call with a snapshot.
    Kept,
    /// For a read that is large, or that may bypass the log. It can be made again after
    /// [`ExecuteError::ResultLost`].
    Dropped,
}

pub(crate) struct Call {
    /// Only the caller holds them, so a call that is given up takes no memory while it is queued.
    pub commands: Weak<Packed>,
    pub results: Results,
    pub answer: oneshot::Sender<Result<Packed, ExecuteError>>,
}

/// The replica's end of its handles.
pub(crate) struct HandleReceiver {
    pub calls: mpsc::Receiver<Call>,
    health: Arc<Mutex<Health>>,
}

impl Handle {
    pub(crate) fn new(health: Health) -> (Self, HandleReceiver) {
        const WAITING_CALLS: usize = 64;
        let (sender, calls) = mpsc::channel(WAITING_CALLS);
        let health = Arc::new(Mutex::new(health));
        let handle = Self {
            calls: sender,
            health: health.clone(),
        };
        (handle, HandleReceiver { calls, health })
    }

    /// Applies a command once at every replica, and gives its result.
    ///
    /// This waits for as long as the cluster has no majority. If it is cancelled, the command may
    /// still take effect.
    pub async fn execute(&self, command: impl AsRef<[u8]>) -> Result<Vec<u8>, ExecuteError> {
        if command.as_ref().len() > MAX_BATCH_BYTES {
            return Err(ExecuteError::TooLarge);
        }
        let results = self.execute_all(Packed::from_iter([command])).await?;
        let result = results.iter().next().map(Vec::from);
        result.ok_or(ExecuteError::ResultLost)
    }

    /// Like [`execute`](Self::execute), for commands that are applied in order with nothing in
    /// between. EPaxos promises that only for commands with the same key.
    pub async fn execute_all(&self, commands: Packed) -> Result<Packed, ExecuteError> {
        self.call(commands, Results::Kept).await
    }

    pub(crate) async fn call(
        &self,
        commands: Packed,
        results: Results,
    ) -> Result<Packed, ExecuteError> {
        if commands.bytes().len() > MAX_BATCH_BYTES {
            return Err(ExecuteError::TooLarge);
        }
        if commands.is_empty() {
            return Ok(Packed::default());
        }
        let (commands, (answer, answered)) = (Arc::new(commands), oneshot::channel());
        let call = Call {
            commands: Arc::downgrade(&commands),
            results,
            answer,
        };
        let sent = self.calls.send(call).await;
        sent.map_err(|_| ExecuteError::Stopped)?;
        answered.await.unwrap_or(Err(ExecuteError::Stopped))
    }

    /// What this replica believes, which the others may have overtaken.
    pub fn health(&self) -> Health {
        *lock(&self.health)
    }
}

impl HandleReceiver {
    pub fn publish(&self, status: Status, connected_peers: usize) {
        let mut health = lock(&self.health);
        (health.status, health.connected_peers) = (status, connected_peers);
    }
}

fn lock(health: &Mutex<Health>) -> MutexGuard<'_, Health> {
    health.lock().unwrap_or_else(PoisonError::into_inner)
}
