//! Lists and removes clusters, by their tags alone.

use std::collections::BTreeMap;
use std::fmt::Write;

use futures_util::future::join_all;
use racs_ec2::{Account, Found, Kind, Labels, forget_keys, say};
use racs_process::print;
use racs_runner::question;

use super::args::{Action, Args, Choice};
use crate::exit::{BadInput, Exit};

pub async fn run(args: Args) -> anyhow::Result<Exit> {
    let account = Account::open().await;
    let account = account.map_err(|error| BadInput(error.to_string()))?;
    let regions = match args.region.as_slice() {
        [] => account.regions().await?,
        named => named.iter().map(|region| region.code().into()).collect(),
    };
    let inventory = account.inventory(regions).await;
    let mut exit = Exit::Done;
    for problem in &inventory.problems {
        say(format_args!("error: {problem}"));
        exit = Exit::Failed;
    }
    let clusters: Vec<_> = inventory.clusters.values().collect();
    match args.action {
        Action::List if clusters.is_empty() => say("Found no cluster"),
        Action::List => print(describe(&clusters)),
        Action::Destroy(choice) => {
            let saw_all = args.region.is_empty() && inventory.problems.is_empty();
            exit = exit.worse(destroy(&account, clusters, &choice, saw_all).await?);
        }
    }
    Ok(exit)
}

async fn destroy(
    account: &Account,
    found: Vec<&Found>,
    choice: &Choice,
    saw_all: bool,
) -> anyhow::Result<Exit> {
    let (chosen, spared): (Vec<_>, Vec<_>) =
        (found.into_iter()).partition(|cluster| choice.takes(&cluster.labels));
    let is_found = |id: &&String| chosen.iter().any(|one| one.labels.cluster == **id);
    // A cluster may have ended itself, or failed before anything was made, and left only its keys.
    let is_gone = |id: &str| saw_all && forget_keys(id);
    if let Some(id) = choice
        .clusters
        .iter()
        .find(|id| !is_found(id) && !is_gone(id))
    {
        let message = format!("found no cluster {id:?}; `racs cloud list` shows those there are");
        return Err(BadInput(message).into());
    }
    if choice.clusters.is_empty() && !spared.is_empty() {
        say("Other users' clusters are left alone; name them, or add --all");
    }
    if chosen.is_empty() {
        say("Found nothing to remove");
        return Ok(Exit::Done);
    }
    print(describe(&chosen));
    if !choice.yes && question::ask("Remove all of this?").await == Some(false) {
        return Err(BadInput("nothing was removed".into()).into());
    }
    let mut exit = Exit::Done;
    let removals = join_all(chosen.iter().map(|cluster| account.destroy(cluster))).await;
    for (cluster, removal) in chosen.iter().zip(removals) {
        match removal {
            Ok(()) => say(format_args!("Removed {}", cluster.labels.cluster)),
            Err(error) => {
                say(format_args!("error: {error}"));
                exit = Exit::Failed;
            }
        }
    }
    Ok(exit)
}

impl Choice {
    fn takes(&self, labels: &Labels) -> bool {
        match self.clusters.as_slice() {
            [] => self.all || labels.owner == Labels::this_user(),
            named => named.contains(&labels.cluster),
        }
    }
}

fn describe(clusters: &[&Found]) -> String {
    let mut text = String::new();
    for Found { labels, regions } in clusters {
        let _ = writeln!(
            text,
            "{}  launched {} by {} for {}",
            labels.cluster, labels.created, labels.owner, labels.experiment
        );
        for (region, kinds) in regions {
            let _ = writeln!(text, "  {region:15} {}", counts(kinds));
        }
    }
    text
}

fn counts(kinds: &BTreeMap<Kind, usize>) -> String {
    let count = |(kind, count): (&Kind, &usize)| match count {
        1 => format!("1 {kind}"),
        _ => format!("{count} {kind}s"),
    };
    kinds.iter().map(count).collect::<Vec<_>>().join(", ")
}
