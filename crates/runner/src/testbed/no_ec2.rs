//! Stands in for the `ec2` testbed in a build without the AWS SDK, and refuses to launch.

use std::path::Path;

use racs_plan::{Plan, Run};

use super::Setup;
use super::tcp::Measured;
use crate::{BadInput, Options, Quote};

/// What such a build says when it is asked for EC2.
pub fn no_ec2() -> anyhow::Error {
    let message = "this build of racs has no EC2 support; in a clone of its source, run \
                   `cargo install --locked --path orchestrator --features ec2`";
    BadInput(message.into()).into()
}

pub struct Order;

impl Order {
    pub async fn place(quote: Quote, _: &Options) -> anyhow::Result<Self> {
        quote.clusters.is_empty().then_some(Self).ok_or_else(no_ec2)
    }

    pub async fn launch_next(&mut self, _: &Plan, _: &Options) -> anyhow::Result<Ec2> {
        Err(no_ec2())
    }
}

pub enum Ec2 {}

impl Ec2 {
    pub fn hosts(&self) -> Vec<String> {
        match *self {}
    }

    pub async fn prepare(&self, _: &Run, _: &Setup, _: impl Sized) -> anyhow::Result<()> {
        match *self {}
    }

    pub async fn run(&self, _: &Run, _: Setup, _: &Path) -> anyhow::Result<Measured> {
        match *self {}
    }

    pub async fn close(self, _: &mut Order) -> anyhow::Result<()> {
        match self {}
    }
}
