//! The racs binary that the hosts run.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use sha2::{Digest, Sha256};

use super::Connection;
use crate::agent::own_program;

/// Shell functions: `intact FILE HASH` tells whether a file has that SHA-256.
const INTACT: &str = r#"sum() { sha256sum || shasum -a 256; }; intact() { test -f "$1" && test "$(sum <"$1" 2>/dev/null | cut -c1-64)" = "$2"; }"#;

pub struct Binary {
    path: PathBuf,
    content: Vec<u8>,
    hash: String,
}

impl Binary {
    /// The file that `ssh.binary` names, or else the running program.
    pub fn load(named: Option<&Path>) -> anyhow::Result<Self> {
        let path = named.map_or_else(own_program, |path| Ok(path.into()))?;
        let unreadable = || format!("cannot read the binary {}", path.display());
        ensure!(path.is_file(), "{}: there is no such file", unreadable());
        let content = std::fs::read(&path).with_context(unreadable)?;
        let digest = Sha256::digest(&content);
        let hash = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        Ok(Self {
            path,
            content,
            hash,
        })
    }

    /// Fails if it was built for another system than the one for which `uname -sm` prints `host`.
    pub fn check(&self, host: &str) -> anyhow::Result<()> {
        match built_for(&self.content) {
            Some(system) if system != host => anyhow::bail!(
                "it is {host}, but {} is for {system}; {}",
                self.path.display(),
                how_to_build(host)
            ),
            _ => Ok(()),
        }
    }

    /// Its name on a host. Builds differ in it, so an upload never disturbs a running experiment.
    pub(super) fn name(&self) -> String {
        format!("racs-{}", &self.hash[..16])
    }

    /// Puts it into `folder`, unless it is there.
    pub(super) async fn install(&self, host: &Connection, folder: &str) -> anyhow::Result<()> {
        let arguments = [folder, &self.name(), &self.hash];
        let check = format!(r#"{INTACT}; intact "$1/$2" "$3" && test -x "$1/$2""#);
        if host.script(&check, &arguments).await.is_ok() {
            return Ok(());
        }
        // A broken connection looks like the end of the file, so only the hash may allow the rename.
        let upload = format!(
            r#"{INTACT}; mkdir -p "$1" && cd "$1" || exit 1; part="$2.$$"; trap 'rm -f "$part"' EXIT; cat >"$part" || exit 1; intact "$part" "$3" || {{ echo 'it arrived damaged, or there is no sha256sum' >&2; exit 1; }}; chmod 755 "$part" && mv -f "$part" "$2""#
        );
        let uploaded = host.feed(&upload, &arguments, &self.content).await;
        uploaded.with_context(|| format!("cannot upload racs to {folder} (`ssh.folder`)"))?;
        Ok(())
    }
}

/// As `uname -sm` prints it, for the formats that we know.
fn built_for(content: &[u8]) -> Option<&'static str> {
    let header = content.first_chunk::<20>()?;
    match (&header[..4], &header[4..8], &header[18..]) {
        (b"\x7fELF", _, [62, 0]) => Some("Linux x86_64"),
        (b"\x7fELF", _, [183, 0]) => Some("Linux aarch64"),
        (b"\xcf\xfa\xed\xfe", [7, 0, 0, 1], _) => Some("Darwin x86_64"),
        (b"\xcf\xfa\xed\xfe", [12, 0, 0, 1], _) => Some("Darwin arm64"),
        _ => None,
    }
}

pub(super) fn how_to_build(host: &str) -> String {
    match host.strip_prefix("Linux ") {
        Some(machine @ ("x86_64" | "aarch64")) => {
            let target = format!("{machine}-unknown-linux-musl");
            format!(
                "build a static one with `pip install cargo-zigbuild && rustup target add {target} \
                 && cargo zigbuild --release --target {target}`, and set `binary:` in the \
                 testbed's block to target/{target}/release/racs"
            )
        }
        _ => "build one on such a host with `cargo build --release`, and set `binary:` in the \
              testbed's block to a copy of it"
            .into(),
    }
}
