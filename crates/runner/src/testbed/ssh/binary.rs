//! The racs binary that the hosts run.

use std::path::Path;

use anyhow::ensure;

use super::upload::Upload;
use crate::options::Program;

pub struct Binary {
    pub upload: Upload,
}

impl Binary {
    /// The file that `ssh.binary` names, or else `program`.
    pub fn load(named: Option<&Path>, program: &Program) -> anyhow::Result<Self> {
        let path = named.map_or_else(|| program.path(), |path| Ok(path.into()))?;
        ensure!(
            path.is_file(),
            "cannot read the binary {}: there is no such file",
            path.display()
        );
        let upload = Upload::load(&path, "racs")?;
        Ok(Self { upload })
    }

    /// Fails if it was built for another system than the one for which `uname -sm` prints `host`.
    pub fn check(&self, host: &str) -> anyhow::Result<()> {
        match built_for(&self.upload.content) {
            Some(system) if system != host => anyhow::bail!(
                "it is {host}, but {} is for {system}; {}",
                self.upload.path.display(),
                how_to_build(host)
            ),
            _ => Ok(()),
        }
    }
}

/// As `uname -sm` prints it, for the formats that we know.
pub fn built_for(content: &[u8]) -> Option<&'static str> {
    let header = content.first_chunk::<20>()?;
    match (&header[..4], &header[4..8], &header[18..]) {
        (b"\x7fELF", _, [62, 0]) => Some("Linux x86_64"),
        (b"\x7fELF", _, [183, 0]) => Some("Linux aarch64"),
        (b"\xcf\xfa\xed\xfe", [7, 0, 0, 1], _) => Some("Darwin x86_64"),
        (b"\xcf\xfa\xed\xfe", [12, 0, 0, 1], _) => Some("Darwin arm64"),
        _ => None,
    }
}

pub fn how_to_build(host: &str) -> String {
    match host.strip_prefix("Linux ") {
        Some(machine @ ("x86_64" | "aarch64")) => format!(
            "build a static one with `scripts/build-static {machine}` in a clone of the same \
             source, and set `ssh.binary` or `ec2.binary` to target/static/racs-linux-{machine}"
        ),
        _ => "build one on such a host with `cargo build --release`, and set `ssh.binary` to a \
              copy of it"
            .into(),
    }
}
