//! What faults do to links.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Node;

/// What is wrong with one direction of one link. The default is a healthy link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Impairment {
    /// Added to the link's own delay.
    pub delay: Duration,
    /// Each frame's added delay is uniform within this much of `delay`, and never negative.
    pub jitter: Duration,
    /// The share of packets lost, from 0 to 1.
    pub loss: f64,
    /// A cap on this link alone, in bits a second.
    pub bandwidth: Option<u64>,
    pub cut: bool,
}

impl Impairment {
    /// Both at once, as if a frame passed through one and then the other.
    #[must_use]
    pub fn and(self, other: Impairment) -> Impairment {
        Impairment {
            delay: self.delay.saturating_add(other.delay),
            jitter: self.jitter.saturating_add(other.jitter),
            loss: self.loss + other.loss - self.loss * other.loss,
            bandwidth: self.bandwidth.into_iter().chain(other.bandwidth).min(),
            cut: self.blocks() || other.blocks(),
        }
    }

    /// Whether nothing gets through.
    pub fn blocks(&self) -> bool {
        self.cut || self.loss >= 1.0
    }
}

/// One sender's impairments, by destination. The default has none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Written", into = "Written")]
pub struct Rules {
    outgoing: Impairments,
    /// By source. The sender's acknowledgements come over these links.
    incoming: Impairments,
}

/// Sorted by node.
type Impairments = Vec<(Node, Impairment)>;

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Written {
    Outgoing(Impairments),
    Both {
        outgoing: Impairments,
        incoming: Impairments,
    },
}

impl From<Written> for Rules {
    fn from(written: Written) -> Self {
        match written {
            Written::Outgoing(outgoing) => Self::from_iter(outgoing),
            Written::Both { outgoing, incoming } => {
                Self::from_iter(outgoing).with_incoming(Self::from_iter(incoming))
            }
        }
    }
}

impl From<Rules> for Written {
    fn from(Rules { outgoing, incoming }: Rules) -> Self {
        match incoming.is_empty() {
            true => Self::Outgoing(outgoing),
            false => Self::Both { outgoing, incoming },
        }
    }
}

impl Rules {
    /// Impairs the link to `to`, on top of what is already wrong with it.
    pub fn add(&mut self, to: Node, impairment: Impairment) {
        match self.outgoing.binary_search_by_key(&to, |(node, _)| *node) {
            Ok(at) => self.outgoing[at].1 = self.outgoing[at].1.and(impairment),
            Err(at) => self.outgoing.insert(at, (to, impairment)),
        }
    }

    pub fn get(&self, to: Node) -> Impairment {
        let rule = self.iter().find(|(node, _)| *node == to);
        rule.map(|(_, impairment)| impairment).unwrap_or_default()
    }

    /// The impaired links, replicas first.
    pub fn iter(&self) -> impl Iterator<Item = (Node, Impairment)> + '_ {
        self.outgoing.iter().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.outgoing.is_empty()
    }

    /// The rules of `node` among those of all senders, with the impairments of the links that lead
    /// to it. A model of TCP needs those for its acknowledgements.
    pub fn both_ways(node: Node, all: &[(Node, Rules)]) -> Self {
        let own = all.iter().find(|(sender, _)| *sender == node);
        let incoming = all.iter().map(|(sender, rules)| (*sender, rules.get(node)));
        let incoming = incoming.filter(|(_, impairment)| *impairment != Impairment::default());
        (own.map(|(_, rules)| rules.clone()).unwrap_or_default()).with_incoming(incoming.collect())
    }

    fn with_incoming(mut self, by_source: Rules) -> Self {
        self.incoming = by_source.outgoing;
        self
    }

    pub(crate) fn incoming(&self) -> Rules {
        self.incoming.iter().copied().collect()
    }
}

impl FromIterator<(Node, Impairment)> for Rules {
    fn from_iter<I: IntoIterator<Item = (Node, Impairment)>>(links: I) -> Self {
        let mut rules = Rules::default();
        for (to, impairment) in links {
            rules.add(to, impairment);
        }
        rules
    }
}
