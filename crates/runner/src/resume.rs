//! Going on with a results folder: what must be as it was, and what may change.

use std::path::Path;

use racs_plan::{Overrides, Plan};
use racs_process::say;
use racs_results::{Error, Folder, Manifest};

use crate::exit::BadInput;
use crate::extend::{MAY_GROW, extend};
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
    let stored = Folder::with_manifest(path, Manifest::new("", "", "")).experiment();
    let continued = plan.continuing(&stored.ok()?)?;
    say(format!(
        "note: {} was begun before racs had `network.transport`, so it keeps the links that it \
         had: `ideal` in place of `model`",
        path.display()
    ));
    Some(continued)
}

/// Whether runs were made in a folder, going by all but its manifest.
pub fn needs_only_a_manifest(path: &Path) -> bool {
    let has_runs = (path.join("runs").read_dir()).is_ok_and(|mut runs| runs.next().is_some());
    has_runs && path.join("summary.csv").exists() && path.join("experiment.yaml").exists()
}

/// `now` is the manifest that a new folder would get.
pub fn reopen(plan: &Plan, now: &Manifest, path: &Path, extends: bool) -> Result<Folder, BadInput> {
    let verb = if extends { "extend" } else { "resume" };
    let refuse = |why: String| {
        BadInput(format!(
            "cannot {verb} {}: {why}\n  help: to start afresh, name another folder with --out",
            path.display()
        ))
    };
    let mut folder = match Folder::open(path) {
        Err(Error::NotResults(_) | Error::Read { .. }) if needs_only_a_manifest(path) => {
            Folder::with_manifest(path, now.clone())
        }
        opened => opened.map_err(|error| refuse(error.to_string()))?,
    };
    folder.finish_extending()?;
    let then = folder.manifest.clone();
    if then.racs_version != now.racs_version {
        return Err(refuse(format!("racs {} began it", then.racs_version)));
    }
    let before = stored_plan(&folder).map_err(|error| {
        refuse(format!(
            "{error}\n  help: if you are sure of the experiment, replace that file with the output of \
             `racs check FILE --json`"
        ))
    })?;
    let mut changes = before.experiment.changes(&plan.experiment).into_iter();
    if extends {
        extend(plan, &before, now, &mut folder).map_err(|why| refuse(format!("{why:#}")))?;
    } else if let Some((path, difference)) = changes.find(|(path, _)| !may_change(path)) {
        let help = match is_among(&path, &MAY_GROW) {
            true => "\n  help: to add runs to the folder, use --extend",
            false => "",
        };
        return Err(refuse(format!(
            "the experiment has changed: {difference}{help}"
        )));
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

fn stored_plan(folder: &Folder) -> anyhow::Result<Plan> {
    let (file, text) = (folder.path().join("experiment.yaml"), folder.experiment()?);
    let plan = Plan::parse(&file.to_string_lossy(), &text, &Overrides::default())?;
    Ok(plan.continuing(&text).unwrap_or(plan))
}

pub fn may_change(path: &str) -> bool {
    is_among(path, &FREE_SETTINGS)
}

/// Whether a path is one of these settings, or lies inside one.
pub fn is_among(path: &str, settings: &[&str]) -> bool {
    let mut rests = settings.iter().filter_map(|one| path.strip_prefix(one));
    rests.any(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Gives `experiment.yaml` the settings of the runs to come.
pub fn record_changes(plan: &Plan, folder: &Folder, runs_made: usize) -> anyhow::Result<()> {
    let changes = stored_plan(folder)?.experiment.changes(&plan.experiment);
    if changes.is_empty() {
        return Ok(());
    }
    let text = with_comments(plan, &folder.experiment()?, changes, runs_made);
    Ok(folder.save_experiment(&text)?)
}

/// The plan's experiment, below the comments of the `stored` one and a comment for each change.
pub fn with_comments(
    plan: &Plan,
    stored: &str,
    changes: impl IntoIterator<Item = (String, String)>,
    runs_made: usize,
) -> String {
    let comments = stored.lines().take_while(|line| line.starts_with('#'));
    let mut text = String::from_iter(comments.map(|line| format!("{line}\n")));
    for (_, change) in changes {
        let change = plain(&change).replace('\n', " ");
        say(format!("note: {change}"));
        text += &format!("# Resumed after {}: {change}\n", runs(runs_made));
    }
    text + &plan.experiment.to_yaml()
}
