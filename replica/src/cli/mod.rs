//! The command line of `racs-replica` and of `racs replica`.

pub mod files;
mod process;

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use racs_process::{Controller, say};

use crate::{Config, Error, Replica, control, key_value, listen, resp};
pub use process::{interruption, run_node};

#[derive(clap::Args)]
pub struct Args {
    /// The cluster file
    #[arg(required_unless_present = "controlled")]
    file: Option<PathBuf>,
    /// This replica's place in the file's list, from 0
    #[arg(long, required_unless_present_any = ["controlled", "init"])]
    id: Option<usize>,
    /// Keep the replica's state in this folder. Without it, a replica that stops cannot come back
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Listen here in place of the replica's address in the file, as behind a NAT
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Take Redis clients here in place of the replica's `resp` in the file
    #[arg(long, value_name = "IP:PORT")]
    resp: Option<SocketAddr>,
    /// Keep the keys in the empty redis-server behind this Unix socket, in place of a map
    #[arg(long, value_name = "SOCKET")]
    redis: Option<PathBuf>,
    /// Make the cluster's secrets file, and a starter cluster file if there is none, then exit
    #[arg(long, conflicts_with_all = ["id", "data", "listen", "resp", "redis"])]
    init: bool,
    /// Prepare a data folder that is damaged or gone, then exit. At its next start the replica is
    /// repaired from the others, which must all run. Old files are set aside, not deleted
    #[arg(long, requires = "data", conflicts_with = "init")]
    rejoin: bool,
    /// Take settings and orders from standard input, as `racs agent` gives them
    #[arg(long, conflicts_with_all = ["file", "id", "data", "listen", "redis", "init", "rejoin"])]
    controlled: bool,
}

/// Why a command failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Nothing was started.
    #[error("{0}")]
    BadInput(String),
    #[error(transparent)]
    Stopped(#[from] Error),
}

impl Failure {
    /// 2 for bad input, 3 for a fork, and otherwise 1.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::BadInput(_) => 2,
            Self::Stopped(Error::Fork(_)) => 3,
            Self::Stopped(_) => 1,
        }
    }

    fn bad_input(cause: impl Display) -> Self {
        Self::BadInput(cause.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Stopped(error.into())
    }
}

/// Runs until the replica fails or is told to stop.
pub fn run(args: Args) -> Result<(), Failure> {
    match (&args.file, args.id) {
        (Some(file), Some(id)) => run_node(by_hand(file, id, &args))?,
        (Some(file), None) => files::init(file),
        (None, _) => {
            let controlled = async { control::obey(Controller::on_stdio(), args.resp).await };
            Ok(run_node(controlled)??)
        }
    }
}

async fn by_hand(file: &Path, id: usize, args: &Args) -> Result<(), Failure> {
    let (cluster, secrets) = files::load(file)?;
    let Some(member) = cluster.replicas.get(id) else {
        let (file, last) = (file.display(), cluster.replicas.len() - 1);
        let problem = format!("`--id` is {id}, but {file} has the replicas 0 to {last}");
        return Err(Failure::BadInput(problem));
    };
    let addresses = cluster.replicas.iter().map(|member| member.address.clone());
    let mut config = Config {
        protocol: cluster.protocol.to_owned(),
        tuning: cluster.tuning,
        data: args.data.clone(),
        ..Config::new(id, addresses.collect(), secrets)
    };
    if args.rejoin {
        return prepare_rejoin(&config);
    }
    let address = args.listen.map(|address| address.to_string());
    let address = address.unwrap_or_else(|| member.address.clone());
    let listener = listen(&address)?;
    let resp_address = args.resp.or(member.resp);
    let resp_listener = resp_address.map(listen).transpose()?;
    let store = key_value::open(&mut config, args.redis.as_deref())?;
    let interrupted = interruption()?;
    let mut replica = Replica::start(config, listener, store)?;
    log::info!("replica-{id} runs {} at {address}", cluster.protocol);
    if let Some(address) = resp_address {
        log::info!("Redis clients connect to {address}");
    }
    let redis_port = resp::serve_if(resp_listener, replica.handle());
    tokio::select! {
        error = replica.failure() => Err(error.into()),
        served = redis_port => Ok(served?),
        () = interrupted => Ok(()),
    }
}

fn prepare_rejoin(config: &Config) -> Result<(), Failure> {
    let aside = Replica::prepare_rejoin(config).map_err(|error| match error {
        Error::Config(problem) => Failure::BadInput(problem),
        error => error.into(),
    })?;
    if let Some(aside) = aside {
        let aside = aside.display();
        say(format!(
            "The old files are in {aside}. Delete that once the replica has rejoined."
        ));
    }
    let id = config.id;
    say(format!(
        "Now start replica {id} without `--rejoin`. It takes part once the others have repaired it."
    ));
    Ok(())
}
