//! A model of Linux's TCP, one direction of one connection at a time.
//!
//! It carries counts of bytes, and says when they reach the receiver in order. The sender's side
//! plays the receiver too, so a node needs nothing from its peers but the rules of their links.
//!
//! | Module | Models | After |
//! |---|---|---|
//! | `connection` | the handshake, timeouts and their undoing, loss recovery | RFC 6298, 3522, 6937, 8985 |
//! | `scoreboard` | what is in flight, lost or selectively acknowledged | RFC 6675 |
//! | `window` | slow start, Reno, and what idling does | RFC 5681, 2861 |
//! | `cubic` | CUBIC and HyStart | RFC 9438 |
//! | `receiver` | the receive window | Linux's dynamic right-sizing |
//! | `round_trip` | the retransmission timeout | RFC 6298 |
//!
//! Where Linux departs from those, the model follows Linux. It counts the window in packets, so a
//! small message takes as much of it as a full packet. Times are nanoseconds.
//!
//! Events are worked off only when somebody needs their outcome. While the window is open, that is
//! at the next write, so acknowledgements wake nobody.

mod connection;
mod cubic;
mod receiver;
mod round_trip;
mod scoreboard;
#[cfg(test)]
mod tests;
mod window;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::connection::Connection;
use crate::path::Paths;
use crate::{Node, Rules, Shape, Topology};

/// The most that a send or receive buffer grows to, as on the `kernel` transport and on `ec2`.
pub const MAX_BUFFER: usize = 128 << 20;
/// What a full packet takes of a buffer.
const BUFFER_PER_PACKET: usize = 2304;

type Nanos = u64;
const NEVER: Nanos = Nanos::MAX;
const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1000 * MILLISECOND;

fn nanos(time: Duration) -> Nanos {
    (time.as_secs().saturating_mul(SECOND)).saturating_add(time.subsec_nanos().into())
}

/// The congestion controls that the model has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Algorithm {
    #[default]
    Cubic,
    Reno,
}

/// The settings of the modelled TCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tcp {
    pub algorithm: Algorithm,
    /// Linux's `tcp_slow_start_after_idle`: a window that is not used shrinks.
    pub slow_start_after_idle: bool,
}

impl Tcp {
    /// What `node` needs to model its connections.
    pub fn at(self, topology: &Topology, node: Node) -> TcpModel {
        // As in a shape, one delay serves for a replica and for the client beside it.
        let from_place = |place| match node {
            Node::Replica(_) => topology.one_way(Node::Client(place), node),
            Node::Client(_) => topology.one_way(Node::Replica(place), node),
        };
        TcpModel {
            tcp: self,
            delays_back: (0..topology.replicas).map(from_place).collect(),
        }
    }
}

/// The modelled TCP of one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TcpModel {
    tcp: Tcp,
    /// The one-way delay from each place.
    delays_back: Vec<Duration>,
}

/// Tells a connection from the one that replaced it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ConnectionId {
    opened: u64,
    timeouts: u64,
}

/// One node's connections.
#[derive(Clone, Debug)]
pub(crate) struct Connections {
    tcp: Tcp,
    /// By [`Node::slot`].
    open: Vec<Option<Connection>>,
    opened: u64,
    /// The way back, which the acknowledgements take.
    returns: Paths,
    clock: Nanos,
    pub next_rules: Option<Rules>,
}

impl Connections {
    pub fn new(model: TcpModel, seed: u64) -> Self {
        let (delays, bandwidth) = (model.delays_back, None);
        Self {
            tcp: model.tcp,
            open: Vec::new(),
            opened: 0,
            returns: Paths::new(Shape { delays, bandwidth }, seed),
            clock: 0,
            next_rules: None,
        }
    }

    /// Brings the connection to `to` up to `now`. Returns the time, which never goes back.
    pub fn advance(&mut self, now: Duration, to: Node, paths: &mut Paths) -> Nanos {
        self.clock = self.clock.max(nanos(now));
        if paths.has_host_cap() || self.next_rules.is_some() {
            self.advance_all(paths);
        } else if let Some(Some(connection)) = self.open.get_mut(to.slot()) {
            connection.run_until(self.clock, paths, &mut self.returns);
        }
        if let Some(rules) = self.next_rules.take() {
            paths.set_rules(&rules);
            let (before, incoming) = (self.returns.clone(), rules.incoming());
            self.returns.set_rules(&incoming);
            for connection in self.open.iter_mut().flatten() {
                if before.impairment(connection.to) != incoming.get(connection.to) {
                    connection.redo_acks(self.clock, &mut self.returns);
                }
            }
        }
        self.clock
    }

    /// In the order of time, since the connections may share the host's queue.
    fn advance_all(&mut self, paths: &mut Paths) {
        while let Some(first) = (self.open.iter_mut().flatten()).min_by_key(|c| c.next_due())
            && first.next_due() <= self.clock
        {
            first.run_until(first.next_due(), paths, &mut self.returns);
        }
    }

    /// Replaces the connection to `to`.
    pub fn open(
        &mut self,
        now: Nanos,
        to: Node,
        handshake: bool,
        paths: &mut Paths,
    ) -> ConnectionId {
        self.opened += 1;
        let id = ConnectionId {
            opened: self.opened,
            timeouts: 0,
        };
        let mut connection = Connection::new(id, to, self.tcp, now);
        match handshake {
            true => connection.run_until(now, paths, &mut self.returns),
            false => {
                let round_trip = paths.distance(to) + self.returns.distance(to);
                connection.skip_handshake(now, nanos(round_trip));
            }
        }
        if self.open.len() <= to.slot() {
            self.open.resize(to.slot() + 1, None);
        }
        self.open[to.slot()] = Some(connection);
        id
    }

    pub fn close(&mut self, to: Node) {
        self.open.get_mut(to.slot()).map(Option::take);
    }

    /// The connection and the way back, unless it has been closed or replaced.
    pub fn get(&mut self, to: Node, id: ConnectionId) -> Option<(&mut Connection, &mut Paths)> {
        let connection = self.open.get_mut(to.slot())?.as_mut()?;
        (connection.id.opened == id.opened).then_some((connection, &mut self.returns))
    }
}
