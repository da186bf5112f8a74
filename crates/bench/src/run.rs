//! Has the `racs` binary run an experiment.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

pub fn run(
    racs: &Path,
    experiment: &Path,
    out: &Path,
    settings: &[String],
    flag: Option<&str>,
) -> anyhow::Result<()> {
    let mut command = Command::new(racs);
    command.arg("run").arg(experiment).arg("--out").arg(out);
    command.args(settings.iter().flat_map(|setting| ["--set", setting]));
    let status = (command.args(flag).stdout(Stdio::null()).status()).with_context(|| {
        let path = racs.display();
        format!("cannot run {path}: build it with `cargo build --release`, or give `--racs`")
    })?;
    let out = out.display();
    ensure!(status.success(), "the runs in {out} ended with {status}");
    Ok(())
}
