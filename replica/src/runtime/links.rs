//! A replica's links to its peers and its clients.

use std::error::Error as StdError;
use std::io;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use racs_consensus::{
    Batch, MAX_BATCH_BYTES, Malformed, MessageType, Packed, ReplicaId, Reply, Traffic, codec,
};
use racs_network::{Egress, Node};
use racs_wire::{Emulation, Link, MAX_FRAME};
use tokio::sync::mpsc;

use crate::Error;
use crate::mesh::Connection;

/// The most clients of racs's own protocol. Redis clients do not count.
const MAX_CLIENTS: usize = 128;
/// What is taken from one peer in a turn, so that a flood cannot hold up the others.
const MAX_BYTES_PER_TURN: usize = 1 << 20;
const FRAME_COST: usize = 1 << 10;

pub struct Links {
    pub egress: Egress,
    /// When the protocol started. Earlier connections have paid for their handshakes.
    pub(super) started_at: Option<Instant>,
    arrivals: mpsc::Receiver<Result<Connection, Error>>,
    peers: Vec<Option<Connection>>,
    /// Peers to which messages get through again, which the protocol has yet to hear.
    pub(super) newly_up: Vec<ReplicaId>,
    /// The oldest first.
    clients: Vec<Client>,
    next_client: usize,
    /// What was sent since the last reading, and how much of it the sockets have taken.
    pub(super) traffic: Traffic,
    pub(super) sent_bytes: u64,
}

struct Client {
    link: Link,
    /// The number in its last batch, and in the last of its reads that go apart.
    ids: [Option<u64>; 2],
}

impl Links {
    pub fn new(replicas: usize, arrivals: mpsc::Receiver<Result<Connection, Error>>) -> Self {
        Self {
            egress: Emulation::default().into(),
            started_at: None,
            arrivals,
            peers: (0..replicas).map(|_| None).collect(),
            newly_up: Vec::new(),
            clients: Vec::new(),
            next_client: 0,
            traffic: Traffic::default(),
            sent_bytes: 0,
        }
    }

    pub fn connected_peers(&self) -> usize {
        self.peers.iter().flatten().count()
    }

    /// Waits until every other replica has been reached.
    pub async fn full_mesh(&mut self) -> Result<(), Error> {
        std::future::poll_fn(|cx| {
            self.adopt(cx)?;
            match self.connected_peers() + 1 == self.peers.len() {
                true => Poll::Ready(Ok(())),
                false => Poll::Pending,
            }
        })
        .await
    }

    /// Takes over new connections.
    pub fn adopt(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        while let Poll::Ready(Some(arrival)) = self.arrivals.poll_recv(cx) {
            let mut connection = arrival?;
            if self.started_at.is_some_and(|at| connection.made_at > at) {
                connection.link.begin_with_handshake();
            }
            match connection.link.node() {
                Node::Replica(peer) => {
                    log::info!("connected to replica-{peer}");
                    self.peers[peer] = Some(connection);
                    self.newly_up.push(peer);
                }
                Node::Client(_) if self.clients.len() == MAX_CLIENTS => {
                    log::warn!("turning a client away: {MAX_CLIENTS} are connected");
                }
                Node::Client(_) => {
                    let link = connection.link;
                    self.clients.push(Client {
                        link,
                        ids: [None; 2],
                    });
                }
            }
        }
        Ok(())
    }

    /// Returns whether the peers have more to say.
    pub fn read_peers(
        &mut self,
        cx: &mut Context<'_>,
        mut receive: impl FnMut(ReplicaId, &[u8]) -> Result<(), Malformed>,
    ) -> bool {
        let mut more = false;
        for (peer, slot) in self.peers.iter_mut().enumerate() {
            let mut taken = 0;
            while let Some(Connection { link, .. }) = slot
                && let Poll::Ready(frame) = link.poll_frame(cx)
            {
                match frame {
                    Ok(frame) => {
                        taken += FRAME_COST + frame.len();
                        receive(peer, &frame)
                            .unwrap_or_else(|error| disconnect(peer, slot, &error));
                    }
                    Err(error) => disconnect(peer, slot, &error),
                }
                if taken >= MAX_BYTES_PER_TURN {
                    more = true;
                    break;
                }
            }
        }
        more
    }

    /// A batch from the next client that has one.
    pub fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        let mut silent = 0;
        while silent < self.clients.len() {
            let index = self.next_client % self.clients.len();
            self.next_client = index + 1;
            let client = &mut self.clients[index];
            match client.link.poll_frame(cx) {
                Poll::Pending => silent += 1,
                Poll::Ready(frame) => match frame.map(|frame| read_batch(&frame)) {
                    Ok(Ok(batch)) => {
                        client.ids[usize::from(batch.oldest_open > batch.id.seq)] =
                            Some(batch.id.client);
                        return Some(batch);
                    }
                    failure => {
                        if let Ok(Err(error)) = failure {
                            log::warn!("dropping {}: {error}", client.link.node());
                        }
                        self.clients.remove(index);
                        silent = 0;
                    }
                },
            }
        }
        None
    }

    /// A message for a peer that is not connected is dropped. One with a `kind` is counted.
    pub fn send(
        &mut self,
        now: Duration,
        peer: ReplicaId,
        message: Bytes,
        kind: Option<MessageType>,
    ) -> io::Result<()> {
        let Some(Connection { link, .. }) = &mut self.peers[peer] else {
            return Ok(());
        };
        kind.into_iter()
            .for_each(|kind| self.traffic.add_frame(kind, message.len()));
        link.send(now, &mut self.egress, message)
    }

    pub fn queued_bytes(&self) -> usize {
        self.all().map(Link::queued_bytes).sum()
    }

    pub fn reply(&mut self, now: Duration, mut reply: Reply) {
        // The newest, since a client's earlier connection may be dead without a sign.
        let mut clients = self.clients.iter_mut();
        let Some(client) = clients.rfind(|client| client.ids.contains(&Some(reply.id.client)))
        else {
            return;
        };
        let mut frame = codec::encode(&reply);
        if frame.len() > MAX_FRAME {
            reply.results = Packed::default();
            frame = codec::encode(&reply);
        }
        self.traffic.add_frame(MessageType::REPLY, frame.len());
        client.link.send(now, &mut self.egress, frame).ok();
    }

    pub fn transmit_to_peers(&mut self, cx: &mut Context<'_>, now: Duration) {
        for (peer, slot) in self.peers.iter_mut().enumerate() {
            let Some(Connection { link, .. }) = slot else {
                continue;
            };
            let transmitted = link.transmit(cx, now, &mut self.egress);
            self.sent_bytes += link.take_sent_bytes();
            match transmitted {
                Ok(lost_some) => self.newly_up.extend(lost_some.then_some(peer)),
                Err(error) => disconnect(peer, slot, &error),
            }
        }
    }

    /// A client that replies were dropped for is cut off, so that it asks again.
    pub fn transmit_to_clients(&mut self, cx: &mut Context<'_>, now: Duration) {
        self.clients.retain_mut(|Client { link, .. }| {
            let transmitted = link.transmit(cx, now, &mut self.egress);
            self.sent_bytes += link.take_sent_bytes();
            matches!(transmitted, Ok(false)) && !link.is_overflowing()
        });
    }

    /// When the link model lets the next frame go.
    pub fn next_due(&self) -> Option<Duration> {
        self.all().filter_map(Link::next_due).min()
    }

    fn all(&self) -> impl Iterator<Item = &Link> {
        let peers = self.peers.iter().flatten().map(|peer| &peer.link);
        let clients = self.clients.iter().map(|client| &client.link);
        peers.chain(clients)
    }
}

fn disconnect(peer: ReplicaId, slot: &mut Option<Connection>, error: &dyn StdError) {
    log::warn!("lost replica-{peer}: {error}");
    *slot = None;
}

fn read_batch(frame: &[u8]) -> Result<Batch, Malformed> {
    let batch: Batch = codec::decode(frame)?;
    let fits = (1..=MAX_BATCH_BYTES).contains(&batch.commands.bytes().len());
    Malformed::unless(fits, "a batch is empty or too large")?;
    Ok(batch)
}
