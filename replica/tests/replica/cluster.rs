//! A cluster of processes, started from a cluster file as a user would.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Output};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use redis::{Connection, InfoDict, RedisResult};
use tempfile::TempDir;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_racs-replica");
pub const PATIENCE: Duration = Duration::from_secs(90);

pub struct Cluster {
    folder: TempDir,
    pub ports: Vec<Ports>,
    processes: Vec<Option<Process>>,
}

#[derive(Clone, Copy)]
pub struct Ports {
    pub peers: u16,
    pub resp: u16,
}

/// Is killed when it is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Below the system's ephemeral range, so that no connection takes it while its replica is down.
fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| rand::random_range(10_000..30_000).into());
    let ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
    let free = |&port: &u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    ports.take(1000).find(free).unwrap()
}

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        if let Some(found) = attempt() {
            return found;
        }
        sleep(Duration::from_millis(10));
    }
    panic!("waited in vain for {what}");
}

pub fn connect(port: u16, timeout: Duration) -> RedisResult<Connection> {
    let connection =
        redis::Client::open(("127.0.0.1", port))?.get_connection_with_timeout(timeout)?;
    connection.set_read_timeout(Some(timeout))?;
    Ok(connection)
}

impl Cluster {
    /// Writes the files, and starts nothing. `settings` are further lines of the cluster file.
    pub fn new(replicas: usize, settings: &str) -> Self {
        let ports = (0..replicas).map(|_| Ports {
            peers: free_port(),
            resp: free_port(),
        });
        let cluster = Self {
            folder: tempfile::tempdir().unwrap(),
            ports: ports.collect(),
            processes: (0..replicas).map(|_| None).collect(),
        };
        cluster.configure(settings);
        assert!(cluster.run(&["--init"]).status.success());
        cluster
    }

    pub fn in_memory(replicas: usize, settings: &str) -> Self {
        let mut cluster = Self::new(replicas, settings);
        (0..replicas).for_each(|id| cluster.start(id, &[]));
        cluster
    }

    pub fn configure(&self, settings: &str) {
        let mut text = format!("{settings}\nreplicas:\n");
        for Ports { peers, resp } in &self.ports {
            text += &format!("- {{address: '127.0.0.1:{peers}', resp: {resp}}}\n");
        }
        fs::write(self.path("cluster.yaml"), text).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(PROGRAM);
        command.current_dir(self.folder.path());
        command.arg("cluster.yaml").args(args);
        command
    }

    /// For a command that ends by itself.
    pub fn run(&self, args: &[&str]) -> Output {
        self.command(args).output().unwrap()
    }

    pub fn start(&mut self, id: usize, args: &[&str]) {
        let mut command = self.command(args);
        command.args(["--id", &id.to_string()]);
        self.spawn(id, command);
    }

    pub fn spawn(&mut self, id: usize, mut command: Command) {
        let log = File::create(self.path(&format!("{id}.log"))).unwrap();
        command.current_dir(self.folder.path()).stderr(log);
        self.processes[id] = Some(Process(command.spawn().unwrap()));
    }

    pub fn start_on_disk(&mut self, id: usize) {
        self.start(id, &["--data", &format!("data-{id}")]);
    }

    /// SIGKILL.
    pub fn kill(&mut self, id: usize) {
        assert!(self.is_running(id), "replica {id} had stopped");
        self.processes[id] = None;
    }

    pub fn kill_all(&mut self) {
        assert!((0..self.ports.len()).all(|id| self.is_running(id)));
        for process in self.processes.iter_mut().flatten() {
            process.0.kill().unwrap();
        }
        self.processes.fill_with(|| None);
    }

    pub fn is_running(&mut self, id: usize) -> bool {
        let process = self.processes[id].as_mut();
        process.is_some_and(|process| process.0.try_wait().unwrap().is_none())
    }

    #[cfg(target_os = "linux")]
    pub fn resident_kib(&self, id: usize) -> u64 {
        let pid = self.processes[id].as_ref().unwrap().0.id();
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        line.unwrap().trim_end_matches("kB").trim().parse().unwrap()
    }

    /// Waits for the replica to exit with code 1, and gives its log.
    pub fn last_words(&mut self, id: usize) -> String {
        self.exit(id, 1)
    }

    pub fn exit(&mut self, id: usize, code: i32) -> String {
        let mut process = self.processes[id].take().unwrap();
        let status = eventually("an exit", || process.0.try_wait().unwrap());
        assert_eq!(status.code(), Some(code), "{}", self.log(id));
        self.log(id)
    }

    pub fn log(&self, id: usize) -> String {
        fs::read_to_string(self.path(&format!("{id}.log"))).unwrap_or_default()
    }

    /// A connection to a replica that is answering.
    pub fn client(&self, id: usize) -> Connection {
        eventually("an answer", || {
            let mut connection = connect(self.ports[id].resp, PATIENCE).ok()?;
            redis::cmd("GET").arg("").exec(&mut connection).ok()?;
            Some(connection)
        })
    }

    pub fn info<T: redis::FromRedisValue>(&self, id: usize, field: &str) -> Option<T> {
        let mut connection = connect(self.ports[id].resp, PATIENCE).ok()?;
        let info: InfoDict = redis::cmd("INFO").query(&mut connection).ok()?;
        info.get(field)
    }

    pub fn leader(&self) -> usize {
        let leads = |&id: &usize| self.info(id, "role") == Some("leader".to_owned());
        eventually("a leader", || (0..self.ports.len()).find(leads))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for id in 0..self.ports.len() {
                eprintln!("replica {id}:\n{}", self.log(id));
            }
        }
    }
}
