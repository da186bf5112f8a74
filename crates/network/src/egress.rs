//! The link model: when each frame that a node sends arrives.

use std::time::Duration;

use crate::path::Paths;
use crate::tcp::Connections;
use crate::{Node, Rules, Shape, TcpModel};

/// One node's outgoing links. Each loses nothing and keeps its order, as a TCP connection does.
///
/// They are ideal at first: a frame waits for the link's cap and the host's, travels for the link's
/// delay, and waits for a retransmission if one of its packets is lost. No window holds it back.
#[derive(Clone, Debug)]
pub struct Egress {
    paths: Paths,
    seed: u64,
    tcp: Option<Connections>,
}

impl Egress {
    /// `seed` decides jitter and losses: give each node its own.
    pub fn new(shape: Shape, seed: u64) -> Self {
        Self {
            paths: Paths::new(shape, seed),
            seed,
            tcp: None,
        }
    }

    /// Has the frames of every [`LinkQueue`](crate::LinkQueue) go through a model of TCP.
    pub fn model_tcp(&mut self, model: TcpModel) {
        self.tcp = Some(Connections::new(model, !self.seed));
    }

    pub fn models_tcp(&self) -> bool {
        self.tcp.is_some()
    }

    pub(crate) fn tcp(&mut self) -> Option<(&mut Connections, &mut Paths)> {
        Some((self.tcp.as_mut()?, &mut self.paths))
    }

    /// Replaces all impairments. Frames and packets already sent keep their arrival times.
    ///
    /// With a model of TCP, give it [`Rules::both_ways`]. They take effect when a queue is next
    /// scheduled, since TCP must first catch up with that time.
    pub fn set_rules(&mut self, rules: Rules) {
        match &mut self.tcp {
            Some(tcp) => tcp.next_rules = Some(rules),
            None => self.paths.set_rules(&rules),
        }
    }

    /// Ends the modelled connection to `to`, so that it sends nothing more.
    pub fn disconnect(&mut self, to: Node) {
        self.tcp.iter_mut().for_each(|tcp| tcp.close(to));
    }

    /// Whether the link is cut. The caller then holds its frames, as TCP would, until it heals.
    pub fn is_cut(&self, to: Node) -> bool {
        self.paths.impairment(to).blocks()
    }

    /// When the last frame for `to` leaves the host. Until then it is in the sender's queue, and
    /// counts against the bound on that queue.
    pub fn busy_until(&self, to: Node) -> Duration {
        self.paths.busy_until(to)
    }

    /// Sends a frame over an ideal link that is not cut, and returns the time at which it arrives.
    pub fn send(&mut self, now: Duration, to: Node, bytes: usize) -> Duration {
        self.paths.send_frame(now, to, bytes)
    }

    /// Sends one IP packet, and returns the time at which it arrives unless it is lost.
    ///
    /// A real TCP sits above this, so a cut, a loss or a full queue drops the packet, as netem does.
    pub fn send_packet(&mut self, now: Duration, to: Node, bytes: usize) -> Option<Duration> {
        self.paths.send_packet(now, to, bytes)
    }
}
