//! One link that is either the router's or netem's, and the traffic that measures it.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use racs_agent::routed::address;
use racs_network::{Impairment, Node, Shape, Tcp};
use racs_plan::Network;
use serde_json::json;

use crate::control::{Agent, PORT};
use crate::hosts::{ALPHA, BETA, inside};

const NODES: [Node; 2] = [Node::Replica(0), Node::Replica(1)];

/// With its headers, a datagram is an IP packet of 1,000 bytes.
const PAYLOAD: usize = 972;

/// A flow stops this long for each change, so that `tc` is done when it goes on.
const PAUSE: Duration = Duration::from_millis(30);

pub struct Link {
    agent: Agent,
    routed: bool,
    sender: File,
    receiver: File,
    address: IpAddr,
}

/// A datagram that arrived. Times are in milliseconds from the start of its flow.
pub struct Arrival {
    pub number: u32,
    pub at: f64,
    pub latency: f64,
}

/// What `measure` gives for the router, and then for netem.
pub fn on_both<T>(measure: impl Fn(&mut Link) -> T) -> [T; 2] {
    [Link::routed, Link::netem].map(|link| measure(&mut link()))
}

impl Link {
    fn routed() -> Self {
        let mut agent = Agent::start(0, &["--isolate"]);
        let nodes = NODES.map(|node| (node, Shape::default(), 1));
        let network = Network::in_namespaces(Tcp::default());
        agent.ask(json!({"route": [nodes, network]})).unwrap();
        let [sender, receiver] = NODES.map(|node| namespace_of(&agent, node));
        Self {
            agent,
            routed: true,
            sender,
            receiver,
            address: address(NODES[1]).into(),
        }
    }

    fn netem() -> Self {
        let mut agent = Agent::as_user(0);
        agent.intercept(BETA.ipv4()).unwrap();
        Self {
            agent,
            routed: false,
            sender: ALPHA.namespace(),
            receiver: BETA.namespace(),
            address: BETA.ipv4(),
        }
    }

    fn impair(&mut self, impairment: Impairment) {
        if self.routed {
            let rules = json!({"rules": [[NODES[0], [[NODES[1], impairment]]]]});
            self.agent.ask(rules).unwrap();
        } else {
            self.agent.impair(impairment);
        }
    }

    fn connect(&self) -> [TcpStream; 2] {
        let to = (self.address, PORT);
        let listener = inside(&self.receiver, || TcpListener::bind(to).unwrap());
        let caller = inside(&self.sender, || TcpStream::connect(to).unwrap());
        [caller, listener.accept().unwrap().0]
    }

    /// Sends a datagram `every` so often, and so many under each impairment in turn.
    pub fn datagrams(&mut self, every: Duration, phases: &[(Impairment, u32)]) -> Vec<Arrival> {
        // This settles ARP, whose queue is short.
        self.connect();
        let to = (self.address, PORT);
        let receiver = inside(&self.receiver, || UdpSocket::bind(to).unwrap());
        let sender = inside(&self.sender, || UdpSocket::bind("0.0.0.0:0").unwrap());
        let began = Instant::now();
        let arrivals = thread::spawn(move || receive(&receiver, began));
        let (mut due, mut sent) = (began, Vec::new());
        for &(impairment, count) in phases {
            // The router must have read the last datagram before its rules change.
            sleep(due.saturating_duration_since(Instant::now()));
            self.impair(impairment);
            due += PAUSE;
            for _ in 0..count {
                sleep(due.saturating_duration_since(Instant::now()));
                due += every;
                let mut datagram = [0; PAYLOAD];
                datagram[..4].copy_from_slice(&(sent.len() as u32).to_be_bytes());
                sent.push(ms_since(began));
                sender.send_to(&datagram, to).unwrap();
            }
        }
        let arrival = |(number, at)| Arrival {
            number,
            at,
            latency: at - sent[number as usize],
        };
        arrivals.join().unwrap().into_iter().map(arrival).collect()
    }

    /// The milliseconds that TCP takes for `bytes`. Each impairment starts at its millisecond.
    pub fn transfer(&mut self, bytes: u64, phases: &[(u64, Impairment)]) -> f64 {
        let [mut sender, receiver] = self.connect();
        let patience = Some(Duration::from_secs(10));
        receiver.set_read_timeout(patience).unwrap();
        self.impair(phases[0].1);
        let began = Instant::now();
        thread::spawn(move || sender.write_all(&vec![0; bytes as usize]).unwrap());
        let done = thread::spawn(move || {
            let copied = io::copy(&mut receiver.take(bytes), &mut io::sink());
            assert_eq!(copied.unwrap(), bytes);
            ms_since(began)
        });
        for &(start, impairment) in &phases[1..] {
            sleep(Duration::from_millis(start).saturating_sub(began.elapsed()));
            self.impair(impairment);
        }
        done.join().unwrap()
    }
}

/// The agent holds its namespaces open, and only one of them has the node's address.
fn namespace_of(agent: &Agent, node: Node) -> File {
    let open = fs::read_dir(format!("/proc/{}/fd", agent.id())).unwrap();
    let has_address = || UdpSocket::bind((address(node), 0)).is_ok();
    open.map(|entry| entry.unwrap().path())
        .filter(|path| fs::read_link(path).is_ok_and(|to| to.to_string_lossy().starts_with("net:")))
        .map(|path| File::open(path).unwrap())
        .find(|namespace| inside(namespace, has_address))
        .unwrap()
}

/// Each datagram's number and time, until a second passes with none.
fn receive(socket: &UdpSocket, began: Instant) -> Vec<(u32, f64)> {
    let silence = Some(Duration::from_secs(1));
    socket.set_read_timeout(silence).unwrap();
    let next = || {
        let mut number = [0; 4];
        socket.recv(&mut number).ok()?;
        Some((u32::from_be_bytes(number), ms_since(began)))
    };
    std::iter::from_fn(next).collect()
}

fn ms_since(began: Instant) -> f64 {
    began.elapsed().as_secs_f64() * 1000.0
}
