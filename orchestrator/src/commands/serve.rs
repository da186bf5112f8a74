//! `racs serve`.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use futures_util::future::select_all;
use racs_consensus::Tuning;
use racs_plan::Cluster;
use racs_plan::limits::MAX_REPLICAS;
use racs_process::{print, say};
use racs_replica::Secrets;
use racs_replica::cli::{files, interruption, run_node};
use racs_replica::control::{Emulation, Order, Report, Settings};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use super::replica::classify;
use crate::exit::{BadInput, Exit};

const CLUSTER_FILE: &str = "serve.yaml";
const SECRETS_FILE: &str = "serve.secrets";
const ANY_PORT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

#[derive(clap::Args)]
pub struct Args {
    /// The protocol [default: that of the data folder, else racs]
    #[arg(long, value_parser = racs_plan::protocol_name)]
    protocol: Option<&'static str>,
    /// How many replicas [default: those of the data folder, else 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=MAX_REPLICAS as i64))]
    replicas: Option<u16>,
    /// Replica i takes Redis clients on PORT+i; 0 picks free ports
    #[arg(long, value_name = "PORT", default_value = "6380")]
    resp_port: u16,
    /// The address on which to take Redis clients, who need no password
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    resp_host: IpAddr,
    /// Keep the cluster in this folder, so that it can be started again
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

struct Setup {
    protocol: &'static str,
    secrets: Secrets,
    /// Where each replica is to take Redis clients.
    resp: Vec<SocketAddr>,
    data: Option<PathBuf>,
}

/// A replica's process, which ends when its input closes.
struct Member {
    id: usize,
    child: Child,
    input: ChildStdin,
    output: Lines<BufReader<ChildStdout>>,
}

struct Addresses {
    peers: SocketAddr,
    resp: SocketAddr,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let setup = Setup::new(args)?;
    run_node(async {
        let mut members = Vec::new();
        let outcome = tokio::select! {
            biased;
            () = interruption()? => Ok(Exit::Interrupted),
            outcome = setup.serve(&mut members) => outcome,
        };
        for member in &mut members {
            member.child.kill().await.ok();
        }
        outcome
    })?
}

impl Setup {
    fn new(args: Args) -> anyhow::Result<Self> {
        let (mut protocol, mut replicas) = (args.protocol, args.replicas);
        if let Some(data) = args.data.as_ref().filter(|data| data.to_str().is_none()) {
            bail!(BadInput(format!(
                "`--data` {data:?} is not UTF-8; choose another folder"
            )));
        }
        let file = args.data.as_ref().map(|data| data.join(CLUSTER_FILE));
        if let Some(file) = file.filter(|file| file.exists()) {
            let kept = Cluster::load(&file).map_err(|error| BadInput(error.to_string()))?;
            let count = kept.replicas.len() as u16;
            if *protocol.get_or_insert(kept.protocol) != kept.protocol
                || *replicas.get_or_insert(count) != count
            {
                bail!(BadInput(format!(
                    "{} is a cluster of {count} replicas running {}: \
                     leave out `--protocol` and `--replicas`, or choose another folder",
                    file.display(),
                    kept.protocol
                )));
            }
        }
        let resp = (0..replicas.unwrap_or(3)).map(|id| args.resp_address(id));
        Ok(Self {
            protocol: protocol.unwrap_or("racs"),
            resp: resp.collect::<Result<_, _>>()?,
            secrets: match &args.data {
                Some(data) => kept_secrets(data)?,
                None => Secrets::generate(false)?,
            },
            data: args.data,
        })
    }

    async fn serve(&self, members: &mut Vec<Member>) -> anyhow::Result<Exit> {
        let mut bound = Vec::new();
        for (id, &resp) in self.resp.iter().enumerate() {
            let member = members.push_mut(Member::spawn(id, resp)?);
            member.tell(&self.settings(id)).await?;
            bound.push(member.ready().await?);
        }
        let peers: Vec<_> = bound.iter().map(|at| at.peers.to_string()).collect();
        for member in members.iter_mut() {
            member.tell(&Order::Peers(peers.clone())).await?;
        }
        let connected = members.iter_mut().map(Member::connected);
        futures_util::future::try_join_all(connected).await?;
        self.write_cluster_file(&bound)?;
        for member in members.iter_mut() {
            let window = SystemTime::now();
            member.tell(&Order::Start { window }).await?;
        }
        self.announce(members, &bound);

        while !members.is_empty() {
            let endings = members.iter_mut().map(|member| Box::pin(member.ended()));
            let (status, index, _) = select_all(endings).await;
            let (id, status) = (members.remove(index).id, status?);
            if status.code() == Some(Exit::Violation as i32) {
                bail!(racs_replica::Error::Fork(format!(
                    "see what replica {id} said"
                )));
            }
            say(format!(
                "replica {id} has stopped ({status}). {}",
                self.remedy(id)
            ));
        }
        bail!("every replica has stopped")
    }

    fn settings(&self, id: usize) -> Settings {
        Settings {
            id,
            replicas: self.resp.len(),
            protocol: self.protocol.to_owned(),
            // Redis clients wait for each answer, so a pause between blocks only slows them.
            tuning: Tuning {
                batch_time: Duration::ZERO,
                ..Tuning::default()
            },
            secrets: self.secrets.clone(),
            listen_peers: ANY_PORT,
            listen_clients: ANY_PORT,
            redis: None,
            data: self.data.as_deref().map(|data| folder_of(data, id)),
            emulation: Emulation::default(),
        }
    }

    /// With this file a replica that was killed can be started again by hand.
    fn write_cluster_file(&self, bound: &[Addresses]) -> anyhow::Result<()> {
        let Some(data) = &self.data else {
            return Ok(());
        };
        let mut file = tempfile::NamedTempFile::new_in(data)?;
        writeln!(file, "# `racs serve` writes this file at every start.")?;
        writeln!(file, "protocol: {}", self.protocol)?;
        writeln!(file, "tuning: {{batch_time: 0ms}}\nreplicas:")?;
        for Addresses { peers, resp } in bound {
            writeln!(file, "  - {{address: '{peers}', resp: '{resp}'}}")?;
        }
        file.as_file().sync_all()?;
        file.persist(data.join(CLUSTER_FILE))?;
        Ok(())
    }

    fn announce(&self, members: &[Member], bound: &[Addresses]) {
        let state = match &self.data {
            Some(data) => format!("on disk in {}", data.display()),
            None => "in memory".to_owned(),
        };
        let (count, protocol) = (members.len(), self.protocol);
        print(format!(
            "{count} replicas run {protocol}, with their state {state}."
        ));
        for (Member { id, child, .. }, at) in members.iter().zip(bound) {
            let (pid, host, port) = (child.id().unwrap_or(0), at.resp.ip(), at.resp.port());
            print(format!(
                "replica {id}  pid {pid}  redis-cli -h {host} -p {port}"
            ));
        }
        print("Ready. Ctrl-C stops them.");
    }

    fn remedy(&self, id: usize) -> String {
        let Some(data) = &self.data else {
            return "Without `--data` it cannot come back.".to_owned();
        };
        let quote = |path: PathBuf| shell_escape::unix::escape(path.to_string_lossy()).into_owned();
        let (file, folder) = (quote(data.join(CLUSTER_FILE)), quote(folder_of(data, id)));
        let racs = super::own_name();
        format!("To start it again:\n  {racs} replica {file} --id {id} --data {folder}")
    }
}

impl Args {
    fn resp_address(&self, id: u16) -> Result<SocketAddr, BadInput> {
        let port = match self.resp_port {
            0 => Some(0),
            first => first.checked_add(id),
        };
        let too_high = || BadInput(format!("`--resp-port` leaves no port for replica {id}"));
        let address = SocketAddr::new(self.resp_host, port.ok_or_else(too_high)?);
        match std::net::TcpListener::bind(address) {
            Ok(_) => Ok(address),
            Err(error) => Err(BadInput(format!(
                "cannot listen at {address}: {error}. Choose another `--resp-port` or `--resp-host`"
            ))),
        }
    }
}

fn folder_of(data: &Path, id: usize) -> PathBuf {
    data.join(format!("replica-{id}"))
}

fn kept_secrets(data: &Path) -> anyhow::Result<Secrets> {
    std::fs::create_dir_all(data)
        .map_err(|error| BadInput(format!("cannot create {}: {error}", data.display())))?;
    let path = data.join(SECRETS_FILE);
    if !path.exists() && !data.join(CLUSTER_FILE).exists() {
        files::create_secrets(&path).map_err(classify)?;
    }
    files::read_secrets(&path).map_err(classify)
}

impl Member {
    fn spawn(id: usize, resp: SocketAddr) -> anyhow::Result<Self> {
        let mut child = Command::new(std::env::current_exe()?)
            .args(["replica", "--controlled", "--resp", &resp.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start a replica")?;
        Ok(Self {
            id,
            input: child.stdin.take().context("a replica has no input")?,
            output: BufReader::new(child.stdout.take().context("a replica has no output")?).lines(),
            child,
        })
    }

    async fn tell(&mut self, instruction: &impl serde::Serialize) -> anyhow::Result<()> {
        let line = serde_json::to_string(instruction)? + "\n";
        let written = self.input.write_all(line.as_bytes()).await;
        written.with_context(|| format!("replica {} did not start", self.id))
    }

    async fn hear(&mut self) -> anyhow::Result<Report> {
        let line = self.output.next_line().await?;
        let line = line.with_context(|| format!("replica {} did not start", self.id))?;
        Ok(serde_json::from_str(&line)?)
    }

    async fn ready(&mut self) -> anyhow::Result<Addresses> {
        match self.hear().await? {
            Report::Ready {
                peers,
                resp: Some(resp),
                ..
            } => Ok(Addresses { peers, resp }),
            _ => bail!("replica {} did not say where it listens", self.id),
        }
    }

    async fn connected(&mut self) -> anyhow::Result<()> {
        while self.hear().await? != Report::Connected {}
        Ok(())
    }

    async fn ended(&mut self) -> std::io::Result<std::process::ExitStatus> {
        while self.output.next_line().await?.is_some() {}
        self.child.wait().await
    }
}
