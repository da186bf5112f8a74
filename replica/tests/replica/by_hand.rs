use std::fs;
use std::os::unix::fs::PermissionsExt;

use redis::Commands;

use crate::cluster::{Cluster, eventually};

fn complaint(cluster: &Cluster, args: &[&str]) -> String {
    let output = cluster.run(args);
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn secrets_are_private_never_replaced_and_never_quoted() {
    let cluster = Cluster::new(1, "");
    let path = cluster.path("cluster.secrets");
    let secrets = fs::read_to_string(&path).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
    assert!(complaint(&cluster, &["--init"]).contains("left as it is"));
    assert_eq!(fs::read_to_string(&path).unwrap(), secrets);

    fs::write(&path, r#"{"credentials": "hunter2"}"#).unwrap();
    let damaged = complaint(&cluster, &["--id", "0"]);
    assert!(damaged.contains("damaged") && !damaged.contains("hunter2"));
    fs::remove_file(&path).unwrap();
    assert!(complaint(&cluster, &["--id", "0"]).contains("--init"));
    assert!(cluster.run(&["--init"]).status.success());
    assert!(complaint(&cluster, &["--id", "1"]).contains("the replicas 0 to 0"));
}

#[test]
fn files_saved_in_utf16_with_crlf_start_a_cluster_of_one() {
    let mut cluster = Cluster::new(1, "Protocol: RACS");
    for name in ["cluster.yaml", "cluster.secrets"] {
        let text = fs::read_to_string(cluster.path(name)).unwrap();
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(cluster.path(name), bytes).unwrap();
    }
    cluster.start(0, &[]);
    assert_eq!(cluster.client(0).incr("n", 1), Ok(1));
}

#[test]
fn a_replica_with_another_clusters_secrets_is_refused_and_says_why() {
    for (tls, cause) in [(true, "TLS failed"), (false, "different clusters")] {
        let mut cluster = Cluster::new(3, &format!("tls: {tls}"));
        (0..2).for_each(|id| cluster.start(id, &[]));
        (0..2).for_each(|id| drop(cluster.client(id)));
        fs::remove_file(cluster.path("cluster.secrets")).unwrap();
        assert!(cluster.run(&["--init"]).status.success());
        cluster.start(2, &[]);
        eventually(cause, || cluster.log(2).contains(cause).then_some(()));
        assert_eq!(cluster.info(2, "connected_peers"), Some(0));
        assert_eq!(cluster.client(0).incr("n", 1), Ok(1));
    }
}
