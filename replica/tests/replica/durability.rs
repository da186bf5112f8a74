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
    assert!(cluster.path("data-0/log").metadata().unwrap().len() < 80 << 20);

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
}

#[test]
fn a_full_disk_stops_the_replica_and_loses_nothing() {
    let mut cluster = Cluster::new(1, QUICK);
    let mut limited = Command::new("sh");
    let script = r#"trap '' XFSZ; ulimit -f 8192; exec "$0" cluster.yaml --id 0 --data data-0"#;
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
fn data_folders_of_format_1_still_open() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    for protocol in racs_consensus::registry::all() {
        let mut cluster = Cluster::new(1, &format!("protocol: {}\ntls: false", protocol.name));
        fs::copy(
            fixture.join("cluster.secrets"),
            cluster.path("cluster.secrets"),
        )
        .unwrap();
        fs::create_dir(cluster.path("data-0")).unwrap();
        for file in ["log", "replica.json"] {
            let kept = fixture.join(protocol.name).join(file);
            fs::copy(kept, cluster.path("data-0").join(file)).unwrap();
        }
        cluster.start_on_disk(0);
        let mut client = cluster.client(0);
        assert_eq!(client.get("greeting"), Ok("hello".to_owned()));
        assert_eq!(client.incr("visits", 1), Ok(2), "{}", protocol.name);
    }
}
