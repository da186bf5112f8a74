//! Finds a replica to talk to.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use racs_client::net::control::Settings;
use racs_wire::Redial;
use tokio::time::timeout;

use crate::connection::{open, try_a_read};
use crate::pool::Pool;
use crate::{Answer, Connection};

/// As long as racs's own clients wait for a connection.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Dialer {
    addresses: Rc<[String]>,
    /// Replica numbers, the nearest first.
    preference: Rc<[usize]>,
}

impl Dialer {
    pub fn new(settings: &Settings) -> io::Result<Self> {
        let is_known = |&replica: &usize| replica < settings.replicas.len();
        if settings.preference.is_empty() || !settings.preference.iter().all(is_known) {
            return Err(io::Error::other(
                "the settings name no sound replica to try",
            ));
        }
        Ok(Self {
            addresses: settings.replicas.as_slice().into(),
            preference: settings.preference.as_slice().into(),
        })
    }

    /// A redirection is followed only to a replica of the run.
    pub fn replica_at(&self, address: &str) -> Option<usize> {
        self.addresses.iter().position(|known| known == address)
    }

    pub fn after(&self, replica: usize) -> usize {
        (replica + 1) % self.addresses.len()
    }

    /// Waits, for as long as it takes, until the client's own replica answers a read.
    pub async fn await_service<C: Connection>(&self) -> Pool<C> {
        let own = self.preference[0];
        let mut redial = Redial::default();
        loop {
            match in_time(self.dial_and_read(own)).await {
                Ok(pool) => return pool,
                Err(error) => redial.complain(own, &self.addresses[own], &error.into()),
            }
            redial.pause().await;
        }
    }

    async fn dial_and_read<C: Connection>(&self, replica: usize) -> io::Result<Pool<C>> {
        let address = &self.addresses[replica];
        let mut connection = open(address).await?;
        match try_a_read(&mut connection).await? {
            Answer::Unavailable(reason) | Answer::Failed(reason) => {
                Err(io::Error::other(format!("a read ends in: {reason}")))
            }
            Answer::Written | Answer::Read(_) | Answer::NotSwapped | Answer::Moved(_) => {
                Ok(Pool::new(replica, address, connection))
            }
        }
    }

    /// Tries `first`, and then the replicas in turn, for as long as it takes.
    pub async fn nearest<C: Connection>(self, first: Option<usize>) -> Pool<C> {
        let mut redial = Redial::default();
        loop {
            for &replica in first.iter().chain(&*self.preference) {
                let address = &self.addresses[replica];
                match in_time(open(address)).await {
                    Ok(connection) => return Pool::new(replica, address, connection),
                    Err(error) => redial.complain(replica, address, &error.into()),
                }
            }
            redial.pause().await;
        }
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let silent = |_| io::Error::other(format!("no answer in {} s", PATIENCE.as_secs()));
    timeout(PATIENCE, work).await.map_err(silent)?
}
