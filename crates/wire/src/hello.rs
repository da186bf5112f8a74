//! The messages of the handshake, and the reasons for which it fails.

use std::io;

use bytes::{Buf, BufMut};
use racs_network::Node;

/// The version of the handshake and of everything sent after it.
pub const VERSION: u16 = 1;

const MAGIC: &[u8; 4] = b"RACS";
pub(crate) const PREAMBLE: usize = 7;
const PROTOCOL_NAME: usize = 32;
/// Where a hello says what kind of node it is from, and the kind of a replica that rejoins.
pub(crate) const KIND: usize = 16;
pub(crate) const REJOINING: u8 = 2;

/// Who a node says it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub node: Node,
    /// How many replicas the cluster has.
    pub replicas: usize,
    /// The protocol's name, of which 32 bytes travel. A client leaves it empty.
    pub protocol: String,
    /// A random number that a replica keeps for as long as it keeps its state.
    pub incarnation: u64,
}

/// Why one node turned another away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("the two belong to different clusters: give every node the same secrets file")]
    OtherCluster = 1,
    #[error(
        "the two differ in protocol or number of replicas: give every node the same cluster file"
    )]
    OtherSettings = 2,
    #[error("another node was expected at this address: check the order of the addresses")]
    WrongNode = 3,
    #[error("the replica came back without its state, so it could break a promise that it made")]
    LostState = 4,
    #[error("the replica cannot take the connection now")]
    Unavailable = 5,
}

/// Why a connection was not made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HandshakeError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the other end does not speak the racs protocol")]
    NotRacs,
    #[error("the other end has wire version {0}, not {VERSION}: run the same racs everywhere")]
    Version(u16),
    #[error("only one end uses TLS: give every node the same `tls` setting")]
    TlsMismatch,
    #[error("TLS failed ({0}): give every node the same secrets file")]
    Tls(io::Error),
    /// This node turned the other away.
    #[error("turned away: {0}")]
    Refusing(Refusal),
    /// The other node turned this one away.
    #[error("it turned this node away: {0}")]
    Refused(Refusal),
}

pub(crate) fn preamble(tls: bool) -> [u8; PREAMBLE] {
    let ([a, b, c, d], [low, high]) = (*MAGIC, VERSION.to_le_bytes());
    [a, b, c, d, low, high, tls.into()]
}

pub(crate) fn check_preamble(theirs: [u8; PREAMBLE], tls: bool) -> Result<(), HandshakeError> {
    let [magic @ .., low, high, their_tls] = theirs;
    match u16::from_le_bytes([low, high]) {
        _ if &magic != MAGIC => Err(HandshakeError::NotRacs),
        VERSION if their_tls == u8::from(tls) => Ok(()),
        VERSION => Err(HandshakeError::TlsMismatch),
        version => Err(HandshakeError::Version(version)),
    }
}

impl Refusal {
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        use Refusal::*;
        [
            OtherCluster,
            OtherSettings,
            WrongNode,
            LostState,
            Unavailable,
        ]
        .into_iter()
        .find(|refusal| *refusal as u8 == code)
    }
}

impl Hello {
    /// The length of an encoded hello.
    pub const SIZE: usize = 16 + 1 + 4 + 4 + 8 + PROTOCOL_NAME;

    /// The hello's bytes, led by the number of its cluster.
    pub fn encode(&self, cluster: [u8; 16]) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        let mut out = &mut bytes[..];
        out.put_slice(&cluster);
        out.put_u8(matches!(self.node, Node::Client(_)).into());
        out.put_u32_le(self.node.number() as u32);
        out.put_u32_le(self.replicas as u32);
        out.put_u64_le(self.incarnation);
        out.put_slice(self.short_protocol().as_bytes());
        bytes
    }

    /// Reads the hello of a node that must belong to `cluster`.
    pub fn decode(bytes: &[u8; Self::SIZE], cluster: [u8; 16]) -> Result<Self, Refusal> {
        let mut rest = bytes.strip_prefix(&cluster).ok_or(Refusal::OtherCluster)?;
        let node = match (rest.get_u8(), rest.get_u32_le() as usize) {
            (0 | REJOINING, number) => Node::Replica(number),
            (1, number) => Node::Client(number),
            _ => return Err(Refusal::WrongNode),
        };
        let (replicas, incarnation) = (rest.get_u32_le() as usize, rest.get_u64_le());
        let protocol = str::from_utf8(rest).map_err(|_| Refusal::OtherSettings)?;
        Ok(Self {
            node,
            replicas,
            protocol: protocol.trim_end_matches('\0').to_owned(),
            incarnation,
        })
    }

    /// Checks that two nodes of one cluster can work together.
    pub(crate) fn agrees_with(&self, other: &Hello) -> Result<(), Refusal> {
        let both_replicas = matches!(
            (self.node, other.node),
            (Node::Replica(_), Node::Replica(_))
        );
        if self.replicas != other.replicas
            || (both_replicas && self.short_protocol() != other.short_protocol())
        {
            return Err(Refusal::OtherSettings);
        }
        match other.node {
            Node::Replica(number) if number >= self.replicas => Err(Refusal::WrongNode),
            node if node == self.node => Err(Refusal::WrongNode),
            _ => Ok(()),
        }
    }

    fn short_protocol(&self) -> &str {
        &self.protocol[..self.protocol.floor_char_boundary(PROTOCOL_NAME)]
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_preamble_names_what_differs() {
        let problem = |bytes| check_preamble(bytes, false).unwrap_err().to_string();
        assert!(check_preamble(preamble(false), false).is_ok());
        assert!(problem(*b"GET / H").contains("does not speak"));
        assert!(problem(*b"RACS\x09\0\0").contains("version 9"));
        assert!(problem(preamble(true)).contains("TLS"));
    }

    proptest! {
        #[test]
        fn a_hello_survives_the_wire_in_its_own_cluster_only(
            (client, number, replicas) in any::<(bool, u32, u32)>(),
            (cluster, other, incarnation) in any::<([u8; 16], [u8; 16], u64)>(),
            protocol in "[a-z-]{0,32}",
        ) {
            let node = if client { Node::Client } else { Node::Replica }(number as usize);
            let hello = Hello { node, replicas: replicas as usize, protocol, incarnation };
            let bytes = hello.encode(cluster);
            prop_assert_eq!(Hello::decode(&bytes, cluster), Ok(hello));
            prop_assert_eq!(Hello::decode(&bytes, other), Err(Refusal::OtherCluster));
        }
    }
}
