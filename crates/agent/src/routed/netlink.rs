//! Two commands of `ip`, each as the one netlink message that it is, so that `ip` is not needed.

use std::io;
use std::net::Ipv4Addr;

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketType, recv, send, socket};

/// Packets that may wait for the router.
const DEVICE_QUEUE: u32 = 10_000;

/// `ip link set DEVICE up txqueuelen N`. The `ioctl` for the queue's length needs real root.
pub fn raise(device: u32) -> io::Result<()> {
    const SET_LINK: u16 = 19;
    const UP: u32 = 1;
    const QUEUE_LENGTH: u16 = 13;
    let body = [
        // No address family or device type.
        &[0; 4][..],
        &device.to_ne_bytes(),
        // The new flags, and which of them to change.
        &UP.to_ne_bytes(),
        &UP.to_ne_bytes(),
        &attribute(QUEUE_LENGTH, &DEVICE_QUEUE.to_ne_bytes()),
    ];
    request(SET_LINK, 0, &body.concat())
}

/// `ip route replace NETWORK/16 dev DEVICE congctl ALGORITHM`, for the network of `address`.
///
/// A route takes any algorithm that the kernel has, and covers every program. In a namespace, the
/// sysctl takes only those in `tcp_allowed_congestion_control`.
pub fn route(address: Ipv4Addr, device: u32, algorithm: &str) -> io::Result<()> {
    const NEW_ROUTE: u16 = 24;
    const CREATE_OR_REPLACE: u16 = 0x500;
    const DESTINATION: u16 = 1;
    const DEVICE: u16 = 4;
    const METRICS: u16 = 8;
    const ALGORITHM: u16 = 16;
    let (ipv4, prefix, main_table, by_hand, on_link, unicast) = (2, 16, 254, 3, 253, 1);
    let [a, b, ..] = address.octets();
    let name = attribute(ALGORITHM, format!("{algorithm}\0").as_bytes());
    let body = [
        &[ipv4, prefix, 0, 0, main_table, by_hand, on_link, unicast][..],
        // No flags.
        &[0; 4],
        &attribute(DESTINATION, &[a, b, 0, 0]),
        &attribute(DEVICE, &device.to_ne_bytes()),
        &attribute(METRICS, &name),
    ];
    request(NEW_ROUTE, CREATE_OR_REPLACE, &body.concat())
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn request(kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
    const HEADER: u32 = 16;
    const REQUEST_WITH_ANSWER: u16 = 5;
    let message = [
        &(HEADER + body.len() as u32).to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &(REQUEST_WITH_ANSWER | flags).to_ne_bytes(),
        // No sequence number or sender.
        &[0; 8],
        body,
    ];
    let kernel = socket(AddressFamily::NETLINK, SocketType::RAW, None)?;
    send(&kernel, &message.concat(), SendFlags::empty())?;
    let mut answer = [0; 20];
    recv(&kernel, &mut answer, RecvFlags::empty())?;
    let [.., a, b, c, d] = answer;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        negated => Err(io::Error::from_raw_os_error(-negated)),
    }
}
