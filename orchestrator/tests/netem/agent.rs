//! What one agent's netem does to packets.

use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use racs_network::Impairment;
use serde_json::{Value, json};

use crate::RACS;
use crate::hosts::{ALPHA, BETA, GAMMA, Host};
use crate::support::output_of;

const PORT: u16 = 7400;

/// Users that `init` makes. The first may run `sudo tc`, and the second nothing.
const TRUSTED: u32 = 1000;
const UNTRUSTED: u32 = 1001;

/// An agent on [`ALPHA`].
struct Agent {
    child: Child,
    reports: Lines<BufReader<ChildStdout>>,
}

impl Agent {
    fn as_user(user: u32) -> Self {
        let mut command = Command::new(RACS);
        command
            .arg("agent")
            .uid(user)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = ALPHA.inside(|| command.spawn().unwrap());
        let mut reports = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(reports.next().unwrap().unwrap().contains("hello"));
        Self { child, reports }
    }

    /// One whose link to `peer` has this impairment.
    fn impairing(peer: IpAddr, impairment: Impairment) -> Self {
        let mut agent = Self::as_user(TRUSTED);
        agent.intercept(peer).unwrap();
        agent.impair(impairment);
        agent
    }

    fn ask(&mut self, request: Value) -> Result<Value, String> {
        writeln!(self.child.stdin.as_ref().unwrap(), "{request}").unwrap();
        let mut report: Value =
            serde_json::from_str(&self.reports.next().unwrap().unwrap()).unwrap();
        serde_json::from_value(report["answer"]["outcome"].take()).unwrap()
    }

    fn intercept(&mut self, peer: IpAddr) -> Result<Value, String> {
        let link = json!({"peer": peer, "source_port": PORT, "destination_port": PORT});
        self.ask(json!({"intercept": [link]}))
    }

    fn impair(&mut self, impairment: Impairment) {
        self.ask(json!({"impair": [[0, impairment]]})).unwrap();
    }
}

impl Drop for Agent {
    /// Closes its input, and waits for it to exit.
    fn drop(&mut self) {
        self.child.wait().unwrap();
    }
}

fn delay(ms: u64) -> Impairment {
    Impairment {
        delay: Duration::from_millis(ms),
        ..Impairment::default()
    }
}

fn connect(from: Host, to: Host, address: IpAddr, port: u16) -> [TcpStream; 2] {
    let listener = to.inside(|| TcpListener::bind((address, port)).unwrap());
    let caller = from.inside(|| TcpStream::connect((address, port)).unwrap());
    [caller, listener.accept().unwrap().0]
}

fn round_trip_ms(from: Host, to: Host, address: IpAddr, port: u16) -> u128 {
    let [mut caller, mut callee] = connect(from, to, address, port);
    let sent = Instant::now();
    caller.write_all(b"?").unwrap();
    callee.read_exact(&mut [0]).unwrap();
    callee.write_all(b"!").unwrap();
    caller.read_exact(&mut [0]).unwrap();
    let ms = sent.elapsed().as_millis();
    println!("{} to {address} port {port}: {ms} ms", from.name);
    ms
}

/// Datagrams from [`ALPHA`] to [`BETA`]'s port, since TCP would hide loss and disorder.
struct Flow {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Flow {
    fn new() -> Self {
        // This also settles ARP, whose queue is short.
        round_trip_ms(ALPHA, BETA, BETA.ipv4(), 22);
        let receiver = BETA.inside(|| UdpSocket::bind((BETA.ipv4(), PORT)).unwrap());
        receiver
            .set_read_timeout(Some(Duration::from_secs(1)))
            .unwrap();
        let sender = ALPHA.inside(|| UdpSocket::bind((ALPHA.ipv4(), 0)).unwrap());
        sender.connect((BETA.ipv4(), PORT)).unwrap();
        Self { sender, receiver }
    }

    fn send(&self, numbers: std::ops::Range<u32>) {
        for number in numbers {
            self.sender.send(&number.to_be_bytes()).unwrap();
        }
    }

    fn received(&self) -> Vec<u32> {
        let mut number = [0; 4];
        let next = || {
            self.receiver
                .recv(&mut number)
                .ok()
                .map(|_| u32::from_be_bytes(number))
        };
        let numbers: Vec<_> = std::iter::from_fn(next).collect();
        println!("{} packets arrived", numbers.len());
        numbers
    }
}

#[test]
fn delay_hits_the_peers_experiment_traffic_and_spares_port_22() {
    for address in [Host::ipv4, Host::ipv6] {
        let ms = |from, to, port| round_trip_ms(from, to, address(to), port);
        let agent = Agent::impairing(address(BETA), delay(500));
        assert!((500..520).contains(&ms(ALPHA, BETA, PORT)));
        assert!((500..520).contains(&ms(BETA, ALPHA, PORT)));
        assert!(ms(ALPHA, BETA, 22) < 20);
        assert!(ms(BETA, ALPHA, 22) < 20);
        assert!(ms(ALPHA, GAMMA, PORT) < 20);
        drop(agent);
        assert!(ms(ALPHA, BETA, PORT) < 20);
    }
}

#[test]
fn a_delayed_burst_loses_nothing_and_keeps_its_order_through_jitter_and_healing() {
    let jitter = Duration::from_millis(20);
    let mut agent = Agent::impairing(
        BETA.ipv4(),
        Impairment {
            jitter,
            ..delay(500)
        },
    );
    let flow = Flow::new();
    let began = Instant::now();
    flow.send(0..6000);
    assert!(
        began.elapsed() < Duration::from_millis(480),
        "not all were held at once"
    );
    agent.impair(Impairment::default());
    flow.send(6000..6100);
    assert!(flow.received() == Vec::from_iter(0..6100));
}

#[test]
fn loss_drops_its_share() {
    let _agent = Agent::impairing(
        BETA.ipv4(),
        Impairment {
            loss: 0.2,
            ..Impairment::default()
        },
    );
    let flow = Flow::new();
    flow.send(0..5000);
    // Seven standard deviations either way.
    assert!((3800..4200).contains(&flow.received().len()));
}

#[test]
fn a_partition_lets_nothing_through_until_it_heals() {
    let mut agent = Agent::impairing(
        BETA.ipv4(),
        Impairment {
            cut: true,
            ..Impairment::default()
        },
    );
    let flow = Flow::new();
    flow.send(0..1000);
    agent.impair(Impairment::default());
    agent.impair(Impairment::default());
    flow.send(1000..1100);
    assert_eq!(flow.received(), Vec::from_iter(1000..1100));
}

#[test]
fn bandwidth_caps_a_link_until_it_heals() {
    let bandwidth = Some(8_000_000);
    let mut agent = Agent::impairing(
        BETA.ipv4(),
        Impairment {
            bandwidth,
            ..Impairment::default()
        },
    );
    let ms_for_a_megabyte = || {
        let [mut sender, mut receiver] = connect(ALPHA, BETA, BETA.ipv4(), PORT);
        let began = Instant::now();
        std::thread::spawn(move || sender.write_all(&vec![0; 1_000_000]).unwrap());
        assert_eq!(receiver.read_to_end(&mut Vec::new()).unwrap(), 1_000_000);
        let ms = began.elapsed().as_millis();
        println!("a megabyte took {ms} ms");
        ms
    };
    assert!((1000..1200).contains(&ms_for_a_megabyte()));
    agent.impair(Impairment::default());
    assert!(ms_for_a_megabyte() < 200);
}

#[test]
fn the_longest_delay_and_jitter_that_a_plan_allows_are_installed_as_they_are() {
    use racs_plan::ssh::{MAX_DELAY, MAX_JITTER};
    let longest = Impairment {
        delay: MAX_DELAY,
        jitter: MAX_JITTER,
        ..Impairment::default()
    };
    let _agent = Agent::impairing(BETA.ipv4(), longest);
    let shown = ALPHA.qdiscs();
    assert!(
        shown.contains(&format!("delay {MAX_DELAY:?}  {MAX_JITTER:?}")),
        "{shown}"
    );
}

#[test]
fn the_earlier_qdisc_is_put_back() {
    for earlier in [
        "fq_codel limit 77 target 7ms noecn",
        "fq maxrate 1gbit",
        "pfifo limit 9",
        "bfifo limit 9000",
        "pfifo_fast",
    ] {
        ALPHA.tc(&format!("qdisc replace dev eth0 root handle 5: {earlier}"));
        let before = ALPHA.qdiscs();
        let agent = Agent::impairing(BETA.ipv4(), delay(1));
        assert_ne!(ALPHA.qdiscs(), before);
        drop(agent);
        assert_eq!(ALPHA.qdiscs(), before);
        ALPHA.tc("qdisc del dev eth0 root");
    }
}

#[test]
fn a_host_that_cannot_be_shaped_says_why_and_is_left_as_it_was() {
    let refused = |user, remedy: &str| {
        let before = ALPHA.qdiscs();
        let refusal = Agent::as_user(user).intercept(BETA.ipv4()).unwrap_err();
        assert!(refusal.contains(remedy), "{refusal}");
        assert_eq!(ALPHA.qdiscs(), before);
    };
    refused(UNTRUSTED, "`sudo tc` with no password");

    let other = Agent::impairing(BETA.ipv4(), delay(1));
    refused(0, "another experiment");
    drop(other);

    ALPHA.tc("qdisc add dev eth0 root handle 5: htb");
    refused(0, "could not put the qdisc of eth0 back");
    ALPHA.tc("qdisc del dev eth0 root");

    output_of(Command::new("rmmod").arg("sch_netem"));
    refused(0, "modprobe");
    output_of(Command::new("sh").args(["-c", "insmod /modules/sch_netem.*"]));
}
