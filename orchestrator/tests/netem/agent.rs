//! What one agent's netem does to packets.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::{Duration, Instant};

use racs_network::Impairment;

use crate::control::{Agent, PORT, UNTRUSTED, cap, delay};
use crate::hosts::{ALPHA, BETA, GAMMA, Host};
use crate::support::output_of;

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

    /// Hands the kernel all of them as one bundle, as TCP does with its packets.
    #[allow(unsafe_code)]
    fn send_bundle(&self, numbers: std::ops::Range<u32>) {
        const SIZE: i32 = 1000;
        let (socket, size) = (self.sender.as_raw_fd(), std::ptr::from_ref(&SIZE).cast());
        // SAFETY: the value is a constant of the length that is given.
        let status = unsafe { libc::setsockopt(socket, libc::SOL_UDP, libc::UDP_SEGMENT, size, 4) };
        assert_eq!(status, 0);
        let datagrams = numbers.map(|number| number.to_be_bytes().repeat(SIZE as usize / 4));
        self.sender
            .send(&Vec::from_iter(datagrams).concat())
            .unwrap();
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
fn loss_takes_its_share_out_of_every_bundle() {
    let loss = 0.2;
    let _agent = Agent::impairing(BETA.ipv4(), Impairment { loss, ..delay(0) });
    let flow = Flow::new();
    for bundle in 0..100 {
        flow.send_bundle(bundle * 50..(bundle + 1) * 50);
    }
    let received = flow.received();
    // Seven standard deviations either way.
    assert!((3800..4200).contains(&received.len()));
    assert_eq!(received.chunk_by(|a, b| a / 50 == b / 50).count(), 100);
}

#[test]
fn jitter_is_drawn_for_each_packet_of_a_bundle() {
    let jitter = Duration::from_millis(100);
    let _agent = Agent::impairing(
        BETA.ipv4(),
        Impairment {
            jitter,
            ..delay(100)
        },
    );
    let flow = Flow::new();
    for _ in 0..20 {
        let sent = Instant::now();
        flow.send_bundle(0..50);
        (0..50).for_each(|_| assert_eq!(flow.receiver.recv(&mut [0]).unwrap(), 1));
        // One draw is under the middle half of the time, and the largest of fifty never is.
        assert!(sent.elapsed() > jitter);
    }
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
fn a_cap_of_any_size_can_follow_another_on_a_busy_link_with_jumbo_frames() {
    let set_mtu = |mtu| {
        for host in [ALPHA, BETA] {
            output_of(Command::new("ip").args(["link", "set", host.name, "mtu", mtu]));
            host.inside(|| output_of(Command::new("ip").args(["link", "set", "eth0", "mtu", mtu])));
        }
    };
    set_mtu("9001");
    let mut agent = Agent::impairing(BETA.ipv4(), delay(20));
    let [mut sender, mut receiver] = connect(ALPHA, BETA, BETA.ipv4(), PORT);
    let patience = Some(Duration::from_secs(5));
    receiver.set_read_timeout(patience).unwrap();
    std::thread::spawn(move || sender.write_all(&vec![0; 6_000_000]).unwrap());
    // A fast cap's burst holds whole bundles, and the next one's does not.
    for bandwidth in [u64::MAX, 600_000_000, 1, 8_000_000] {
        receiver.read_exact(&mut [0; 1]).unwrap();
        agent.impair(cap(bandwidth, 20));
    }
    let began = Instant::now();
    receiver.read_exact(&mut vec![0; 2_000_000]).unwrap();
    let capped = began.elapsed();
    agent.impair(Impairment::default());
    let rest = receiver.read_to_end(&mut Vec::new()).unwrap();
    set_mtu("1500");
    assert_eq!(rest, 4_000_000 - 4);
    assert!(capped > Duration::from_secs(1), "{capped:?}");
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

    for module in ["sch_netem", "sch_tbf"] {
        output_of(Command::new("rmmod").arg(module));
        refused(0, module);
        output_of(Command::new("sh").args(["-c", &format!("insmod /modules/{module}.*")]));
    }
}
