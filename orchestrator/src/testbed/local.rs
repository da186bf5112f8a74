//! The `local` testbed: every node is a process on this machine.

use std::process::Stdio;

use anyhow::Context;
use racs_plan::{Plan, Store};
use tokio::process::Command;
use tokio::sync::mpsc;

use super::agent::{Agent, News, Pipes};
use super::cluster::{Cluster, Hosts};
use crate::agent::own_program;
use crate::agent::protocol::Request;
use crate::exit::BadInput;

pub const NAME: &str = "localhost";

pub async fn open(plan: &Plan) -> anyhow::Result<Cluster> {
    if plan.runs.iter().any(|run| run.store == Store::Redis) {
        let agent = start_agent(mpsc::channel(1).0).await?;
        let checked = agent.call(Request::CheckRedis).await;
        agent.end().await?;
        checked.map_err(|error| BadInput(error.to_string()))?;
    }
    Ok(Cluster::new(Hosts::Local))
}

pub async fn start_agent(news: mpsc::Sender<News>) -> anyhow::Result<Agent> {
    let program = own_program().context("cannot find the racs binary")?;
    let mut child = Command::new(&program)
        .arg("agent")
        // What is aimed at our process group, such as Ctrl-C, must leave it to clean up.
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot start {}", program.display()))?;
    let pipes = Pipes {
        input: Box::new(child.stdin.take().context("no input pipe")?),
        output: Box::new(child.stdout.take().context("no output pipe")?),
        errors: Box::new(child.stderr.take().context("no error pipe")?),
        owner: Box::new(child),
    };
    Agent::greet(NAME, pipes, news).await
}
