//! `racs schema`.

use racs_plan::Experiment;

use crate::exit::Exit;
use crate::output;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<Exit> {
    output::print(format!("{:#}", Experiment::schema()))?;
    Ok(Exit::Done)
}
