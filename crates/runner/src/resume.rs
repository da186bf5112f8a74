//! Going on with a results folder: what must be as it was, and what may change.

use std::path::Path;

use racs_plan::{Overrides, Plan};
use racs_process::say;
use racs_results::{Folder, Manifest};

use crate::exit::BadInput;
use crate::text::{plain, runs};

/// These say how hosts are had and reached, and not what is measured. Errors offer them as remedies.
const FREE_SETTINGS: [&str; 15] = [
    "ec2.binary",
    "ec2.disk_gib",
    "ec2.keep_for",
    "ec2.max_cost",
    "ec2.prices",
    "ec2.spot",
    "ec2.ssh_from",
    "ec2.subnets",
    "ec2.user",
    "ssh.binary",
    "ssh.config",
    "ssh.folder",
    "ssh.key",
    "ssh.known_hosts",
    "ssh.port",
];

/// The plan to resume with, if the folder is from before `network.transport`. The folder's
/// `experiment.yaml` never gains that key, so every later `--resume` decides the same.
pub fn continued(plan: &Plan, path: &Path) -> Option<Plan> {
    let continued = plan.continuing(&Folder::open(path).ok()?.experiment().ok()?)?;
    say(format!(
        "note: {} was begun before racs had `network.transport`, so it keeps the links that it \
         had: `ideal` in place of `model`",
        path.display()
    ));
    Some(continued)
}

/// `now` is the manifest that a new folder would get.
pub fn reopen(plan: &Plan, now: &Manifest, path: &Path) -> Result<Folder, BadInput> {
    let refuse = |why: String| {
        BadInput(format!(
            "cannot resume {}: {why}\n  help: to start afresh, name another folder with --out",
            path.display()
        ))
    };
    let folder = Folder::open(path).map_err(|error| refuse(error.to_string()))?;
    let then = &folder.manifest;
    if then.racs_version != now.racs_version {
        return Err(refuse(format!("racs {} began it", then.racs_version)));
    }
    let changes = changes(plan, path).map_err(|error| refuse(error.to_string()))?;
    if let Some(difference) = changes.iter().find(|change| !may_change(change)) {
        return Err(refuse(format!("the experiment has changed: {difference}")));
    }
    if let (Some(then), Some(now)) = (&then.commit, &now.commit)
        && then != now
    {
        say(format!(
            "warning: commit {then} of racs began these results, and {now} goes on with them"
        ));
    }
    Ok(folder)
}

fn changes(plan: &Plan, folder: &Path) -> Result<Vec<String>, racs_plan::Error> {
    let before = Plan::load(&folder.join("experiment.yaml"), &Overrides::default())?;
    Ok(before.experiment.differences(&plan.experiment))
}

/// A change begins with its setting's path in backticks.
fn may_change(change: &str) -> bool {
    let rest = |setting| change.strip_prefix('`')?.strip_prefix(setting);
    (FREE_SETTINGS.into_iter().filter_map(rest)).any(|rest| rest.starts_with(['`', '.']))
}

/// Gives `experiment.yaml` the settings of the runs to come, below a comment for each change.
pub fn record_changes(plan: &Plan, folder: &Folder, runs_made: usize) -> anyhow::Result<()> {
    let changes = changes(plan, folder.path())?;
    if changes.is_empty() {
        return Ok(());
    }
    let stored = folder.experiment()?;
    let comments = stored.lines().take_while(|line| line.starts_with('#'));
    let mut text = String::from_iter(comments.map(|line| format!("{line}\n")));
    for change in changes {
        let change = plain(&change).replace('\n', " ");
        say(format!("note: {change}"));
        text += &format!("# Resumed after {}: {change}\n", runs(runs_made));
    }
    Ok(folder.save_experiment(&(text + &plan.experiment.to_yaml()))?)
}
