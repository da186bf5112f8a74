//! Measures round trips between hosts over TCP, on the ports that the experiment will use.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

const PINGS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_CONNECTIONS: usize = 512;

/// Differs from the answer, so that some other service on the port cannot pass for an agent.
const PING: u8 = b'?';
const PONG: u8 = b'!';

/// Sent each way after the pings. It fills packets of any MTU, which a path may drop unseen.
const BULK: usize = 1 << 16;

/// Binds `address`, and gives the task that answers probes there.
pub async fn listen(address: SocketAddr) -> anyhow::Result<impl Future<Output = ()>> {
    let listener = TcpListener::bind(address).await.map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::AddrNotAvailable => "set the host's `private_address` to one that it has",
            _ => "choose another `ssh.port`",
        };
        anyhow!("cannot listen on {address}: {error}; {remedy}")
    })?;
    Ok(async move {
        let mut connections = JoinSet::new();
        while let Ok((stream, _)) = listener.accept().await {
            while connections.try_join_next().is_some() {}
            if connections.len() < MAX_CONNECTIONS {
                connections.spawn(timeout(2 * PATIENCE, answer(stream)));
            }
        }
    })
}

async fn answer(mut stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    for _ in 0..PINGS {
        if stream.read_u8().await? != PING {
            return Ok(());
        }
        stream.write_u8(PONG).await?;
    }
    let mut bulk = vec![0; BULK];
    stream.read_exact(&mut bulk).await?;
    stream.write_all(&bulk).await
}

/// The shortest of a few round trips. An error has its remedy.
pub async fn round_trip(address: SocketAddr) -> Result<Duration, String> {
    let pinged = in_time(ping(address)).await;
    let (mut stream, shortest) = pinged
        .map_err(|cause| format!("{cause}; open that TCP port, or set that host's `address`"))?;
    let mut bulk = vec![0; BULK];
    let echo = async {
        stream.write_all(&bulk).await?;
        stream.read_exact(&mut bulk).await
    };
    let too_large = |cause| {
        format!(
            "small packets arrive, but full ones do not ({cause}); lower the hosts' MTU, or let \
             ICMP's \"fragmentation needed\" reach them"
        )
    };
    in_time(echo).await.map_err(too_large)?;
    Ok(shortest)
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    match timeout(PATIENCE, work).await {
        Ok(outcome) => outcome.map_err(|error| error.to_string()),
        Err(_) => Err(format!("no answer in {} s", PATIENCE.as_secs())),
    }
}

async fn ping(address: SocketAddr) -> io::Result<(TcpStream, Duration)> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let mut shortest = Duration::MAX;
    for _ in 0..PINGS {
        let sent = Instant::now();
        stream.write_u8(PING).await?;
        if stream.read_u8().await? != PONG {
            return Err(io::Error::other("another program answered"));
        }
        shortest = shortest.min(sent.elapsed());
    }
    Ok((stream, shortest))
}
