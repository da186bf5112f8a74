//! Makes network namespaces, without root where user namespaces are allowed.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::{io, thread};

use anyhow::{Context, anyhow};
use racs_plan::Network;
use racs_results::TcpRecord;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, connect, socket_with, sockopt};
use rustix::process::{getegid, geteuid};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space};
use tokio::process::Command;
use tun_rs::{DeviceBuilder, SyncDevice};

use super::netlink::{raise, route};
use crate::tcp;

pub const MTU: u16 = 1500;
const LOOPBACK: u32 = 1;

/// As on the `ec2` testbed, so that TCP can fill a long link.
const TCP_SETTINGS: [(&str, &str); 2] = [
    ("tcp_rmem", "4096 131072 134217728"),
    ("tcp_wmem", "4096 16384 134217728"),
];

/// Takes this process off the machine's network, and gives it the right to make namespaces.
///
/// It must have one thread. It keeps its user, and the programs that it starts gain no rights.
pub fn isolate() -> anyhow::Result<()> {
    if unshare(UnshareFlags::NEWNET).is_ok() {
        return Ok(());
    }
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    let made = unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNET).and_then(|()| {
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("{group} {group} 1"))
    });
    made.context("cannot make a user namespace")
}

#[allow(unsafe_code)]
fn unshare(flags: UnshareFlags) -> io::Result<()> {
    // SAFETY: only `FILES` is unsound, and no caller passes it.
    Ok(unsafe { rustix::thread::unshare_unsafe(flags) }?)
}

/// It lasts while a handle, a device or a process is in it.
#[derive(Clone)]
pub struct Namespace {
    handle: Arc<File>,
    tcp: TcpRecord,
}

impl Namespace {
    /// A new one, and the device through which its packets for other nodes leave.
    ///
    /// A setting that the kernel refuses is no error: [`Self::tcp`] tells what is in force.
    pub fn with_device(address: Ipv4Addr, network: Network) -> anyhow::Result<(Self, SyncDevice)> {
        // A namespace belongs to a thread, and this one must stay where it is.
        let made = thread::spawn(move || {
            unshare(UnshareFlags::NEWNET).context("cannot make a network namespace")?;
            raise(LOOPBACK).context("cannot bring a loopback device up")?;
            let device = DeviceBuilder::new()
                .name("racs0")
                .mtu(MTU)
                .ipv4(address, 16, None)
                .build_sync()
                .context("cannot make a device with /dev/net/tun")?;
            raise(device.if_index()?).context("cannot lengthen a device's queue")?;
            device.set_nonblocking(true)?;
            if let Some(name) = network.congestion_control.map(|algorithm| algorithm.name()) {
                let _ = route(address, device.if_index()?, name);
            }
            let after_idle = ["0", "1"][usize::from(network.slow_start_after_idle == Some(true))];
            let after_idle = ("tcp_slow_start_after_idle", after_idle);
            for (name, value) in TCP_SETTINGS.into_iter().chain([after_idle]) {
                // A container may have these read-only.
                let _ = fs::write(format!("/proc/sys/net/ipv4/{name}"), value);
            }
            let mut tcp = tcp::read();
            tcp.congestion_control = algorithm_towards_peers(address);
            let handle = Arc::new(File::open("/proc/thread-self/ns/net")?);
            Ok((Self { handle, tcp }, device))
        });
        (made.join()).unwrap_or_else(|_| Err(anyhow!("cannot make a network namespace")))
    }

    /// Does `work` in here. The sockets that it makes stay here.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        let enter_and_work = || {
            move_into_link_name_space(self.handle.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        };
        thread::scope(|scope| scope.spawn(enter_and_work).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn tcp(&self) -> TcpRecord {
        self.tcp.clone()
    }

    /// Has the command start in here.
    #[allow(unsafe_code)]
    pub fn receive(&self, command: &mut Command) {
        let handle = self.handle.clone();
        let network = Some(LinkNameSpaceType::Network);
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe {
            command.pre_exec(move || Ok(move_into_link_name_space(handle.as_fd(), network)?));
        }
    }
}

/// A socket takes its route's algorithm when it dials. This one dials an address that no node has,
/// so the router drops its one packet.
fn algorithm_towards_peers(own: Ipv4Addr) -> Option<String> {
    let [a, b, ..] = own.octets();
    let nobody = SocketAddrV4::new(Ipv4Addr::new(a, b, 255, 254), 9);
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let socket = socket_with(AddressFamily::INET, SocketType::STREAM, flags, None).ok()?;
    let is_dialing = connect(&socket, &nobody) == Err(Errno::INPROGRESS);
    sockopt::tcp_congestion(&socket).ok().filter(|_| is_dialing)
}
