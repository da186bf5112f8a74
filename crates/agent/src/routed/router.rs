//! Carries packets between the nodes' devices, each when the link model says that it arrives.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::Ipv4Addr;
use std::num::NonZeroU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use racs_network::{Egress, Node, Rules, Shape};
use racs_plan::Network;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use tun_rs::SyncDevice;

use super::address::address;
use super::namespace::{MTU, Namespace};

/// Past this many bytes under way, packets are dropped.
const MAX_IN_FLIGHT: usize = 256 << 20;
/// One busy node must not hold up the others' packets.
const PACKETS_PER_TURN: usize = 32;

/// Its thread, and with it every namespace, ends with the process.
pub struct Router {
    namespaces: BTreeMap<Node, Namespace>,
    shared: Arc<Mutex<Shared>>,
    thread: JoinHandle<()>,
}

struct Shared {
    links: BTreeMap<Node, Egress>,
    cpu: Duration,
}

impl Router {
    /// Takes each node with its outgoing links, and the seed of their jitter and losses.
    pub fn start(nodes: Vec<(Node, Shape, u64)>, network: Network) -> anyhow::Result<Self> {
        let (mut namespaces, mut links) = (BTreeMap::new(), BTreeMap::new());
        let mut devices = Vec::new();
        for (node, shape, seed) in nodes {
            let (namespace, device) = Namespace::with_device(address(node), network)?;
            namespaces.insert(node, namespace);
            links.insert(node, Egress::new(shape, seed));
            devices.push((node, device));
        }
        let cpu = Duration::ZERO;
        let shared = Arc::new(Mutex::new(Shared { links, cpu }));
        let for_thread = shared.clone();
        let thread = thread::Builder::new().name("router".into());
        Ok(Self {
            namespaces,
            shared,
            thread: thread.spawn(move || route(&devices, &for_thread))?,
        })
    }

    pub fn namespace(&self, node: Node) -> anyhow::Result<Namespace> {
        let namespace = self.namespaces.get(&node).cloned();
        namespace.with_context(|| format!("{node} has no namespace"))
    }

    pub fn set_rules(&self, changed: Vec<(Node, Rules)>) {
        let mut shared = lock(&self.shared);
        for (node, rules) in changed {
            if let Some(links) = shared.links.get_mut(&node) {
                links.set_rules(rules);
            }
        }
    }

    /// The CPU time used so far. Fails if packets are no longer carried.
    pub fn cpu(&self) -> anyhow::Result<Duration> {
        ensure!(
            !self.thread.is_finished(),
            "the emulated network broke down"
        );
        Ok(lock(&self.shared).cpu)
    }
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

fn route(devices: &[(Node, SyncDevice)], shared: &Mutex<Shared>) {
    // The usual slack would add 50 µs to every hop.
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
    let numbered = devices.iter().zip(0..);
    let by_address = BTreeMap::from_iter(numbered.map(|((node, _), n)| (address(*node), n)));
    let watched = devices
        .iter()
        .map(|(_, tun)| PollFd::new(tun, PollFlags::IN));
    let mut watched = Vec::from_iter(watched);
    let mut in_flight = InFlight::default();
    let mut buffer = [0; MTU as usize];
    let start = Instant::now();
    loop {
        let wait = in_flight.next_arrival();
        let wait = wait.and_then(|time| time.saturating_sub(start.elapsed()).try_into().ok());
        if poll(&mut watched, wait.as_ref()).is_err_and(|error| error != Errno::INTR) {
            return;
        }
        let mut shared = lock(shared);
        for ((from, device), watched) in devices.iter().zip(&watched) {
            let readable = !watched.revents().is_empty();
            let Some(links) = shared.links.get_mut(from).filter(|_| readable) else {
                continue;
            };
            for _ in 0..PACKETS_PER_TURN {
                let Ok(length) = device.recv(&mut buffer) else {
                    break;
                };
                let packet = &buffer[..length];
                if let Some(&to) = destination(packet).and_then(|ip| by_address.get(&ip))
                    && let (receiver, _) = devices[to]
                    && let Some(arrival) = links.send_packet(start.elapsed(), receiver, length)
                {
                    in_flight.push(arrival, to, packet);
                }
            }
        }
        shared.cpu = (clock_gettime(ClockId::ThreadCPUTime).try_into()).unwrap_or_default();
        drop(shared);
        let now = start.elapsed();
        while let Some((to, packet)) = in_flight.pop_arrived(now) {
            // A packet that is refused is lost, as on any network.
            let _ = devices[to].1.send(&packet);
        }
    }
}

/// `None` unless the packet is IPv4.
fn destination(packet: &[u8]) -> Option<Ipv4Addr> {
    let [first, .., a, b, c, d] = *packet.first_chunk::<20>()?;
    (first >> 4 == 4).then(|| Ipv4Addr::new(a, b, c, d))
}

#[derive(Default)]
struct InFlight {
    packets: BinaryHeap<Reverse<Packet>>,
    count: u64,
    bytes: usize,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Packet {
    arrival: Duration,
    /// Keeps equal times in the order sent.
    number: u64,
    device: usize,
    bytes: Vec<u8>,
}

impl InFlight {
    fn push(&mut self, arrival: Duration, to: usize, packet: &[u8]) {
        if self.bytes + packet.len() <= MAX_IN_FLIGHT {
            self.bytes += packet.len();
            self.count += 1;
            self.packets.push(Reverse(Packet {
                arrival,
                number: self.count,
                device: to,
                bytes: packet.to_vec(),
            }));
        }
    }

    fn next_arrival(&self) -> Option<Duration> {
        self.packets.peek().map(|Reverse(packet)| packet.arrival)
    }

    fn pop_arrived(&mut self, now: Duration) -> Option<(usize, Vec<u8>)> {
        self.next_arrival().filter(|&arrival| arrival <= now)?;
        let Reverse(packet) = self.packets.pop()?;
        self.bytes -= packet.bytes.len();
        Some((packet.device, packet.bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_arrive_by_time_and_then_in_the_order_sent() {
        let ms = Duration::from_millis;
        let mut in_flight = InFlight::default();
        for (arrival, byte) in [(5, 9), (5, 1), (2, 7), (6, 0)] {
            in_flight.push(ms(arrival), 0, &[byte]);
        }
        let arrived = std::iter::from_fn(|| in_flight.pop_arrived(ms(5)));
        assert_eq!(
            Vec::from_iter(arrived.flat_map(|(_, bytes)| bytes)),
            [7, 9, 1]
        );
        assert_eq!(
            (in_flight.next_arrival(), in_flight.bytes),
            (Some(ms(6)), 1)
        );
    }

    #[test]
    fn only_a_whole_ipv4_header_has_a_destination() {
        let mut packet = [0; 20];
        packet[16..].copy_from_slice(&[10, 77, 0, 2]);
        packet[0] = 0x45;
        assert_eq!(destination(&packet), Some(address(Node::Replica(1))));
        assert_eq!(destination(&packet[..19]), None);
        packet[0] = 0x60;
        assert_eq!(destination(&packet), None);
    }
}
