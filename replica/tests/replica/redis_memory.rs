//! The Redis port's memory, under clients that stall and under those that need much of it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use redis::{Commands, Connection, cmd, pipe};

use crate::cluster::{Cluster, PATIENCE, eventually};

const LARGE: usize = 2_000_000;

/// A cluster whose key `large` has a value of that size, and a client of it.
fn with_large_value(replicas: usize) -> (Cluster, Connection) {
    let cluster = Cluster::in_memory(replicas, "");
    let mut client = cluster.client(0);
    client.set::<_, _, ()>("large", vec![7_u8; LARGE]).unwrap();
    (cluster, client)
}

fn mget(key: &str, times: usize) -> redis::Cmd {
    cmd("MGET").arg(vec![key; times]).clone()
}

fn open(cluster: &Cluster) -> TcpStream {
    let tcp = TcpStream::connect(("127.0.0.1", cluster.ports[0].resp)).unwrap();
    tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    tcp
}

/// Connections that have sent as much of `bytes` as the port took, and read nothing.
fn stall(cluster: &Cluster, count: usize, bytes: &[u8]) -> Vec<TcpStream> {
    let one = |_| {
        let mut tcp = open(cluster);
        tcp.set_write_timeout(Some(Duration::from_millis(2)))
            .unwrap();
        tcp.write_all(bytes).ok();
        tcp
    };
    (0..count).map(one).collect()
}

fn has_heard_nothing(tcp: &TcpStream) -> bool {
    tcp.set_nonblocking(true).unwrap();
    let peeked = tcp.peek(&mut [0]);
    tcp.set_nonblocking(false).unwrap();
    peeked.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
}

fn line(input: &mut impl BufRead) -> String {
    let mut line = String::new();
    input.read_line(&mut line).unwrap();
    line
}

#[test]
fn clients_that_do_not_read_neither_grow_a_replica_nor_keep_a_later_one_waiting() {
    let (cluster, mut client) = with_large_value(3);
    #[cfg(target_os = "linux")]
    let before = [0, 1, 2].map(|id| cluster.resident_kib(id));
    let crowd = stall(&cluster, 100, &mget("large", 15).get_packed_command());
    let heard = || crowd.iter().filter(|tcp| !has_heard_nothing(tcp)).count();
    eventually("the first to be cut off", || (heard() > 1).then_some(()));

    assert!(client.get("large") == Ok(vec![7_u8; LARGE]));
    let values: Vec<Vec<u8>> = mget("large", 15).query(&mut client).unwrap();
    assert!(values == vec![vec![7; LARGE]; 15]);
    assert!(heard() < 50, "the client waited for the crowd");
    #[cfg(target_os = "linux")]
    for (id, before) in before.into_iter().enumerate() {
        assert!(cluster.resident_kib(id) < before + 125_000, "replica {id}");
    }
    eventually("an end for all", || (heard() == 100).then_some(()));
}

#[test]
fn clients_that_stop_in_a_request_or_a_transaction_keep_no_other_waiting() {
    let set = |size| {
        cmd("SET")
            .arg("k")
            .arg(vec![7_u8; size])
            .get_packed_command()
    };
    let transaction = [&b"MULTI\r\n"[..], &set(100_000), &set(LARGE / 2)].concat();
    for request in [set(LARGE), transaction] {
        let cluster = Cluster::in_memory(1, "");
        let mut client = cluster.client(0);
        let crowd = stall(&cluster, 60, &request[..request.len() / 2]);
        for size in [20_000, 200_000, LARGE] {
            assert_eq!(client.set("k", vec![7_u8; size]), Ok(()));
        }
        let is_refused = |tcp: &&TcpStream| {
            let mut seen = [0; 20];
            !has_heard_nothing(tcp) && tcp.peek(&mut seen).is_ok() && seen.contains(&b'-')
        };
        let refused = || crowd.iter().filter(is_refused).count();
        assert!(refused() < 30, "the client waited for the crowd");
        eventually("an error for all", || (refused() == 60).then_some(()));
    }
}

#[test]
fn a_request_reads_up_to_32_mib_and_a_transaction_that_would_read_more_changes_nothing() {
    let cluster = Cluster::in_memory(1, "");
    let mut client = cluster.client(0);
    client
        .mset::<_, _, ()>(&[("mib", vec![7_u8; 1 << 20]), ("byte", vec![7])])
        .unwrap();
    let values: Vec<Vec<u8>> = mget("mib", 32).query(&mut client).unwrap();
    assert!(values == vec![vec![7; 1 << 20]; 32]);

    let refusal = mget("mib", 32).arg("byte").exec(&mut client).unwrap_err();
    assert!(refusal.to_string().contains("over 32 MiB"), "{refusal}");
    let mut transaction = pipe();
    transaction
        .atomic()
        .set("new", vec![7_u8; 1 << 20])
        .add_command(mget("new", 33));
    let refusal = transaction.exec(&mut client).unwrap_err();
    assert!(refusal.to_string().contains("over 32 MiB"), "{refusal}");
    assert_eq!(client.exists("new"), Ok(false));
}

#[test]
fn a_large_read_in_a_pipeline_does_not_see_the_write_after_it() {
    let (_cluster, mut client) = with_large_value(1);
    let mut pipeline = pipe();
    for round in 8..40_u8 {
        pipeline
            .get("large")
            .set("large", vec![round; 3000 * usize::from(round)])
            .ignore();
    }
    let values: Vec<Vec<u8>> = pipeline.query(&mut client).unwrap();
    assert!(values.iter().map(|value| value[0]).eq(7..39));
}

#[test]
fn many_clients_at_once_get_more_through_than_the_port_can_hold() {
    let (cluster, _) = with_large_value(1);
    thread::scope(|scope| {
        for id in 0..40_u8 {
            let mut client = cluster.client(0);
            scope.spawn(move || {
                let mut transaction = pipe();
                transaction
                    .atomic()
                    .set(id, vec![id; LARGE])
                    .ignore()
                    .get(id)
                    .get("large");
                let values: Vec<Vec<u8>> = transaction.query(&mut client).unwrap();
                assert!(values == [vec![id; LARGE], vec![7; LARGE]]);
                assert!(client.get(id) == Ok(vec![id; LARGE]));
            });
        }
    });
}

#[test]
fn a_pipeline_that_is_written_before_it_is_read_may_be_large_one_way_or_the_other() {
    let (cluster, mut client) = with_large_value(1);
    // They hold all memory for answers, and nobody has waited for it yet.
    let crowd = stall(&cluster, 17, &cmd("GET").arg("large").get_packed_command());
    eventually("the answers", || {
        (!crowd.iter().any(has_heard_nothing)).then_some(())
    });

    let (key, value) = (vec![1_u8; 2000], vec![7_u8; 10_000]);
    let (mut writes, mut reads) = (pipe(), pipe());
    writes.get("large").ignore();
    for _ in 0..6000 {
        writes.set(&key, &value).ignore();
        reads.get(&key);
    }
    writes.exec(&mut client).unwrap();
    assert!(reads.query(&mut client) == Ok(vec![value; 6000]));
}

#[test]
fn with_no_majority_large_requests_all_end_together_and_their_connections_go_on() {
    let (mut cluster, _) = with_large_value(3);
    cluster.kill(1);
    cluster.kill(2);
    let request = cmd("SET")
        .arg("k")
        .arg(vec![7_u8; 100_000])
        .get_packed_command();
    let first = open(&cluster);
    let mut clock = BufReader::new(&first);
    thread::scope(|scope| {
        let converse = || {
            let tcp = open(&cluster);
            (&tcp).write_all(&request.repeat(3)).unwrap();
            let mut input = BufReader::new(&tcp);
            for _ in 0..3 {
                let error = line(&mut input);
                assert!(error.starts_with("-ERR no majority"), "{error}");
            }
            (&tcp).write_all(b"PING\r\n").unwrap();
            assert_eq!(line(&mut input), "+PONG\r\n");
        };
        let crowd: Vec<_> = (0..200).map(|_| scope.spawn(converse)).collect();
        // Two timeouts of another client, one after the other, stand in for a clock.
        (&first).write_all(b"GET k\r\n").unwrap();
        assert!(line(&mut clock).starts_with("-ERR no majority"));
        (&first).write_all(b"GET k\r\n").unwrap();
        crowd.into_iter().for_each(|one| one.join().unwrap());
        assert!(has_heard_nothing(&first));
    });
}
