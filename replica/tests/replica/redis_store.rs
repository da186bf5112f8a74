use std::process::{Command, Stdio};

use redis::Commands;

use crate::cluster::{Cluster, Process, eventually};

fn server(cluster: &Cluster, id: usize) -> Process {
    let mut command = Command::new("redis-server");
    command.current_dir(cluster.path("")).stdout(Stdio::null());
    command.args([
        "--port",
        "0",
        "--save",
        "",
        "--unixsocket",
        &format!("redis-{id}"),
    ]);
    Process(command.spawn().expect("these tests need redis-server"))
}

fn start(cluster: &mut Cluster, id: usize) {
    let (socket, data) = (format!("redis-{id}"), format!("data-{id}"));
    cluster.start(id, &["--redis", &socket, "--data", &data]);
}

fn behind(cluster: &Cluster, id: usize) -> redis::Connection {
    let url = format!("unix://{}", cluster.path(&format!("redis-{id}")).display());
    let client = redis::Client::open(url).unwrap();
    eventually("redis-server", || client.get_connection().ok())
}

#[test]
fn redis_and_the_map_give_the_same_answers() {
    let mut cluster = Cluster::new(2, "");
    let _server = server(&cluster, 0);
    start(&mut cluster, 0);
    cluster.start(1, &[]);
    let answers = [0, 1].map(|id| {
        let (mut client, mut answers) = (cluster.client(id), Vec::new());
        for value in ["7", "", "x\r\n", "07", "9223372036854775807"] {
            client.set::<_, _, ()>("k", value).unwrap();
            for verb in [
                "INCR", "GET", "EXISTS", "DEL", "DEL", "GET", "EXISTS", "DECR",
            ] {
                let answer = redis::cmd(verb).arg("k").query::<redis::Value>(&mut client);
                answers.push(format!("{answer:?}"));
            }
            // With reads, a transaction is one command of the store. The large value does not fit it.
            for other in ["x", &"y".repeat(100_000)] {
                let mut all = redis::pipe();
                all.atomic()
                    .ignore_errors()
                    .get("other")
                    .set("other", other)
                    .get("other");
                all.set("k", value)
                    .decr("k", 1)
                    .get("k")
                    .incr("k", 2)
                    .exists("k");
                all.del("k").get("k").del("k").exists("k");
                answers.push(format!("{:?}", all.query::<redis::Value>(&mut client)));
            }
            client.del::<_, ()>("other").unwrap();
        }
        answers
    });
    assert_eq!(answers[0], answers[1]);
}

#[test]
fn redis_holds_the_keys_and_is_filled_again_from_a_snapshot() {
    let mut cluster = Cluster::new(3, "");
    let mut servers: Vec<_> = (0..3).map(|id| server(&cluster, id)).collect();
    (0..3).for_each(|id| start(&mut cluster, id));
    let (mut client, mut writes) = (cluster.client(0), redis::pipe());
    (0..3000).for_each(|key| _ = writes.set(key, key));
    writes.exec(&mut client).unwrap();
    assert_eq!(cluster.client(2).get(2999), Ok(2999));
    assert_eq!(behind(&cluster, 2).get(2999), Ok(2999));

    // Enough for every replica to replace its log with a snapshot.
    for _ in 0..40 {
        client
            .set::<_, _, ()>("large", vec![7_u8; 1 << 20])
            .unwrap();
    }
    assert_eq!(cluster.client(2).del(5), Ok(1));
    cluster.kill(2);
    start(&mut cluster, 2);
    assert!(cluster.last_words(2).contains("already holds"));
    servers.pop();
    servers.push(server(&cluster, 2));
    start(&mut cluster, 2);
    assert_eq!(cluster.client(2).incr(7, 1), Ok(8));
    assert_eq!(
        redis::cmd("DBSIZE").query(&mut behind(&cluster, 2)),
        Ok(3000)
    );

    servers.pop();
    assert_eq!(client.incr(7, 1), Ok(9));
    assert!(cluster.last_words(2).contains("redis-server"));
}
