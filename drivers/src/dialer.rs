//! Finds a replica to talk to.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use racs_client::net::control::Settings;
use racs_wire::Redial;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::{Answer, Connection, Request};

/// As long as racs's own clients wait for a connection.
const PATIENCE: Duration = Duration::from_secs(5);

/// A connection, and the replica at its other end.
pub(crate) struct Line<C> {
    pub replica: usize,
    pub connection: C,
}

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
    pub async fn await_service<C: Connection>(&self) -> Line<C> {
        let own = self.preference[0];
        let mut redial = Redial::default();
        loop {
            match in_time(self.try_a_read(own)).await {
                Ok(line) => return line,
                Err(error) => redial.complain(own, &self.addresses[own], &error.into()),
            }
            redial.pause().await;
        }
    }

    async fn try_a_read<C: Connection>(&self, replica: usize) -> io::Result<Line<C>> {
        let mut line = self.dial::<C>(replica).await?;
        let key = Bytes::from_static(b"racs-ready");
        line.connection.send(0, &Request { key, value: None });
        match poll_fn(|cx| line.connection.poll_answer(cx)).await?.1 {
            Answer::Unavailable(reason) | Answer::Failed(reason) => {
                Err(io::Error::other(format!("a read ends in: {reason}")))
            }
            Answer::Written | Answer::Read(_) | Answer::Moved(_) => Ok(line),
        }
    }

    /// Tries `first`, and then the replicas in turn, for as long as it takes.
    pub async fn nearest<C: Connection>(self, first: Option<usize>) -> Line<C> {
        let mut redial = Redial::default();
        loop {
            for &replica in first.iter().chain(&*self.preference) {
                match in_time(self.dial(replica)).await {
                    Ok(line) => return line,
                    Err(error) => redial.complain(replica, &self.addresses[replica], &error.into()),
                }
            }
            redial.pause().await;
        }
    }

    async fn dial<C: Connection>(&self, replica: usize) -> io::Result<Line<C>> {
        let stream = TcpStream::connect(&self.addresses[replica]).await?;
        racs_wire::tune(&stream)?;
        Ok(Line {
            replica,
            connection: C::open(stream).await?,
        })
    }
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let silent = |_| io::Error::other(format!("no answer in {} s", PATIENCE.as_secs()));
    timeout(PATIENCE, work).await.map_err(silent)?
}
