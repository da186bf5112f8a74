//! The guest's hosts, which are network namespaces.

use std::fs::File;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;

use crate::support::output_of;

#[derive(Clone, Copy)]
pub struct Host {
    pub name: &'static str,
    number: u8,
}

pub const ALPHA: Host = Host {
    name: "alpha",
    number: 0,
};
pub const BETA: Host = Host {
    name: "beta",
    number: 1,
};
pub const GAMMA: Host = Host {
    name: "gamma",
    number: 2,
};
pub const ALL: [Host; 3] = [ALPHA, BETA, GAMMA];

impl Host {
    pub fn ipv4(self) -> IpAddr {
        [10, 0, self.number, 2].into()
    }

    pub fn ipv6(self) -> IpAddr {
        [0xfd00, self.number.into(), 0, 0, 0, 0, 0, 2].into()
    }

    pub fn namespace(self) -> File {
        File::open(format!("/run/netns/{}", self.name)).unwrap()
    }

    pub fn inside<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        inside(&self.namespace(), work)
    }

    pub fn tc(self, arguments: &str) -> String {
        self.inside(|| output_of(Command::new("tc").args(arguments.split(' '))))
    }

    pub fn qdiscs(self) -> String {
        without_counters(&self.tc("qdisc show"))
    }
}

/// Runs `work` in a network namespace. The sockets and processes that it makes stay there.
#[allow(unsafe_code)]
pub fn inside<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> T {
    unsafe extern "C" {
        safe fn setns(namespace: i32, kind: i32) -> i32;
    }
    let enter_and_work = || {
        assert_eq!(setns(namespace.as_raw_fd(), 0), 0);
        work()
    };
    std::thread::scope(|scope| scope.spawn(enter_and_work).join().unwrap())
}

/// htb lists a packet counter among its settings, and the kernel sends packets of its own.
fn without_counters(listing: &str) -> String {
    let parts = listing.split("direct_packets_stat ");
    parts
        .map(|part| part.trim_start_matches(|letter: char| letter.is_ascii_digit()))
        .collect()
}

#[test]
fn traffic_does_not_change_a_listing() {
    ALPHA.tc("qdisc add dev eth0 root handle 5: htb");
    let (before, counted_before) = (ALPHA.qdiscs(), ALPHA.tc("qdisc show"));
    let socket = ALPHA.inside(|| UdpSocket::bind((ALPHA.ipv4(), 0)).unwrap());
    socket.send_to(b"?", (BETA.ipv4(), 9)).unwrap();
    let (after, counted_after) = (ALPHA.qdiscs(), ALPHA.tc("qdisc show"));
    ALPHA.tc("qdisc del dev eth0 root");
    assert_ne!(counted_after, counted_before);
    assert_eq!(after, before);
}
