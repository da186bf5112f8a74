//! Several results folders as one, with a `source` column.

use std::collections::BTreeSet;
use std::path::{Component, Path};

use racs_results::{Error, Folder, Manifest};

use crate::gaps::Gaps;
use crate::results::{Results, group_by};

pub(crate) const SOURCE: &str = "source";

/// Names each folder by as much of the end of its path as tells it from the others.
pub(crate) fn sources(folders: &[Folder]) -> Vec<String> {
    let parts = |folder: &Folder| {
        let path = folder.path().canonicalize().unwrap_or(folder.path().into());
        let names = Path::components(&path).filter(|part| matches!(part, Component::Normal(_)));
        Vec::from_iter(names.map(|name| name.as_os_str().to_string_lossy().into_owned()))
    };
    let paths = Vec::from_iter(folders.iter().map(parts));
    let ends = |length: usize| {
        Vec::from_iter(
            (paths.iter()).map(|path| path[path.len().saturating_sub(length)..].join("/")),
        )
    };
    let longest = paths.iter().map(Vec::len).max().unwrap_or(1);
    let is_distinct = |names: &Vec<String>| BTreeSet::from_iter(names).len() == names.len();
    (1..longest)
        .map(ends)
        .find(is_distinct)
        .unwrap_or_else(|| ends(longest))
}

/// The figures are those of the first folder that has any.
pub(crate) fn read(folders: &[Folder]) -> Result<Results, Error> {
    let sources = sources(folders);
    let each: Vec<_> = folders
        .iter()
        .map(Results::read)
        .collect::<Result<_, _>>()?;
    let distinct = |text: fn(&Results) -> &String| {
        let texts = group_by(each.iter().map(text), |text| text.as_str());
        Vec::from_iter(texts.into_iter().map(|(text, _)| text)).join(", ")
    };
    let mut manifest = Manifest::new(
        distinct(|one| &one.manifest.name),
        distinct(|one| &one.manifest.testbed),
        distinct(|one| &one.manifest.started),
    );
    manifest.racs_version = distinct(|one| &one.manifest.racs_version);
    if let Some(first) = each.iter().find(|one| !one.manifest.figures.is_empty()) {
        manifest.figures.clone_from(&first.manifest.figures);
        manifest.looks.clone_from(&first.manifest.looks);
    }
    let mut all = Results {
        manifest,
        experiment: String::new(),
        transports: distinct(|one| &one.transports),
        runs: Vec::new(),
        gaps: Gaps::default(),
        expectations: Vec::new(),
    };
    for (number, (source, one)) in (1..).zip(sources.into_iter().zip(each)) {
        let renamed = |run: &str| format!("s{number}-{run}");
        all.experiment += &format!("--- # {}\n{}\n", source.replace('\n', " "), one.experiment);
        all.gaps
            .lost
            .extend(one.gaps.lost.iter().map(|run| renamed(run)));
        (all.gaps.pending).extend(one.gaps.pending.iter().map(|run| renamed(run)));
        (all.gaps.damage).extend(
            one.gaps
                .damage
                .iter()
                .map(|what| format!("{source}: {what}")),
        );
        for mut expectation in one.expectations {
            expectation.run = renamed(&expectation.run);
            all.expectations.push(expectation);
        }
        for mut run in one.runs {
            run.row.run = renamed(&run.row.run);
            run.row.swept.insert(0, (SOURCE.into(), source.clone()));
            all.runs.push(run);
        }
    }
    Ok(all)
}
