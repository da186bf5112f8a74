//! The nodes of a cluster and their places.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Region, one_way};

/// A process that sends and receives. Client `i` sits beside replica `i`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Node {
    Replica(usize),
    Client(usize),
}

impl Node {
    /// Its number among the nodes of its kind.
    pub fn number(self) -> usize {
        let (Node::Replica(number) | Node::Client(number)) = self;
        number
    }

    /// Its place in a list that has room for both kinds, whatever the size of the cluster.
    pub(crate) fn slot(self) -> usize {
        2 * self.number() + usize::from(matches!(self, Node::Client(_)))
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Node::Replica(number) => write!(f, "replica-{number}"),
            Node::Client(number) => write!(f, "client-{number}"),
        }
    }
}

/// A cluster's network when nothing is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    /// The number of replicas, which is also the number of clients.
    pub replicas: usize,
    /// Replica `i` and client `i` are in `regions[i % regions.len()]`. Empty: no delay at all.
    pub regions: Vec<Region>,
    /// What each node may send over all its links, in bits a second. `None`: no cap.
    pub bandwidth: Option<u64>,
}

impl Topology {
    pub fn new(replicas: usize, regions: Vec<Region>, bandwidth: Option<u64>) -> Self {
        Self {
            replicas,
            regions,
            bandwidth,
        }
    }

    /// Every replica, then every client.
    pub fn nodes(&self) -> impl Iterator<Item = Node> + Clone + use<> {
        let numbers = 0..self.replicas;
        let replicas = numbers.clone().map(Node::Replica);
        replicas.chain(numbers.map(Node::Client))
    }

    pub fn region(&self, node: Node) -> Option<Region> {
        let place = node.number().checked_rem(self.regions.len())?;
        Some(self.regions[place])
    }

    /// The delay that distance alone puts on a frame.
    pub fn one_way(&self, from: Node, to: Node) -> Duration {
        match (self.region(from), self.region(to)) {
            (Some(here), Some(there)) if from != to => one_way(here, there),
            _ => Duration::ZERO,
        }
    }

    /// Every replica, in the order in which `client` should try them: its own, then by distance.
    pub fn nearest_replicas(&self, client: usize) -> Vec<usize> {
        // Starting at the client's own number spreads the clients over equally near replicas.
        let mut order: Vec<_> = (0..self.replicas)
            .map(|step| (client + step) % self.replicas)
            .collect();
        let distance = |replica| self.one_way(Node::Client(client), Node::Replica(replica));
        order.sort_by_key(|&replica| (replica != client, distance(replica)));
        order
    }

    /// The network as `node` sees it.
    pub fn shape(&self, node: Node) -> Shape {
        // A client's delay also serves for its replica, so neither may be the zero to oneself.
        let to_place = |place| match node {
            Node::Replica(_) => self.one_way(node, Node::Client(place)),
            Node::Client(_) => self.one_way(node, Node::Replica(place)),
        };
        Shape {
            delays: (0..self.replicas).map(to_place).collect(),
            bandwidth: self.bandwidth,
        }
    }
}

/// One node's outgoing links when nothing is wrong with them. The default adds no delay and no cap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    /// The one-way delay to replica `i`, and to client `i` beside it. Zero past the end.
    pub delays: Vec<Duration>,
    /// The cap that the links share, in bits a second.
    pub bandwidth: Option<u64>,
}

impl Shape {
    pub fn delay(&self, to: Node) -> Duration {
        self.delays.get(to.number()).copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn topology(replicas: usize, names: &[&str]) -> Topology {
        let regions = names.iter().map(|name| name.parse().unwrap()).collect();
        Topology::new(replicas, regions, None)
    }

    #[test]
    fn regions_repeat_and_a_client_is_beside_its_replica() {
        let shape = topology(3, &["tokyo", "osaka"]).shape(Node::Replica(0));
        assert_eq!(shape.delay(Node::Client(0)), Duration::from_micros(100));
        assert_eq!(shape.delay(Node::Replica(1)), Duration::from_micros(5050));
        assert_eq!(shape.delay(Node::Replica(2)), Duration::from_micros(100));
    }

    #[test]
    fn without_regions_nothing_is_delayed() {
        let shape = topology(3, &[]).shape(Node::Client(1));
        assert_eq!(shape.delays, [Duration::ZERO; 3]);
    }

    #[test]
    fn a_client_tries_its_own_replica_and_then_the_nearest() {
        let wan = topology(5, &["tokyo", "sydney", "seoul", "osaka", "singapore"]);
        assert_eq!(wan.nearest_replicas(0), [0, 3, 2, 4, 1]);
        assert_eq!(topology(3, &["tokyo"]).nearest_replicas(2), [2, 0, 1]);
    }
}
