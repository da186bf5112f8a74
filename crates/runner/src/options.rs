//! How to carry out an experiment.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use racs_agent::{find_program, own_program};

/// How to carry out an experiment. Start from the default, and set what you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Go on with the folder of an interrupted experiment, and keep its finished runs.
    pub resume: bool,
    /// Like `resume`, but the experiment may have gained runs since.
    pub extend: bool,
    /// On `sim`: the stretch of each window whose messages are written to `trace.json`.
    pub trace: Option<Range<Duration>>,
    /// Spend money on EC2 without asking.
    pub yes: bool,
    /// Leave the EC2 instances running, for the next experiment.
    pub keep: bool,
    /// How many runs the simulator makes at once. The default is one for each core.
    pub jobs: Option<NonZeroUsize>,
    /// Say nothing of runs that went well: a terminal shows the bar, and anything else gets a line
    /// for each experiment.
    pub brief: bool,
    pub program: Program,
}

/// The `racs` command that runs the nodes, unless the experiment names a `binary`. The simulator
/// needs none.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Program {
    /// The first `racs` on the PATH.
    #[default]
    OnPath,
    At(PathBuf),
    /// This very program, which must then be a `racs` command itself.
    Running,
}

impl Program {
    pub(crate) fn path(&self) -> anyhow::Result<PathBuf> {
        match self {
            Self::OnPath => find_program("racs", None)
                .context("only `sim` works without `racs`; install it, or set `Options::program`"),
            Self::At(path) => Ok(std::path::absolute(path)?),
            Self::Running => own_program().context("cannot find the racs binary"),
        }
    }
}
