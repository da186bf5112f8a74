//! The guest's hosts, which are network namespaces.

use std::fs::File;
use std::net::IpAddr;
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

    /// Runs `work` there. The sockets and processes that it makes stay there.
    #[allow(unsafe_code)]
    pub fn inside<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        unsafe extern "C" {
            safe fn setns(namespace: i32, kind: i32) -> i32;
        }
        let namespace = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let enter_and_work = || {
            assert_eq!(setns(namespace.as_raw_fd(), 0), 0);
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter_and_work).join().unwrap())
    }

    pub fn tc(self, arguments: &str) -> String {
        self.inside(|| output_of(Command::new("tc").args(arguments.split(' '))))
    }

    pub fn qdiscs(self) -> String {
        self.tc("qdisc show")
    }
}
