//! Replaces each path of a table with the table's figures.

use std::path::{Path, PathBuf};

use racs_config::error::{Invalid, Origin};
use racs_config::text::{self, TextError};
use racs_config::tree::{Entry, Node, Value, is_within};

use super::{FILE_KEY, PATH, csv};
use crate::experiment::Experiment;
use crate::limits::{MAX_TABLE_FILES, MAX_VALUES};

pub struct Files<'a> {
    /// The folder of the experiment file.
    folder: &'a Path,
    read: usize,
}

impl<'a> Files<'a> {
    pub fn beside(experiment: &'a str) -> Self {
        let folder = Path::new(experiment).parent().unwrap_or(Path::new(""));
        Self { folder, read: 0 }
    }

    /// Reads the tables that the experiment names, in its sweep and its cases too.
    pub fn inline(&mut self, tree: &mut Node) -> Result<(), Invalid> {
        for block in ["network", "sweep", "cases"] {
            if let Some(node) = tree.entry_mut(block) {
                self.visit(node, block, false)?;
            }
        }
        Ok(())
    }

    /// The results folder holds the figures, and must stay within the limits of an experiment.
    pub fn check_size(&self, experiment: &Experiment) -> Result<(), Invalid> {
        if self.read == 0 || Node::parse(&experiment.to_yaml(), None).is_ok() {
            return Ok(());
        }
        let message = format!(
            "with the figures of its tables, the experiment has over {MAX_VALUES} keys and values"
        );
        Err(Invalid::new(PATH, message).help("keep only the places that you use"))
    }

    fn visit(&mut self, node: &mut Node, path: &str, in_list: bool) -> Result<(), Invalid> {
        let ends_with = |end: &str| {
            let steps = path.split('.').count();
            let start = steps.saturating_sub(end.split('.').count());
            (path.splitn(start + 1, '.').last()).is_some_and(|last| is_within(last, end))
        };
        let is_swept = ends_with(&format!("sweep.{PATH}"));
        match &mut node.value {
            Value::Text(file) if ends_with(PATH) && (is_swept || !in_list) => {
                let table = self.read(file, &node.origin);
                let table = table.map_err(|invalid| invalid.at(&node.origin))?;
                // In a sweep, a path may stand for a list of one, and a map may not.
                node.value = match is_swept && !in_list {
                    true => Value::List(vec![table]),
                    false => table.value,
                };
                Ok(())
            }
            Value::List(items) => (items.iter_mut()).try_for_each(|i| self.visit(i, path, true)),
            Value::Map(entries) => entries.iter_mut().try_for_each(|entry| {
                self.visit(&mut entry.node, &format!("{path}.{}", entry.key), false)
            }),
            Value::Text(_) | Value::Null => Ok(()),
        }
    }

    fn read(&mut self, file: &str, origin: &Origin) -> Result<Node, Invalid> {
        self.read += 1;
        if self.read > MAX_TABLE_FILES {
            let message = format!("an experiment may name {MAX_TABLE_FILES} tables at most");
            return Err(Invalid::new("", message).help("split it"));
        }
        let path = match origin {
            // A shell completes names from the current folder.
            Origin::Flag(_) if Path::new(file).exists() => PathBuf::from(file),
            _ => self.folder.join(file),
        };
        let text = text::read(&path).map_err(|error| {
            let help = match error {
                TextError::Io(_) => "give one CSV file, by its path from the experiment's folder",
                _ => "save the table as CSV, with only the places that you use",
            };
            Invalid::new("", format!("cannot read {}: {error}", path.display())).help(help)
        })?;
        let table = csv::read(&text).map_err(|invalid| Invalid {
            message: format!("{}: {}", path.display(), invalid.message),
            ..invalid
        })?;
        let mut node = table.to_node(origin);
        if let Value::Map(rows) = &mut node.value {
            rows.push(Entry {
                key: FILE_KEY.into(),
                key_origin: origin.clone(),
                node: Node {
                    value: Value::Text(file.into()),
                    origin: origin.clone(),
                },
            });
        }
        Ok(node)
    }
}
