//! Whole experiments with link faults on the `ssh` testbed.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;

use crate::RACS;
use crate::hosts::{ALL, BETA, Host};
use crate::sshd::{configuration, make_key};
use crate::support::{Experiment, output_of, within, write_script};

/// ssh reaches each host's sshd through a pipe, so nothing listens for it.
fn experiment(settings: &str) -> (Experiment, TempDir) {
    let folder = TempDir::new().unwrap();
    let path = |name| folder.path().join(name);
    fs::write(path("authorized"), make_key(&path("key"))).unwrap();
    fs::write(path("known"), format!("* {}", make_key(&path("host-key")))).unwrap();
    fs::write(path("sshd"), configuration(folder.path())).unwrap();
    let proxy = format!(
        "ProxyCommand /sbin/ip netns exec %h /usr/sbin/sshd -i -f {:?}",
        path("sshd")
    );
    fs::write(path("config"), proxy).unwrap();
    // Hashing and uploading the whole binary is slow under emulation.
    write_script(&path("racs"), &format!(r#"exec {RACS} "$@""#));
    let ssh = json!({
        "hosts": ALL.map(|host| json!({"ssh": host.name, "address": host.ipv4()})),
        "config": path("config"),
        "key": path("key"),
        "known_hosts": path("known"),
        "binary": path("racs"),
    });
    let common = "testbed: ssh\nprotocols: [racs]\nreplicas: 3\nwarmup: 500ms";
    (
        Experiment::new(&format!("{common}\nssh: {ssh}\n{settings}")),
        folder,
    )
}

#[test]
fn a_delayed_and_a_cut_off_replica_slow_their_own_clients_alone() {
    let before = ALL.map(Host::qdiscs);
    let (experiment, _folder) = experiment(
        "
workload: {rate: 60}
duration: 3s
drain: 30s
cases:
  delay: {faults: [{kind: delay, delay: 500ms, target: [2]}]}
  partition: {faults: [{kind: partition, target: [2]}]}",
    );
    let racs = experiment.run(0);
    for row in racs.flawless_rows(2) {
        let clients = racs.files(&row).clients;
        let medians: Vec<_> = clients
            .iter()
            .map(|client| client.p50_ms.unwrap())
            .collect();
        println!("{}: medians of {medians:?} ms", row.cell("case"));
        assert!(medians[0] < 250.0 && medians[1] < 250.0);
        // The delay falls on the way to the leader, and again on the way to the client.
        assert!(medians[2] > 990.0);
    }
    assert_eq!(ALL.map(Host::qdiscs), before);
}

#[test]
fn a_cap_does_not_outlast_its_heal() {
    let (experiment, _folder) = experiment(
        "
workload: {rate: 500, value_size: 1KiB, keys: 100}
duration: 5s
drain: 1s
faults:
  - {kind: bandwidth, bandwidth: 100kbit, target: leader, scope: peers, start: 1s, duration: 2s}",
    );
    let row = experiment.run(0).flawless_rows(1).remove(0);
    println!("recovered in {:?} s", row.recovery_s);
    assert!(row.recovery_s.unwrap() < 1.0);
}

#[test]
fn killing_the_orchestrator_heals_every_host() {
    let before = ALL.map(Host::qdiscs);
    let (experiment, _folder) = experiment(
        "workload: {rate: 60}\nduration: 1h\nfaults: [{kind: delay, delay: 500ms, target: [1]}]",
    );
    let mut racs = experiment.start();
    racs.until("the fault", |_| {
        BETA.qdiscs().contains("delay 500ms").then_some(())
    });
    racs.child.kill().unwrap();
    within(Duration::from_secs(2), "the hosts to heal", || {
        (ALL.map(Host::qdiscs) == before).then_some(())
    });
}

#[test]
fn a_path_that_drops_full_packets_fails_the_preflight() {
    let router = |words: &str| output_of(Command::new("tc").args(words.split(' ')));
    router("qdisc add dev beta root tbf rate 100mbit burst 1000 limit 100000");
    let (experiment, _folder) = experiment("workload: {rate: 60}\nduration: 1s");
    let racs = experiment.run(2);
    router("qdisc del dev beta root");
    racs.assert_printed(&["alpha: cannot reach beta", "full ones do not", "MTU"]);
}

#[test]
fn the_hosts_move_a_delay_from_each_leader_to_the_next() {
    let before = ALL.map(Host::qdiscs);
    let (experiment, _folder) = experiment(
        "
workload: {rate: 60}
duration: 4s
drain: 30s
tuning: {view_timeout: 300ms}
faults: [{kind: delay, delay: 1s, target: leader, epoch: 100ms}]",
    );
    let racs = experiment.run(0);
    let row = racs.flawless_rows(1).remove(0);
    let victims = BTreeSet::from_iter(racs.files(&row).faults.iter().map(|fault| fault.replica));
    println!("{:?} view changes, victims {victims:?}", row.view_changes);
    assert!(row.view_changes >= 3 && victims.len() >= 2);
    assert_eq!(ALL.map(Host::qdiscs), before);
}
