//! The `ssh` testbed, over real sshd. `tests/netem` covers its link faults.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering};

use racs_results::{FaultAction, Safety, Status};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::RACS;
use crate::processes::{assert_all_end, once_paused};
use crate::sshd::{Sshd, make_key};
use crate::support::{Experiment, assert_flawless, write_script};

const BRIEF: &str = "
testbed: ssh
protocols: [racs]
replicas: 3
workload: {rate: 500, keys: 50}
warmup: 100ms
duration: 500ms
drain: 2m
";

const NAMES: [&str; 3] = ["alpha", "beta", "gamma"];

/// Three hosts, and an `ssh:` block whose paths all have spaces and quotes.
struct Rig {
    hosts: Vec<Sshd>,
    settings: Value,
    awkward: PathBuf,
    plain: TempDir,
}

impl Rig {
    fn new() -> Self {
        let plain = TempDir::new().unwrap();
        let awkward = plain.path().join(r#"it's a "folder" $HOME"#);
        fs::create_dir(&awkward).unwrap();
        let authorized = make_key(&awkward.join("key"));
        let public_host_key = make_key(&awkward.join("host-key"));
        let host_key = fs::read_to_string(awkward.join("host-key")).unwrap();
        let start = |_| Sshd::start((unused_address(), 0).into(), &host_key, &authorized);
        let hosts: Vec<_> = NAMES.map(start).into();
        let entry = |(name, host): (&&str, &Sshd)| {
            let (ip, port) = (host.address.ip(), host.address.port());
            format!("Host {name}\n HostName {ip}\n Port {port}\n HostKeyAlias {name}\n")
        };
        let config: String = NAMES.iter().zip(&hosts).map(entry).collect();
        fs::write(awkward.join("config"), config).unwrap();
        let known = format!("{} {public_host_key}", NAMES.join(","));
        fs::write(awkward.join("known"), known).unwrap();
        let settings = json!({
            "hosts": NAMES,
            "config": awkward.join("config"),
            "key": awkward.join("key"),
            "known_hosts": awkward.join("known"),
            "folder": awkward.join("remote"),
        });
        let rig = Self {
            hosts,
            settings,
            awkward,
            plain,
        };
        rig.wrap(&format!(r#"exec '{RACS}' "$@""#))
    }

    /// Has the hosts run a script in place of racs, which also spares the upload of a large file.
    fn wrap(mut self, script: &str) -> Self {
        write_script(&self.awkward.join("wrapper"), script);
        self.settings["binary"] = json!(self.awkward.join("wrapper"));
        self
    }

    /// A shell condition that holds on one host.
    fn on_host(&self, host: usize) -> String {
        let port = self.hosts[host].address;
        format!(
            r#"test "${{SSH_CONNECTION#* * }}" = '{} {}'"#,
            port.ip(),
            port.port()
        )
    }

    fn experiment(&self, more: &str) -> Experiment {
        Experiment::new(&format!("{BRIEF}ssh: {}\n{more}", self.settings))
    }

    fn process_ids(&self) -> Vec<u32> {
        self.hosts.iter().flat_map(Sshd::process_ids).collect()
    }

    fn remote_files(&self) -> Vec<PathBuf> {
        files_under(&self.awkward.join("remote"))
    }
}

/// No other host of this test process, or of one that runs beside it, has this address.
fn unused_address() -> Ipv4Addr {
    static TAKEN: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, high | 0x80, low, TAKEN.fetch_add(1, Ordering::Relaxed))
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| files_under(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.into()],
    }
}

#[test]
fn an_experiment_with_crashes_runs_from_an_uploaded_binary() {
    let mut rig = Rig::new();
    rig.settings["binary"] = Value::Null;
    let crashes = "
store: redis
durability: disk
faults:
  - {kind: crash, target: [0], start: 100ms, duration: 100ms}
  - {kind: crash, target: [1], start: 300ms}";
    let racs = rig.experiment(crashes).run(0);
    let files = racs.files(&racs.flawless_rows(1)[0]);
    let faults: Vec<_> = files.faults.iter().map(|f| (f.action, f.replica)).collect();
    let (apply, heal) = (FaultAction::Apply, FaultAction::Heal);
    assert_eq!(faults, [(apply, 0), (heal, 0), (apply, 1)]);

    let hosts = files.details.hosts;
    assert_eq!(Vec::from_iter(hosts.iter().map(|host| &host.name)), NAMES);
    assert!(hosts.iter().all(|host| host.sent_bytes.is_some()));
    let round_trips = files.details.round_trips_ms.concat();
    assert_eq!(round_trips.len(), 9);
    assert!(round_trips.iter().all(|ms| (1e-6..1e4).contains(ms)));

    let [uploaded] = &rig.remote_files()[..] else {
        panic!("left on the hosts: {:?}", rig.remote_files());
    };
    assert!(fs::read(uploaded).unwrap() == fs::read(RACS).unwrap());
}

#[test]
fn a_binary_is_uploaded_again_only_if_it_was_damaged() {
    let rig = Rig::new();
    rig.experiment("").run(0);
    let uploaded = &rig.remote_files()[0];
    // A second name keeps the inode's number from being used again.
    let first = rig.plain.path().join("first");
    fs::hard_link(uploaded, &first).unwrap();
    let is_first = || fs::metadata(uploaded).unwrap().ino() == fs::metadata(&first).unwrap().ino();
    rig.experiment("").run(0);
    assert!(is_first());
    fs::write(uploaded, "damaged").unwrap();
    rig.experiment("").run(0);
    assert!(!is_first());
}

#[test]
fn a_jump_host_in_the_users_config_is_honoured() {
    let mut rig = Rig::new();
    // ssh passes the config's path to a shell for the jump, without quoting it.
    let plain = |name| rig.plain.path().join(name);
    for name in ["key", "known"] {
        fs::copy(rig.awkward.join(name), plain(name)).unwrap();
    }
    let config = fs::read_to_string(rig.awkward.join("config")).unwrap();
    let (key, known) = (plain("key"), plain("known"));
    let config = format!(
        "IdentityFile {key:?}\nUserKnownHostsFile {known:?}\n{config}Host beta\n ProxyJump alpha\n"
    );
    fs::write(plain("config"), config).unwrap();
    rig.settings = json!({
        "hosts": ["beta"],
        "config": plain("config"),
        "folder": rig.settings["folder"],
        "binary": rig.settings["binary"],
    });
    let racs = rig.experiment("").run(0);
    let notes = racs.files(&racs.flawless_rows(1)[0]).details.notes;
    assert!(notes.iter().any(|note| note.contains("shared a host")));
    assert!(!rig.hosts[0].process_ids().is_empty());
}

#[test]
fn changed_and_unknown_host_keys_are_refused() {
    let rig = Rig::new();
    let known = fs::read_to_string(rig.awkward.join("known")).unwrap();
    let other = make_key(&rig.awkward.join("other"));
    let known = format!("beta {other}{}", known.replace(",beta,gamma", ""));
    fs::write(rig.awkward.join("known"), &known).unwrap();
    let racs = rig.experiment("").run(2);
    racs.assert_printed(&[
        "beta: its host key has changed",
        "gamma: its host key is not known",
    ]);
    assert!(!racs.printed().contains("alpha:"));
    assert_eq!(
        fs::read_to_string(rig.awkward.join("known")).unwrap(),
        known
    );
}

#[test]
fn the_preflight_reports_every_problem_at_once() {
    let rig = Rig::new();
    let script = format!(
        r#"{} && export PATH=/nonexistent; exec '{RACS}' "$@""#,
        rig.on_host(1)
    );
    let mut rig = rig.wrap(&script);
    let _taken = TcpListener::bind((rig.hosts[0].address.ip(), 7401)).unwrap();
    rig.hosts.pop();
    let needs = "store: redis\nfaults: [{kind: delay, delay: 500ms, target: leader}]";
    let racs = rig.experiment(needs).run(2);
    racs.assert_printed(&[
        "alpha: cannot listen on",
        "alpha: link faults through tc need a host of its own",
        "beta: `store: redis` needs redis-server",
        "gamma: ssh:",
        "Connection refused",
    ]);
    assert!(!racs.results().exists());
}

#[test]
fn a_binary_that_cannot_run_there_gets_the_command_that_builds_one() {
    let too_new = Rig::new().wrap("echo 'version GLIBC_9.9 not found' >&2; exit 1");
    let racs = too_new.experiment("").run(2);
    racs.assert_printed(&["GLIBC_9.9", "scripts/build-static", "`ssh.binary`"]);

    let for_a_mac = Rig::new();
    let header = [&b"\xcf\xfa\xed\xfe\x0c\0\0\x01"[..], &[0; 24]].concat();
    fs::write(for_a_mac.awkward.join("wrapper"), header).unwrap();
    let racs = for_a_mac.experiment("").run(2);
    racs.assert_printed(&["is for Darwin arm64", "scripts/build-static"]);
}

#[test]
fn a_hunt_strikes_a_new_leader_of_which_the_orchestrator_never_hears() {
    let unheard = r#"grep --line-buffered -v '"output":"{."leader."'"#;
    let rig = Rig::new().wrap(&format!(r#"'{RACS}' "$@" | {unheard}"#));
    let mut experiment = rig.experiment(
        "faults:
  - {kind: crash, target: [0]}
  - {kind: crash, target: leader, start: 4s}
  - {kind: pause, target: all, when_leading: 50ms}",
    );
    (experiment.command).args(["--set", "duration=5s", "--set", "drain=20s"]);
    let racs = experiment.run(0);
    let faults = racs.files(&racs.rows()[0]).faults;
    let victims = |kind: &str| {
        let of_kind = faults.iter().filter(|fault| fault.kind == kind);
        of_kind.map(|fault| fault.replica).max()
    };
    // Crashes stay with the orchestrator, which still takes replica 0 for the leader.
    assert_eq!(victims("crash"), Some(0));
    assert!(victims("pause") > Some(0), "{faults:?}");
    assert!(faults.is_sorted_by(|a, b| a.time_s <= b.time_s));
}

#[test]
fn a_file_that_is_missing_is_named() {
    for setting in ["config", "key", "known_hosts", "binary"] {
        let mut rig = Rig::new();
        rig.settings[setting] = json!("no/such/file");
        let racs = rig.experiment("").run(2);
        racs.assert_printed(&[&format!("`ssh.{setting}`"), "no/such/file"]);
    }
}

const ENDLESS: &str = "{duration: 1h, faults: [{kind: pause, target: [2]}]}";

#[test]
fn a_lost_connection_fails_its_run_and_the_next_one_connects_again() {
    let rig = Rig::new();
    let cases = format!("cases: {{endless: {ENDLESS}, brief: {{}}}}");
    let mut racs = rig.experiment(&cases).start();
    let processes = racs.until("the window", |_| once_paused(&rig.process_ids()));
    rig.hosts[2].hang_up();
    assert_all_end(&processes);
    let rows = racs.exits_with(1).rows();
    assert_eq!(rows[0].status, Status::Failed);
    assert!(rows[0].reason.contains("lost host gamma"), "{rows:?}");
    assert_flawless(&rows[1]);
}

#[test]
fn a_killed_orchestrator_leaves_only_the_binary_on_the_hosts() {
    let rig = Rig::new();
    let endless = format!("durability: disk\ncases: {{endless: {ENDLESS}}}");
    let mut racs = rig.experiment(&endless).start();
    let processes = racs.until("the window", |_| once_paused(&rig.process_ids()));
    assert!(rig.remote_files().len() > 3);
    racs.child.kill().unwrap();
    assert_all_end(&processes);
    assert_eq!(rig.remote_files().len(), 1);
}

#[test]
fn clocks_that_are_hours_apart_give_one_timeline_and_no_false_violation() {
    let library = format!(
        "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
        std::env::consts::ARCH
    );
    assert!(
        Path::new(&library).exists(),
        "the tests need the package libfaketime"
    );
    let rig = Rig::new();
    let script = format!(
        r#"export LD_PRELOAD={library} DONT_FAKE_MONOTONIC=1 FAKETIME=+0
        {} && FAKETIME=+5h; {} && FAKETIME=-7h; date +%s >>'{}/clocks'; exec '{RACS}' "$@""#,
        rig.on_host(0),
        rig.on_host(1),
        rig.plain.path().display()
    );
    let rig = rig.wrap(&script);
    let racs = rig
        .experiment("faults: [{kind: pause, target: [0], start: 200ms}]")
        .run(0);
    let files = racs.files(&racs.flawless_rows(1)[0]);
    assert!((0.2..600.0).contains(&files.faults[0].time_s));
    assert!(files.timeline.iter().all(|row| row.time_s.abs() < 600.0));

    let clocks = fs::read_to_string(rig.plain.path().join("clocks")).unwrap();
    let clocks = clocks.lines().map(|line| line.parse::<u64>().unwrap());
    assert!(clocks.clone().max().unwrap() - clocks.min().unwrap() > 11 * 3600);
}

#[test]
fn each_cluster_has_its_own_secrets_and_they_reach_no_file_or_command_line() {
    let rig = Rig::new();
    let overheard = rig.plain.path().join("overheard");
    fs::create_dir(&overheard).unwrap();
    let rig = rig.wrap(&format!(
        r#"exec bash -c 'exec "$0" "$@" < <(exec tee {}/$$)' '{RACS}' "$@""#,
        overheard.display()
    ));
    let cases = format!("tls: true\ncases: {{brief: {{}}, endless: {ENDLESS}}}");
    let mut racs = rig.experiment(&cases).start();
    let processes = racs.until("the second run", |_| once_paused(&rig.process_ids()));
    racs.child.kill().unwrap();
    assert_all_end(&processes);

    let read = |path: &PathBuf| String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
    let requests: String = files_under(&overheard).iter().map(read).collect();
    let secrets_in = |request: &str| {
        let request: Value = serde_json::from_str(request).ok()?;
        let order: Value = serde_json::from_str(request["input"]["line"].as_str()?).ok()?;
        let key = order["secrets"]["credentials"]["tls"]["key"].as_str()?;
        // The first line of the body is mostly the same in every key.
        Some([
            key.lines().nth(2)?.to_owned(),
            order["secrets"]["coin"].to_string(),
        ])
    };
    let secrets = requests.lines().filter_map(secrets_in).flatten();
    let secrets = std::collections::BTreeSet::from_iter(secrets);
    assert_eq!(secrets.len(), 4, "a key and a coin for each of two runs");

    let mut public: String = files_under(&racs.results()).iter().map(read).collect();
    public += &format!("{processes:?}{}", racs.printed());
    public.retain(|c| !c.is_whitespace());
    assert!(secrets.iter().all(|secret| !public.contains(secret)));
}

#[test]
fn an_outside_system_is_uploaded_crashed_and_cleared_away() {
    let rig = Rig::new();
    let script = rig.awkward.join("server");
    write_script(&script, r#"exec "$@""#);
    let mut experiment = rig.experiment(&format!(
        "{}faults: [{{kind: crash, target: leader, start: 100ms, duration: 100ms}}]\n\
         durability: disk",
        crate::systems::REPLICA.replace("secrets: '{secrets}'", "secrets: secrets")
    ));
    let link = r#"ln -sf "$0" secrets; exec server "$@""#;
    let start = json!([
        "sh",
        "-c",
        link,
        "{secrets}",
        "{racs}",
        "replica",
        "cluster.yaml",
        "--id={replica}",
        "--data={data}",
        "--resp={bind}:{client_port}"
    ]);
    experiment.command.args([
        "--set=protocols=by-resp".into(),
        format!("--set=systems.by-resp.files={}", json!([script])),
        format!("--set=systems.by-resp.start={start}"),
    ]);
    let racs = experiment.run(0);
    let row = &racs.rows()[0];
    assert_eq!((row.safety, row.unfinished), (Safety::Ok, 0), "{row:?}");
    assert_eq!(racs.files(row).faults.len(), 2);
    // The uploads of racs and of the script.
    assert_eq!(rig.remote_files().len(), 2, "{:?}", rig.remote_files());
}
