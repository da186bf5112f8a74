use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use redis::{Commands, RedisResult};

use crate::cluster::{Cluster, PROGRAM, connect, eventually};

const QUICK: &str = "tuning: {view_timeout: 100ms}";

fn on_disk(protocol: &str) -> Cluster {
    let mut cluster = Cluster::new(3, &format!("protocol: {protocol}\n{QUICK}"));
    (0..3).for_each(|id| cluster.start_on_disk(id));
    cluster
}

/// What writers that never retry were told.
#[derive(Default)]
struct Ledger {
    stop: AtomicBool,
    attempted: AtomicU64,
    /// The counter's value at each acknowledged increment, with the key that was set after it.
    acknowledged: Mutex<Vec<(u64, u64)>>,
}

struct StopOnDrop<'a>(&'a Ledger);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

impl Ledger {
    fn write(&self, port: u16) -> RedisResult<()> {
        let mut connection = connect(port, Duration::from_secs(2))?;
        while !self.stop.load(SeqCst) {
            let key = self.attempted.fetch_add(1, SeqCst);
            let mut both = redis::pipe();
            both.incr("counter", 1).set(key, key).ignore();
            let (count,) = both.query(&mut connection)?;
            self.acknowledged.lock().unwrap().push((count, key));
        }
        Ok(())
    }

    fn await_more(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let enough = count() + 10;
        eventually("writes", || (count() >= enough).then_some(()));
    }
}

/// Each round kills one replica, the leader if there is one, and then all of them.
fn loses_no_acknowledged_write(protocol: &str, rounds: usize) {
    let (mut cluster, ledger) = (on_disk(protocol), &Ledger::default());
    thread::scope(|scope| {
        let _stop = StopOnDrop(ledger);
        for port in cluster.ports.iter().map(|ports| ports.resp) {
            scope.spawn(move || {
                while ledger.write(port).is_err() && !ledger.stop.load(SeqCst) {
                    thread::sleep(Duration::from_millis(10));
                }
            });
        }
        for round in 0..rounds {
            ledger.await_more();
            let victim = match cluster.info(0, "role") == Some("peer".to_owned()) {
                true => round % 3,
                false => cluster.leader(),
            };
            cluster.kill(victim);
            ledger.await_more();
            cluster.start_on_disk(victim);
            ledger.await_more();
            cluster.kill_all();
            (0..3).for_each(|id| cluster.start_on_disk(id));
        }
        ledger.await_more();
    });

    let mut acknowledged = ledger.acknowledged.lock().unwrap().clone();
    acknowledged.sort_unstable();
    let repeated = acknowledged.windows(2).find(|pair| pair[0].0 == pair[1].0);
    assert_eq!(repeated, None, "{protocol} lost an increment");
    let (keys, mut reads): (Vec<u64>, _) =
        (acknowledged.iter().map(|a| a.1).collect(), redis::pipe());
    keys.iter().for_each(|key| _ = reads.get(key));
    let attempted = ledger.attempted.load(SeqCst);
    for id in 0..3 {
        let mut client = cluster.client(id);
        let counter: u64 = client.get("counter").unwrap();
        assert!(
            (keys.len() as u64..=attempted).contains(&counter),
            "{protocol}"
        );
        assert!(
            reads.query(&mut client).as_ref() == Ok(&keys),
            "{protocol} lost a write"
        );
        println!("{protocol}: {} <= {counter} <= {attempted}", keys.len());
    }
}

#[test]
fn racs_loses_no_acknowledged_write_in_fifty_rounds_of_kills() {
    loses_no_acknowledged_write("racs", 50);
}

#[test]
fn no_protocol_loses_an_acknowledged_write() {
    for protocol in racs_consensus::registry::all() {
        loses_no_acknowledged_write(protocol.name, 2);
    }
}

#[test]
fn the_log_is_compacted_and_a_replica_that_was_down_catches_up() {
    let mut cluster = on_disk("racs");
    let value = vec![7_u8; 1 << 20];
    cluster.client(2).set::<_, _, ()>("early", 1).unwrap();
    cluster.kill(2);
    let mut client = cluster.client(0);
    for _ in 0..100 {
        client.set::<_, _, ()>("large", &value).unwrap();
    }
    let files = || fs::read_dir(cluster.path("data-0")).unwrap().flatten();
    let size = || {
        files()
            .flat_map(|file| file.metadata())
            .map(|file| file.len())
            .sum::<u64>()
    };
    eventually("a checkpoint", || (size() < 50 << 20).then_some(()));

    for _ in 0..2 {
        cluster.start_on_disk(2);
        assert!(cluster.client(2).get("large").as_ref() == Ok(&value));
        assert_eq!(cluster.client(2).get("early"), Ok(1));
        cluster.kill_all();
        (0..2).for_each(|id| cluster.start_on_disk(id));
    }
}

#[test]
fn a_replica_that_lost_its_state_is_turned_away_even_after_the_others_restart() {
    let mut cluster = on_disk("racs");
    let met_all = |id| cluster.info(id, "connected_peers") == Some(2);
    eventually("a full mesh", || (0..3).all(met_all).then_some(()));
    cluster.kill_all();
    fs::remove_dir_all(cluster.path("data-1")).unwrap();
    (0..3).for_each(|id| cluster.start_on_disk(id));
    assert!(cluster.last_words(1).contains("without its state"));
    assert_eq!(cluster.client(0).incr("n", 1), Ok(1));

    rejoin(&mut cluster, 1);
    assert_eq!(cluster.client(1).incr("n", 1), Ok(2));
}

fn rejoin(cluster: &mut Cluster, id: usize) {
    let (number, data) = (id.to_string(), format!("data-{id}"));
    let prepared = cluster.run(&["--id", &number, "--data", &data, "--rejoin"]);
    assert!(prepared.status.success(), "{prepared:?}");
    cluster.start_on_disk(id);
}

#[test]
fn a_replica_whose_log_lost_its_end_stops_and_votes_again_only_once_it_is_repaired() {
    for protocol in racs_consensus::registry::all() {
        let mut cluster = on_disk(protocol.name);
        drop(cluster.client(2));
        cluster.kill(2);
        let mut client = cluster.client(0);
        (0..200).for_each(|key| client.set(key, key).unwrap());
        cluster.kill(0);
        cluster.kill(1);
        let log = cluster.path("data-1/log");
        let bytes = fs::read(&log).unwrap();
        let written = bytes.iter().rposition(|byte| *byte != 0).unwrap();
        fs::write(&log, &bytes[..written / 2]).unwrap();

        (1..3).for_each(|id| cluster.start_on_disk(id));
        let refusal = cluster.last_words(1);
        assert!(refusal.contains("it was synced up to byte") && refusal.contains("--rejoin"));
        rejoin(&mut cluster, 1);
        let waits = || {
            cluster
                .log(1)
                .contains("waits for replicas [0]")
                .then_some(())
        };
        eventually("a notice", waits);
        cluster.start_on_disk(0);
        drop(cluster.client(1));

        // The repair is durable, and its peers now know it as it is.
        cluster.kill_all();
        (1..3).for_each(|id| cluster.start_on_disk(id));
        let mut reads = redis::pipe();
        (0..200).for_each(|key| _ = reads.get(key));
        assert_eq!(
            reads.query(&mut cluster.client(2)),
            Ok(Vec::from_iter(0..200))
        );
    }
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().flatten() {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

/// A folder that is put back from a backup is what no replica can notice by itself.
#[test]
fn a_replica_that_sees_a_fork_stops_with_exit_code_3() {
    let mut cluster = on_disk("raft");
    (0..3).for_each(|id| drop(cluster.client(id)));
    cluster.kill_all();
    copy(&cluster.path("data-1"), &cluster.path("backup"));
    (0..2).for_each(|id| cluster.start_on_disk(id));
    let mut client = cluster.client(0);
    (0..5).for_each(|key| client.set(key, "first").unwrap());
    (0..2).for_each(|id| cluster.kill(id));
    copy(&cluster.path("backup"), &cluster.path("data-1"));
    // Each start makes a term, so these two end in a later one than replica 0.
    let term = |cluster: &Cluster| cluster.info::<u64>(1, "view").unwrap();
    let mut terms = Vec::new();
    while terms.last().is_none_or(|last| *last < terms[0] + 10) {
        (1..3).for_each(|id| cluster.start_on_disk(id));
        cluster.client(1).set::<_, _, ()>(0, "second").unwrap();
        terms.push(term(&cluster));
        (1..3).for_each(|id| cluster.kill(id));
    }
    (0..3).for_each(|id| cluster.start_on_disk(id));
    assert!(cluster.exit(0, 3).contains("have forked"));
}

#[test]
fn a_limit_on_file_size_is_a_full_disk_which_stops_the_replica_and_loses_nothing() {
    let mut cluster = Cluster::new(1, QUICK);
    let mut limited = Command::new("sh");
    let script = r#"ulimit -f 8192; exec "$0" cluster.yaml --id 0 --data data-0"#;
    limited.args(["-c", script, PROGRAM]);
    cluster.spawn(0, limited);
    let (mut client, value) = (cluster.client(0), vec![7_u8; 100_000]);
    let stored = (0..200).take_while(|key| client.set::<_, _, ()>(key, &value).is_ok());
    let stored: Vec<_> = stored.collect();
    assert!(cluster.last_words(0).contains("Make room"));

    cluster.start_on_disk(0);
    assert_eq!(cluster.client(0).exists(&stored), Ok(stored.len()));
}

/// `tests/fixtures/make` wrote these: the greeting is in a checkpoint, and the visit in a record.
#[test]
fn data_folders_of_every_format_still_open() {
    let formats = ["format-1", "format-2"];
    let never_in_format_1 = ["quepaxa", "rabia", "racs-hardened", "sadl-racs-hardened"];
    let stored = racs_consensus::registry::all()
        .flat_map(|protocol| formats.map(|format| (protocol, format)))
        .filter(|(p, format)| *format != "format-1" || !never_in_format_1.contains(&p.name));
    for (protocol, format) in stored {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/fixtures")
            .join(format);
        let mut cluster = Cluster::new(1, &format!("protocol: {}\ntls: false", protocol.name));
        fs::copy(
            fixture.join("cluster.secrets"),
            cluster.path("cluster.secrets"),
        )
        .unwrap();
        copy(&fixture.join(protocol.name), &cluster.path("data-0"));
        cluster.start_on_disk(0);
        let mut client = cluster.client(0);
        assert_eq!(client.get("greeting"), Ok("hello".to_owned()));
        assert_eq!(client.incr("visits", 1), Ok(2), "{}", protocol.name);
        cluster.kill(0);
        cluster.start_on_disk(0);
        assert_eq!(cluster.client(0).get("greeting"), Ok("hello".to_owned()));
        assert_eq!(cluster.client(0).get("visits"), Ok(2));
    }
}
