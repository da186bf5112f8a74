use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use racs_replica::resp::request::MAX_REQUEST;
use redis::Commands;

use crate::cluster::{Cluster, PATIENCE};

/// Writes all of `requests` before it reads anything.
fn converse(cluster: &Cluster, requests: &[u8]) -> String {
    drop(cluster.client(0));
    converse_at_once(cluster, requests)
}

/// The same, without waiting for a majority first.
fn converse_at_once(cluster: &Cluster, requests: &[u8]) -> String {
    let mut tcp = TcpStream::connect(("127.0.0.1", cluster.ports[0].resp)).unwrap();
    tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    tcp.write_all(requests).unwrap();
    tcp.shutdown(Shutdown::Write).unwrap();
    let mut answers = String::new();
    tcp.read_to_string(&mut answers).unwrap();
    answers
}

#[test]
fn under_every_protocol_a_binary_value_written_at_one_replica_is_read_at_the_others() {
    let key: Vec<u8> = (0..=255).collect();
    for protocol in racs_consensus::registry::all() {
        let cluster = Cluster::in_memory(3, &format!("protocol: {}", protocol.name));
        for (writer, size) in [0, 300, MAX_REQUEST - 300].into_iter().enumerate() {
            let value: Vec<u8> = b"\r\n\0\xff".iter().copied().cycle().take(size).collect();
            let mut pipeline = redis::pipe();
            pipeline
                .set(&key, "old")
                .del(&key)
                .set(&key, &value)
                .incr("n", 2);
            let answers = pipeline.query(&mut cluster.client(writer));
            assert_eq!(
                answers,
                Ok(((), 1, (), 2 * writer + 2)),
                "{}",
                protocol.name
            );
            for reader in 0..3 {
                let read = cluster.client(reader).get(&key);
                assert!(read == Ok(Some(value.clone())), "{}", protocol.name);
            }
        }
    }
}

#[test]
fn a_conversation_gets_the_answers_that_redis_gives() {
    let script = [
        ("ping", "+PONG"),
        ("PING hi", "$2\r\nhi"),
        ("SELECT 0", "+OK"),
        ("GET k", "$-1"),
        ("SET k v", "+OK"),
        ("INCR k", "-ERR value is not an integer or out of range"),
        ("EXISTS k k none", ":2"),
        ("DEL k k none", ":1"),
        ("INCR k", ":1"),
        ("DECRBY k 3", ":-2"),
        ("GET", "-ERR wrong number of arguments for 'get' command"),
        ("MULTI", "+OK"),
        ("INCRBY k 12", "+QUEUED"),
        ("MULTI", "-ERR MULTI calls can not be nested"),
        ("GET k", "+QUEUED"),
        ("EXEC", "*2\r\n:10\r\n$2\r\n10"),
        ("MULTI", "+OK"),
        ("DEL k", "+QUEUED"),
        ("LPUSH l 1", "-ERR unknown command 'LPUSH'"),
        (
            "EXEC",
            "-EXECABORT Transaction discarded because of previous errors.",
        ),
        ("EXISTS k", ":1"),
        ("SET e \"\"", "+OK"),
        ("GET 'e'", "$0\r\n"),
        ("HELLO 4", "-NOPROTO unsupported protocol version"),
        ("QUIT", "+OK"),
    ];
    let requests = script.map(|(request, _)| request).join("\r\n") + "\r\nPING\r\n";
    let answers = converse(&Cluster::in_memory(1, ""), requests.as_bytes());
    assert_eq!(
        answers,
        script.map(|(_, answer)| answer).join("\r\n") + "\r\n"
    );
}

#[test]
fn a_protocol_that_orders_each_key_alone_refuses_to_be_atomic_over_two() {
    let cluster = Cluster::in_memory(1, "protocol: epaxos-exec");
    let answers = converse(&cluster, b"MSET a 1 b 2\nMULTI\nINCR a\nINCR a\nEXEC\n");
    let (refusal, rest) = answers.split_once("\r\n").unwrap();
    assert!(refusal.contains("may name only one"), "{refusal}");
    assert_eq!(rest, "+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n:1\r\n:2\r\n");
}

#[test]
fn under_epaxos_a_pipeline_over_many_keys_takes_few_instances_and_keeps_each_keys_order() {
    let cluster = Cluster::in_memory(3, "protocol: epaxos-exec");
    let (mut client, mut pipeline) = (cluster.client(0), redis::pipe());
    for key in 0..1000 {
        pipeline
            .set(key, key)
            .ignore()
            .get(key)
            .incr(key, 1)
            .get(key / 2);
    }
    let expected: Vec<_> = (0..1000).flat_map(|k| [k, k + 1, k / 2 + 1]).collect();
    let commit = || cluster.info::<u64>(0, "commit").unwrap();
    let before = commit();
    assert_eq!(pipeline.query(&mut client), Ok(expected));
    assert!(commit() - before < 100, "{}", commit() - before);
}

#[test]
fn neither_a_transaction_nor_the_reads_of_one_request_grow_without_bound() {
    let cluster = Cluster::in_memory(1, "");
    let (mut client, value) = (cluster.client(0), vec![7_u8; MAX_REQUEST / 2]);
    let mut transaction = redis::pipe();
    transaction.atomic().set("a", &value).set("b", &value);
    assert!(transaction.exec(&mut client).is_err());
    assert_eq!(client.exists(&["a", "b"]), Ok(0));

    client.set::<_, _, ()>("a", &value).unwrap();
    let read = redis::cmd("MGET").arg(&["a"; 10_000][..]).exec(&mut client);
    assert!(read.unwrap_err().to_string().contains("read fewer values"));
}

#[test]
fn a_pipeline_may_read_more_than_one_batch_can_whatever_came_before_it() {
    let cluster = Cluster::in_memory(1, "");
    let (mut client, value) = (cluster.client(0), vec![7_u8; 500_000]);
    client.set::<_, _, ()>("big", &value).unwrap();
    // Small answers make the runs long.
    (0..10).for_each(|_| client.incr("n", 1).unwrap());
    let mut pipeline = redis::pipe();
    pipeline.incr("n", 1).ignore();
    for _ in 0..50 {
        pipeline.mget(&["big", "big", "big"]);
    }
    let reads: Vec<Vec<Vec<u8>>> = pipeline.query(&mut client).unwrap();
    assert!(reads.concat() == vec![value; 150]);
    assert_eq!(client.get("n"), Ok(11));
}

#[test]
fn with_no_majority_a_pipeline_waits_for_one_timeout_and_not_for_each_run() {
    let mut cluster = Cluster::in_memory(3, "");
    drop(cluster.client(0));
    cluster.kill(1);
    cluster.kill(2);
    let answers = converse_at_once(&cluster, &b"INCR n\r\n".repeat(2000));
    let count = |text| answers.lines().filter(|line| line.contains(text)).count();
    assert_eq!(
        (count("may yet take effect"), count("was not tried")),
        (4, 1996)
    );
}

#[test]
fn the_version_changes_in_the_middle_of_a_pipeline() {
    let answers = converse(&Cluster::in_memory(1, ""), b"GET k\nHELLO 3\nGET k\n");
    assert!(
        answers.starts_with("$-1\r\n%") && answers.ends_with("\r\n_\r\n"),
        "{answers}"
    );
}

#[test]
fn a_long_pipeline_that_is_written_before_it_is_read_is_answered_in_order() {
    let answers = converse(&Cluster::in_memory(3, ""), &b"INCR n\r\n".repeat(50_000));
    let expected: String = (1..=50_000).map(|n| format!(":{n}\r\n")).collect();
    assert!(answers == expected);
}

#[test]
fn a_value_past_the_limit_is_refused_with_the_limit_after_earlier_requests_are_answered() {
    let mut pipeline = redis::pipe();
    pipeline.set("k", 1).set("k", vec![0_u8; 2 * MAX_REQUEST]);
    let cluster = Cluster::in_memory(1, "");
    let answers = converse(&cluster, &pipeline.get_packed_pipeline());
    assert_eq!(
        answers,
        "+OK\r\n-ERR Protocol error: a request may have at most 2 MiB\r\n"
    );
    assert_eq!(cluster.client(0).get("k"), Ok(1));
}

#[test]
fn a_web_page_cannot_smuggle_commands_in_a_request_body() {
    let cluster = Cluster::in_memory(1, "");
    converse(
        &cluster,
        b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k 1\r\n",
    );
    assert_eq!(cluster.client(0).exists("k"), Ok(false));
}
