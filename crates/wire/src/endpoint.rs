//! Makes connections: TCP, a preamble in the clear, TLS if the cluster has it, then hellos.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use racs_network::Node;
use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::credentials::{CERTIFICATE_NAME, Tls};
use crate::hello::{KIND, PREAMBLE, REJOINING, check_preamble, preamble};
use crate::link::Stream;
use crate::{Credentials, HandshakeError, Hello, Link, Refusal};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection whose other end has been silent for this long at the TCP level is given up. TCP's
/// own back-off would leave a link dead for minutes after a long partition.
const DEAD_AFTER: Duration = Duration::from_secs(10);

const ACCEPTED: u8 = 0;

/// One node's side of every handshake.
pub struct Endpoint {
    hello: Hello,
    cluster: [u8; 16],
    tls: Option<Tls>,
    rejoining: AtomicBool,
}

impl Endpoint {
    /// Fails if the certificates are damaged.
    pub fn new(credentials: &Credentials, hello: Hello) -> io::Result<Self> {
        Ok(Self {
            hello,
            cluster: credentials.cluster(),
            tls: credentials.tls()?,
            rejoining: AtomicBool::new(false),
        })
    }

    /// Tells peers that this replica has lost its state, and keeps out of the protocol until it is
    /// repaired. They then take its new incarnation.
    pub fn set_rejoining(&self, rejoining: bool) {
        self.rejoining.store(rejoining, Ordering::Relaxed);
    }

    /// Connects to replica number `replica` at `host:port`. `admit` has the last word on it.
    pub async fn dial(
        &self,
        address: &str,
        replica: usize,
        admit: impl FnOnce(&Hello) -> Result<(), Refusal>,
    ) -> Result<Link, HandshakeError> {
        self.dial_with(address, replica, |hello, _| admit(hello))
            .await
    }

    /// Like [`dial`](Self::dial). `admit` also learns whether the replica rejoins.
    pub async fn dial_with(
        &self,
        address: &str,
        replica: usize,
        admit: impl FnOnce(&Hello, bool) -> Result<(), Refusal>,
    ) -> Result<Link, HandshakeError> {
        let connecting = timeout(CONNECT_TIMEOUT, TcpStream::connect(address));
        let mut tcp = connecting.await.map_err(io::Error::from)??;
        in_time(async {
            self.open(&mut tcp).await?;
            let mut stream: Stream = match &self.tls {
                None => Box::new(tcp),
                Some(tls) => {
                    let name = ServerName::try_from(CERTIFICATE_NAME).map_err(io::Error::other)?;
                    let secured = tls.connector.connect(name, tcp).await;
                    Box::new(secured.map_err(HandshakeError::Tls)?)
                }
            };
            self.send_hello(&mut stream).await?;
            hear_verdict(&mut stream).await?;
            let expected = |hello: &Hello, rejoins| match hello.node {
                Node::Replica(number) if number == replica => admit(hello, rejoins),
                _ => Err(Refusal::WrongNode),
            };
            let node = self.judge_hello(&mut stream, expected).await?;
            Ok(Link::new(node, stream))
        })
        .await
    }

    /// Answers a connection that a listener took. `admit` has the last word on the caller.
    pub async fn accept(
        &self,
        tcp: TcpStream,
        admit: impl FnOnce(&Hello) -> Result<(), Refusal>,
    ) -> Result<Link, HandshakeError> {
        self.accept_with(tcp, |hello, _| admit(hello)).await
    }

    /// Like [`accept`](Self::accept). `admit` also learns whether the caller rejoins.
    pub async fn accept_with(
        &self,
        mut tcp: TcpStream,
        admit: impl FnOnce(&Hello, bool) -> Result<(), Refusal>,
    ) -> Result<Link, HandshakeError> {
        in_time(async {
            self.open(&mut tcp).await?;
            let mut stream: Stream = match &self.tls {
                None => Box::new(tcp),
                Some(tls) => Box::new(
                    tls.acceptor
                        .accept(tcp)
                        .await
                        .map_err(HandshakeError::Tls)?,
                ),
            };
            // The caller goes first, so a stranger learns nothing about the cluster.
            let node = self.judge_hello(&mut stream, admit).await?;
            self.send_hello(&mut stream).await?;
            hear_verdict(&mut stream).await?;
            Ok(Link::new(node, stream))
        })
        .await
    }

    async fn open(&self, tcp: &mut TcpStream) -> Result<(), HandshakeError> {
        tune(tcp)?;
        tcp.write_all(&preamble(self.tls.is_some())).await?;
        let mut theirs = [0; PREAMBLE];
        tcp.read_exact(&mut theirs).await?;
        check_preamble(theirs, self.tls.is_some())
    }

    async fn send_hello(&self, stream: &mut Stream) -> io::Result<()> {
        let mut bytes = self.hello.encode(self.cluster);
        if self.rejoining.load(Ordering::Relaxed) {
            bytes[KIND] = REJOINING;
        }
        stream.write_all(&bytes).await?;
        stream.flush().await
    }

    async fn judge_hello(
        &self,
        stream: &mut Stream,
        admit: impl FnOnce(&Hello, bool) -> Result<(), Refusal>,
    ) -> Result<Node, HandshakeError> {
        let mut bytes = [0; Hello::SIZE];
        stream.read_exact(&mut bytes).await?;
        let verdict = Hello::decode(&bytes, self.cluster).and_then(|hello| {
            self.hello.agrees_with(&hello)?;
            admit(&hello, bytes[KIND] == REJOINING).map(|()| hello.node)
        });
        let code = verdict.map_or_else(|refusal| refusal as u8, |_| ACCEPTED);
        stream.write_u8(code).await?;
        stream.flush().await?;
        verdict.map_err(HandshakeError::Refusing)
    }
}

async fn hear_verdict(stream: &mut Stream) -> Result<(), HandshakeError> {
    match stream.read_u8().await? {
        ACCEPTED => Ok(()),
        code => {
            Err(Refusal::from_code(code).map_or(HandshakeError::NotRacs, HandshakeError::Refused))
        }
    }
}

async fn in_time(
    handshake: impl Future<Output = Result<Link, HandshakeError>>,
) -> Result<Link, HandshakeError> {
    let finished = timeout(HANDSHAKE_TIMEOUT, handshake).await;
    finished.map_err(io::Error::from)?
}

/// Turns off Nagle's algorithm, and has the kernel notice a peer that vanished without a word.
pub fn tune(tcp: &TcpStream) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    sockopt::set_socket_keepalive(tcp, true)?;
    sockopt::set_tcp_keepidle(tcp, DEAD_AFTER / 2)?;
    sockopt::set_tcp_keepintvl(tcp, Duration::from_secs(1))?;
    #[cfg(target_os = "linux")]
    sockopt::set_tcp_user_timeout(tcp, DEAD_AFTER.as_millis() as u32)?;
    Ok(())
}
