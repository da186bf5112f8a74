//! `racs cloud`.

#[cfg(feature = "ec2")]
mod clusters;

use racs_network::Region;

use crate::exit::Exit;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Look only in this region. May be repeated [default: all that the account has enabled]
    #[arg(long, global = true)]
    region: Vec<Region>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show every cluster that racs has in the account
    List,
    /// Remove clusters, and all that was made for them
    Destroy(Choice),
}

#[derive(clap::Args)]
struct Choice {
    /// As `racs cloud list` shows them [default: those launched under your login name]
    #[arg(value_name = "CLUSTER")]
    clusters: Vec<String>,
    /// Remove other users' clusters too
    #[arg(long, conflicts_with = "clusters")]
    all: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

#[cfg(feature = "ec2")]
pub fn run(args: Args) -> anyhow::Result<Exit> {
    tokio::runtime::Runtime::new()?.block_on(clusters::run(args))
}

#[cfg(not(feature = "ec2"))]
pub fn run(_args: Args) -> anyhow::Result<Exit> {
    Err(crate::testbed::no_ec2())
}
