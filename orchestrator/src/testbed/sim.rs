//! The `sim` testbed.

use racs_plan::Run;
use racs_results::Measurements;

pub fn run(_run: &Run) -> anyhow::Result<Measurements> {
    anyhow::bail!("the simulator is not built yet")
}
