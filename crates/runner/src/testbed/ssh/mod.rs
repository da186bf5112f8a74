//! The `ssh` testbed: an agent on each of the user's hosts.

mod binary;
mod connection;
mod fleet;
mod preflight;
mod upload;

use std::path::Path;

use racs_plan::ssh::SshSettings;
use racs_plan::{Network, Plan, Run};

pub use self::binary::Binary;
#[cfg(feature = "ec2")]
pub use self::binary::{built_for, how_to_build};
pub use self::connection::Connection;
pub use self::fleet::Fleet;
use self::upload::Upload;
use super::layout::Links;
use super::paths::with_home;
use super::systems::Systems;
use crate::exit::BadInput;
use crate::options::Program;

/// Uploads the binary and the systems' files, and checks every host.
///
/// Every problem that is found goes into one [`BadInput`].
pub async fn open(
    plan: &Plan,
    networks: &[(&Run, Network)],
    settings: &SshSettings,
    program: &Program,
) -> anyhow::Result<(Fleet, Systems)> {
    let settings = &with_files_found(settings.clone())?;
    let binary = Binary::load(settings.binary.as_deref(), program);
    let binary = binary.map_err(|error| BadInput(format!("{error:#}")))?;
    let mut systems = Systems::find(&plan.experiment)?;
    let mut files = Vec::new();
    for source in systems.sources() {
        let file = Upload::load(source, "file").map_err(|error| BadInput(format!("{error:#}")))?;
        *source = Path::new(&from_home(&settings.folder)).join(file.name());
        files.push(file);
    }
    let mut faults = plan.runs.iter().flat_map(|run| &run.faults);
    let connect = |host| Connection::new(settings, host);
    let mut fleet = Fleet {
        connections: settings.distinct_hosts().into_iter().map(connect).collect(),
        settings: settings.clone(),
        folder: from_home(&settings.folder),
        program: binary.upload.name(),
        // Runs that are compared should all pass through the same qdiscs.
        links: match faults.any(|fault| fault.kind.is_link_fault()) {
            true => Links::Netem,
            false => Links::Untouched,
        },
        addresses: Vec::new(),
        round_trips: Vec::new(),
    };
    preflight::check(&mut fleet, plan, networks, &systems, &binary, &files).await?;
    Ok((fleet, systems))
}

/// Expands `~` in the paths of this machine. ssh would pass over a missing file, or fail mutely.
fn with_files_found(mut settings: SshSettings) -> Result<SshSettings, BadInput> {
    for (setting, path) in [
        ("config", &mut settings.config),
        ("key", &mut settings.key),
        ("known_hosts", &mut settings.known_hosts),
        ("binary", &mut settings.binary),
    ] {
        let Some(path) = path else { continue };
        *path = with_home(path);
        if let Err(error) = path.metadata() {
            return Err(BadInput(format!(
                "cannot read `ssh.{setting}`, {}: {error}; a relative path starts in the current folder",
                path.display()
            )));
        }
    }
    Ok(settings)
}

/// ssh starts in the home folder. The result cannot pass for an option.
fn from_home(folder: &str) -> String {
    let path = Path::new(folder);
    let path = path.strip_prefix("~").unwrap_or(path);
    Path::new(".").join(path).to_string_lossy().into_owned()
}
