use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use racs_network::Node;
use racs_replica::cli::files;
use racs_wire::Hello;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use redis::Commands;

use crate::cluster::{Cluster, PATIENCE, connect, eventually};

/// Connections that have said something senseless, unfinished or nothing, and stay open.
fn pester(cluster: &Cluster, tls: bool, seed: u64) -> Vec<TcpStream> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let noise: Vec<u8> = (0..1 << 20).map(|_| rng.random()).collect();
    let preamble = [b"RACS\x01\x00", &[u8::from(tls)][..]].concat();
    let openings: [&[u8]; _] = [
        b"",
        &preamble,
        b"\xff\xff\xff\xff",
        b"*1\r\n$99999999999\r\n",
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2000000\r\n",
    ];
    let mut held = Vec::new();
    for port in [cluster.ports[0].peers, cluster.ports[0].resp] {
        for caller in 0..200 {
            let mut tcp = TcpStream::connect(("127.0.0.1", port)).unwrap();
            tcp.set_write_timeout(Some(Duration::from_millis(2)))
                .unwrap();
            let length = [0, 3, rng.random_range(..noise.len())][caller % 3];
            // The replica may hang up, or stop reading.
            tcp.write_all(openings[caller % openings.len()]).ok();
            tcp.write_all(&noise[noise.len() - length..]).ok();
            held.push(tcp);
        }
    }
    held
}

#[test]
fn garbage_and_silent_callers_on_either_port_neither_stop_a_replica_nor_grow_it() {
    for tls in [false, true] {
        let mut cluster = Cluster::new(2, &format!("tls: {tls}"));
        cluster.start(0, &[]);
        eventually("the port", || {
            connect(cluster.ports[0].resp, Duration::from_secs(9)).ok()
        });
        let mut held = pester(&cluster, tls, 0);
        // Nothing commits unless this one gets in past the silent callers.
        cluster.start(1, &[]);
        assert_eq!(cluster.client(0).incr("n", 1), Ok(1));

        #[cfg(target_os = "linux")]
        let before = cluster.resident_kib(0);
        for seed in 1..=5 {
            held.clear();
            held = pester(&cluster, tls, seed);
            assert_eq!(cluster.client(0).incr("n", 1), Ok(seed + 1));
        }
        // The callers wrote about 300 MiB.
        #[cfg(target_os = "linux")]
        assert!(cluster.resident_kib(0) < before + (32 << 10));
        assert!(cluster.log(0).lines().count() < 200);
    }
}

#[test]
fn a_member_that_sends_a_bad_frame_loses_its_connection_and_nothing_else() {
    let mut cluster = Cluster::new(3, "tls: false");
    (0..2).for_each(|id| cluster.start(id, &[]));
    let mut client = cluster.client(0);
    let secrets = files::read_secrets(&cluster.path("cluster.secrets")).unwrap();
    let oversized = &u32::MAX.to_le_bytes()[..];
    let (garbage, empty_batch) = (b"\x02\0\0\0\xff\xff", b"\x06\0\0\0\x01\0\0\0\0\0");
    let cases = [
        (Node::Replica(2), oversized),
        (Node::Replica(2), garbage),
        (Node::Client(0), oversized),
        (Node::Client(0), garbage),
        (Node::Client(0), empty_batch),
    ];
    for (count, (node, frame)) in (1..).zip(cases) {
        let hello = Hello {
            node,
            replicas: 3,
            protocol: "racs".into(),
            incarnation: 1,
        };
        let hello = hello.encode(secrets.credentials.cluster());
        let mut tcp = TcpStream::connect(("127.0.0.1", cluster.ports[0].peers)).unwrap();
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        tcp.write_all(&[&b"RACS\x01\0\0"[..], &hello, &[0]].concat())
            .unwrap();
        let mut preamble_and_verdict = [0; 8];
        tcp.read_exact(&mut preamble_and_verdict).unwrap();
        assert_eq!(&preamble_and_verdict, b"RACS\x01\0\0\0");

        tcp.write_all(frame).unwrap();
        let end = tcp.read_to_end(&mut Vec::new()).err().map(|e| e.kind());
        assert!(
            matches!(end, None | Some(ErrorKind::ConnectionReset)),
            "{node}: {end:?}"
        );
        assert_eq!(client.incr("n", 1), Ok(count));
    }
}
