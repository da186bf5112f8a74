//! A port for stock Redis clients, in front of a replica that runs the key-value store.

mod budget;
mod command;
mod connection;
mod owed;
mod pool;
mod reply;
pub mod request;
mod run;
mod session;
mod socket;

use std::io::{self, Write};
use std::net::TcpListener;

use rustix::process::{Resource, getrlimit};

use crate::Handle;
use crate::accept::Acceptor;
use budget::Budget;
use connection::Connection;
pub use session::Session;

const MAX_CONNECTIONS: u64 = 1024;

/// Serves Redis clients until it is dropped. Must be called inside a tokio runtime.
pub async fn serve(listener: TcpListener, replica: Handle) -> io::Result<()> {
    // The other half is kept for peers and the log, which must never want for a descriptor.
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
    let mut acceptor = Acceptor::new(listener, descriptors.min(MAX_CONNECTIONS) as usize)?;
    let budget = Budget::default();
    for number in 1.. {
        let (tcp, _) = acceptor.next().await;
        let Some(slot) = acceptor.slot() else {
            let full = b"-ERR max number of clients reached\r\n";
            tcp.into_std().and_then(|mut tcp| tcp.write(full)).ok();
            continue;
        };
        let session = Session::new(number, replica.health().protocol.order);
        let connection = Connection::new(tcp, session, replica.clone(), &budget);
        acceptor.spawn(slot.clone(), async move {
            // A client that breaks its connection is nothing to report.
            connection.run(slot).await.ok();
        });
    }
    Ok(())
}

/// Like [`serve`], but waits for ever if there is no listener.
pub(crate) async fn serve_if(listener: Option<TcpListener>, replica: Handle) -> io::Result<()> {
    match listener {
        Some(listener) => serve(listener, replica).await,
        None => std::future::pending().await,
    }
}
