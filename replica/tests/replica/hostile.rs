use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use redis::Commands;

use crate::cluster::{Cluster, connect, eventually};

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
