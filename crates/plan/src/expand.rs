//! From the tree to its variants: one for each case and each combination of swept values.

use racs_config::error::Invalid;
use racs_config::tree::{Entry, Node, Value, is_within, same_name, steps};
use racs_config::units::Period;
use racs_results::Row;
use serde::Deserialize;
use serde_json::Value as Json;

use crate::choices::Testbed;
use crate::experiment::{Experiment, label};
use crate::limits::{MAX_NAME, MAX_RUNS};
use crate::look::Figures;
use crate::overrides::{assign, is_shared};
use crate::run::FULL_WARMUP;

/// Settings that take a list themselves, and have their own columns in the results.
const LISTS: [&str; 3] = ["protocols", "replicas", "workload.rate"];

/// The settings of one case, with one value for each swept path.
pub(crate) struct Variant {
    pub tree: Node,
    pub settings: Experiment,
    pub swept: Vec<(String, String)>,
}

/// One case, with its sweep still to be multiplied out.
pub(crate) struct Case {
    name: Option<String>,
    tree: Node,
    axes: Vec<Entry>,
}

/// The experiment's cases; one with no name if it has none. Refuses too many runs up front.
pub(crate) fn cases(tree: &Node) -> Result<Vec<Case>, Invalid> {
    let mut base = tree.clone();
    base.remove(|key| is_shared(key) && !same_name(key, "testbed"));
    let named = tree.child("cases").map_or(&[][..], Node::entries);
    let mut cases = Vec::new();
    let mut runs = 0usize;
    for entry in named
        .iter()
        .map(Some)
        .chain(named.is_empty().then_some(None))
    {
        let case = Case::new(base.clone(), entry)?;
        runs = runs.saturating_add(case.runs());
        if runs > MAX_RUNS {
            let path = ["sweep", "cases", "repeats"]
                .into_iter()
                .find(|key| tree.child(key).is_some());
            let message = format!("the experiment has more than the limit of {MAX_RUNS} runs");
            let help = "the lists, `sweep`, `cases` and `repeats` all multiply: shorten one";
            return Err(Invalid::new(path.unwrap_or("workload.rate"), message).help(help));
        }
        cases.push(case);
    }
    Ok(cases)
}

impl Case {
    fn new(mut tree: Node, entry: Option<&Entry>) -> Result<Self, Invalid> {
        if let Some(Entry {
            key,
            key_origin,
            node,
        }) = entry
        {
            let length = key.chars().count();
            Invalid::unless_within("the length of a case's name", length, 1..=MAX_NAME)
                .map_err(|invalid| invalid.at(key_origin))?;
            if !matches!(node.value, Value::Map(_) | Value::Null) {
                let help = "write it like `small: {replicas: 3, tuning.pipeline: 1}`";
                let message = "a case is a map of the settings that it replaces";
                return Err(Invalid::new("", message).help(help).at(&node.origin));
            }
            for setting in node.entries() {
                refuse_shared(setting, "a case")?;
                assign(&mut tree, &setting.key, &setting.key_origin, &setting.node)?;
            }
        }
        let sweep = tree.child("sweep").map_or(&[][..], Node::entries).to_vec();
        tree.remove(|key| same_name(key, "sweep"));
        let mut axes: Vec<Entry> = Vec::new();
        for axis in sweep {
            check_axis(&axis, &axes)?;
            if LISTS.iter().any(|list| same_name(list, &axis.key)) {
                assign(&mut tree, &axis.key, &axis.key_origin, &axis.node)?;
            } else {
                axes.push(axis);
            }
        }
        // A closed loop's sizes are swept, so that each run has its own in a column.
        let sizes = steps(Row::CONCURRENCY)
            .into_iter()
            .try_fold(&tree, Node::child);
        if let Some(sizes) = sizes.filter(|sizes| sizes.items().len() > 1)
            && !axes
                .iter()
                .any(|axis| is_within(Row::CONCURRENCY, &axis.key))
        {
            axes.push(Entry {
                key: Row::CONCURRENCY.into(),
                key_origin: sizes.origin.clone(),
                node: sizes.clone(),
            });
        }
        Ok(Self {
            name: entry.map(|entry| entry.key.clone()),
            tree,
            axes,
        })
    }

    fn variants(&self) -> usize {
        let sizes = self.axes.iter().map(|axis| axis.node.items().len());
        sizes.fold(1, usize::saturating_mul)
    }

    /// How many runs it has, unless a swept map changes a list.
    fn runs(&self) -> usize {
        let at = |path| steps(path).into_iter().try_fold(&self.tree, Node::child);
        let lists = LISTS.map(|path| at(path).map_or(1, |list| list.items().len().max(1)));
        let repeats = at("repeats").and_then(|node| usize::deserialize(node).ok());
        let factors = lists
            .into_iter()
            .chain(repeats.filter(|&repeats| repeats > 0));
        factors.fold(self.variants(), usize::saturating_mul)
    }

    /// Every combination of swept values, the last path changing fastest.
    pub fn expand(&self) -> impl Iterator<Item = Result<Variant, Invalid>> {
        (0..self.variants()).map(|number| {
            let mut stride = self.variants();
            let choices = self.axes.iter().map(|axis| {
                let values = axis.node.items();
                stride /= values.len();
                (axis, &values[number / stride % values.len()])
            });
            self.variant(&choices.collect::<Vec<_>>())
        })
    }

    fn variant(&self, choices: &[(&Entry, &Node)]) -> Result<Variant, Invalid> {
        let mut tree = self.tree.clone();
        for (axis, value) in choices {
            assign(&mut tree, &axis.key, &axis.key_origin, value)?;
        }
        let settings = read(&mut tree)?;
        let resolved = settings.to_json();
        let mut swept = Vec::from_iter(self.name.clone().map(|name| ("case".to_owned(), name)));
        for (axis, value) in choices {
            let (path, value) = canonical(&resolved, &axis.key, value);
            swept.push((path, label(&value)));
        }
        if let [size] = settings.workload.concurrency[..] {
            swept.retain(|(path, _)| path != Row::CONCURRENCY);
            swept.push((Row::CONCURRENCY.into(), size.0.to_string()));
        }
        Ok(Variant {
            tree,
            settings,
            swept,
        })
    }
}

fn refuse_shared(setting: &Entry, place: &str) -> Result<(), Invalid> {
    if !is_shared(&setting.key) {
        return Ok(());
    }
    let message = format!(
        "`{}` holds for the whole experiment, so {place} cannot change it",
        setting.key
    );
    Err(Invalid::new("", message)
        .help("set it at the top of the file")
        .at(&setting.key_origin))
}

fn check_axis(axis: &Entry, earlier: &[Entry]) -> Result<(), Invalid> {
    refuse_shared(axis, "a sweep")?;
    let path = &axis.key;
    let (message, help) = if is_within(path, "repeats") || is_within(path, "sweep") {
        (
            format!("`{path}` cannot be swept"),
            "set it at the top of the file, or in a case".into(),
        )
    } else if earlier.iter().any(|other| same_name(&other.key, path)) {
        (
            format!("duplicate key `{path}`"),
            "put all its values in one list".into(),
        )
    } else if let [inner, ..] = axis.node.entries() {
        (
            "a sweep names each setting by its whole path".into(),
            format!("write `{path}.{}: [...]`", inner.key),
        )
    } else if axis.node.items().is_empty() {
        (
            format!("`{path}` has no values to try"),
            "list some, or remove it".into(),
        )
    } else {
        return Ok(());
    };
    Err(Invalid::new("", message).help(help).at(&axis.key_origin))
}

/// Reads the typed settings, after dropping the blocks of other testbeds.
pub(crate) fn read(tree: &mut Node) -> Result<Experiment, Invalid> {
    let chosen = tree
        .child("testbed")
        .map(Option::deserialize)
        .transpose()?
        .flatten();
    let testbed = chosen.unwrap_or(Testbed::Local);
    tree.remove(|key| testbed.ignores(key));
    let mut experiment = Experiment::deserialize(&*tree)?;
    experiment.figures = Figures::new(&experiment.figure_settings).figures;
    let warmup = tree.child("warmup");
    if testbed == Testbed::Ec2 && warmup.is_none_or(|node| matches!(node.value, Value::Null)) {
        experiment.warmup = Period(FULL_WARMUP);
    }
    let resolved = (experiment.resolve_protocols()).and_then(|()| experiment.resolve_places(tree));
    resolved.map_err(|invalid| tree.place(invalid))?;
    Ok(experiment)
}

/// The sweep of `tree` with its paths and values in their canonical spelling.
pub(crate) fn canonical_sweep(tree: &Node) -> serde_json::Map<String, Json> {
    let mut base = tree.clone();
    base.remove(|key| same_name(key, "sweep") || (is_shared(key) && !same_name(key, "testbed")));
    let axes = tree.child("sweep").map_or(&[][..], Node::entries).iter();
    let axes = axes.map(|axis| {
        let mut path = axis.key.clone();
        let values = axis.node.items().iter().map(|value| {
            let mut tree = base.clone();
            // A path that exists only inside the cases has no meaning here, and stays as written.
            let assigned = assign(&mut tree, &axis.key, &axis.key_origin, value);
            let settings = assigned.and_then(|()| read(&mut tree));
            let resolved = settings.map_or(Json::Null, |settings| settings.to_json());
            let json;
            (path, json) = canonical(&resolved, &axis.key, value);
            json
        });
        let values = values.collect();
        (path, values)
    });
    axes.collect()
}

/// `path` and its `value` as `resolved` spells them. Maps stay as written: defaults would bury them.
fn canonical(resolved: &Json, path: &str, value: &Node) -> (String, Json) {
    let mut spelt = Vec::new();
    let mut found = Some(resolved);
    for step in steps(path) {
        let entry = found
            .and_then(Json::as_object)
            .and_then(|map| map.iter().find(|(key, _)| same_name(key, step)));
        let item = || found?.get(step.parse::<usize>().ok()?);
        found = entry.map(|(_, inner)| inner).or_else(item);
        spelt.push(entry.map_or_else(
            || step.to_ascii_lowercase().replace('-', "_"),
            |(key, _)| key.clone(),
        ));
    }
    let is_text = |node: &Node| matches!(node.value, Value::Text(_));
    let json = match found {
        Some(Json::Array(items)) if is_text(value) && items.len() == 1 => items[0].clone(),
        Some(json) if !value.items().is_empty() && value.items().iter().all(is_text) => {
            json.clone()
        }
        _ => value.to_json(),
    };
    (spelt.join("."), json)
}
