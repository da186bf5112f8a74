//! Gives a results folder a larger experiment, of which its runs are a part.

use std::collections::HashMap;

use racs_plan::{Plan, Run};
use racs_results::{Folder, Manifest, Row};

use crate::resume;

/// These only say which runs there are, or how their results are shown and judged.
pub const MAY_GROW: [&str; 9] = [
    "name",
    "protocols",
    "replicas",
    "repeats",
    "workload.rate",
    "workload.concurrency",
    "sweep",
    "figures",
    "expect",
];

/// Renames the folder's runs as `plan` names them. An error says why that cannot be done.
pub fn extend(
    plan: &Plan,
    before: &Plan,
    now: &Manifest,
    folder: &mut Folder,
) -> anyhow::Result<()> {
    let changes = before.experiment.changes(&plan.experiment);
    if changes.is_empty() {
        return Ok(());
    }
    let survey = folder.survey();
    if let Some(run) = survey.incomplete().into_iter().min() {
        anyhow::bail!(
            "its run {run} has lost files\n  help: mend it first, with `racs run {0}/experiment.yaml \
             --out {0} --resume`",
            folder.path().display()
        );
    }
    let (old, new) = (before.experiment.to_json(), plan.experiment.to_json());
    // A case or a system that only one of the two has cannot change a run that both have.
    let is_in_both = |path: &str| {
        let mut named = ["cases", "systems"].into_iter().flat_map(|block| {
            let names = old[block]
                .as_object()
                .into_iter()
                .flat_map(|map| map.keys());
            let shared = names.filter(|name| !new[block][name].is_null());
            Vec::from_iter(shared.map(|name| format!("{block}.{name}")))
        });
        named.any(|inside| path == inside || path.starts_with(&(inside + ".")))
    };
    let is_harmless = |path: &str| match path.split('.').next() {
        Some("cases" | "systems") if !is_in_both(path) => true,
        Some("cases") => {
            (path.splitn(3, '.').nth(2)).is_some_and(|key| resume::is_among(key, &MAY_GROW))
        }
        _ => resume::is_among(path, &MAY_GROW) || resume::may_change(path),
    };
    if let Some((_, difference)) = changes.iter().find(|(path, _)| !is_harmless(path)) {
        anyhow::bail!("that would change the runs that it has: {difference}");
    }

    let planned = HashMap::<_, _>::from_iter(plan.runs.iter().map(|run| (identity(run), run)));
    let made = HashMap::<_, _>::from_iter(before.runs.iter().map(|run| (&run.name[..], run)));
    let renamed = |row: &Row| {
        let job = (row.run.rsplit_once("-p")).filter(|_| !made.contains_key(&row.run[..]));
        let was = made.get(job.map_or(&row.run[..], |(search, _)| search));
        let Some((was, is)) = was.and_then(|&was| Some((was, *planned.get(&identity(was))?)))
        else {
            anyhow::bail!(
                "its run {} is not one that this experiment makes\n  help: keep all of the folder's \
                 protocols, rates, repeats and swept values, and list the new ones beside them",
                row.run
            );
        };
        anyhow::ensure!(
            was.saturate == is.saturate
                && before.experiment.network(was) == plan.experiment.network(is),
            "its run {} would now have another transport, or another search",
            row.run
        );
        Ok((row.clone(), row.run.replacen(&was.name, &is.name, 1)))
    };
    let rows: Vec<_> = survey.rows.iter().map(renamed).collect::<Result<_, _>>()?;

    let mut manifest = folder.manifest.clone();
    (manifest.name, manifest.figures, manifest.looks) =
        (now.name.clone(), now.figures.clone(), now.looks.clone());
    let notable = changes
        .into_iter()
        .filter(|(path, _)| resume::may_change(path));
    let text = resume::with_comments(plan, &folder.experiment()?, notable, rows.len());
    Ok(folder.extend(manifest, text, &rows)?)
}

/// What sets a run apart from the others of its experiment.
fn identity(run: &Run) -> (&str, usize, u64, u32, Vec<(String, String)>) {
    let mut swept = run.swept.clone();
    swept.sort();
    (
        &run.protocol,
        run.replicas,
        run.rate.to_bits(),
        run.repeat,
        swept,
    )
}
