//! Every protocol, by name: the built-in ones, and those that a program [`register`]s.

use std::mem::discriminant;
use std::sync::{PoisonError, RwLock};

pub use crate::spec::{Order, Spec};
use crate::{Tuning, TuningKey};

const BUILT_IN: &[&[Spec]] = include!(concat!(env!("OUT_DIR"), "/families.rs"));

static REGISTERED: RwLock<Vec<&Spec>> = RwLock::new(Vec::new());

/// All protocols: the built-in ones first.
pub fn all() -> impl Iterator<Item = &'static Spec> {
    let registered = REGISTERED.read().unwrap_or_else(PoisonError::into_inner);
    built_in().chain(registered.clone())
}

fn built_in() -> impl Iterator<Item = &'static Spec> {
    BUILT_IN.iter().copied().flatten()
}

/// The protocol of this name, in any letter case.
pub fn find(name: &str) -> Option<&'static Spec> {
    all().find(|spec| spec.name.eq_ignore_ascii_case(name))
}

/// The protocol or variant with this [`Spec::qualified_name`], or else the complaint and a remedy.
pub fn resolve(qualified_name: &str) -> Result<&'static Spec, String> {
    let mut words = qualified_name.split(' ');
    let name = words.next().unwrap_or_default();
    let spec = find(name).ok_or_else(|| {
        let names = Vec::from_iter(all().map(|spec| spec.name)).join(", ");
        format!("`{name}` is no protocol of this binary: choose one of {names}")
    })?;
    let read = |word: &str| {
        let (key, value) = word.split_once('=')?;
        let key = spec.tuning_keys().iter().find(|own| own.name == key)?;
        Some((key, key.parse(value)?))
    };
    let unknown = |word| format!("`{word}` is no setting of {name}: use one binary on all hosts");
    let values = words.map(|word| read(word).ok_or_else(|| unknown(word)));
    let values = values.collect::<Result<Vec<_>, _>>()?;
    let variant = spec.with_values(|key| Some(values.iter().find(|given| given.0 == key)?.1));
    variant.map_err(|invalid| invalid.to_string())
}

/// All protocols' own tuning keys. Of those that share a name, and so a kind, the first stands for all.
pub fn tuning_keys() -> Vec<&'static TuningKey> {
    let mut keys: Vec<&TuningKey> = Vec::new();
    for key in all().flat_map(Spec::tuning_keys) {
        if keys.iter().all(|earlier| earlier.name != key.name) {
            keys.push(key);
        }
    }
    keys
}

/// Why a protocol cannot be registered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot register the protocol `{protocol}`: {problem}")]
pub struct InvalidSpec {
    protocol: &'static str,
    problem: String,
}

/// Adds protocols for the rest of the process: all of them, or after an error none. Registering
/// the very same specs again changes nothing.
pub fn register(specs: &'static [Spec]) -> Result<(), InvalidSpec> {
    let mut registered = REGISTERED.write().unwrap_or_else(PoisonError::into_inner);
    let mut grown = registered.clone();
    for spec in specs {
        if !grown.iter().any(|known| std::ptr::eq(*known, spec)) {
            let others: Vec<_> = built_in().chain(grown.iter().copied()).collect();
            let protocol = spec.name;
            check(spec, &others).map_err(|problem| InvalidSpec { protocol, problem })?;
            grown.push(spec);
        }
    }
    *registered = grown;
    Ok(())
}

fn check(spec: &Spec, others: &[&Spec]) -> Result<(), String> {
    // Files may write a name in any letter case and with either separator, or none.
    let same = |a: &str, b: &str| a.replace(['-', '_'], "") == b.replace(['-', '_'], "");
    check_name(spec.name, '-')?;
    if let Some(other) = others.iter().find(|other| same(other.name, spec.name)) {
        return Err(format!(
            "there is a protocol `{}` already; choose another name",
            other.name
        ));
    }
    for bug in spec.planted_bugs() {
        check_name(bug.name, '-')?;
    }
    let all_keys = others
        .iter()
        .copied()
        .chain([spec])
        .flat_map(Spec::tuning_keys);
    for key in spec.tuning_keys() {
        let name = key.name;
        check_name(name, '_')?;
        if Tuning::KEYS.iter().any(|shared| same(shared, name)) {
            return Err(format!(
                "all protocols share the key `{name}`; read it from `Config::tuning`"
            ));
        }
        let kind = |key: &TuningKey| (key.name, discriminant(&key.default));
        if all_keys
            .clone()
            .any(|other| same(other.name, name) && kind(other) != kind(key))
        {
            return Err(format!(
                "`{name}` is a key of another kind already; choose another name"
            ));
        }
        for value in key.chaos_values.iter().chain([&key.default]) {
            key.check(*value).map_err(|error| error.to_string())?;
        }
    }
    Ok(())
}

/// Names become folder names, command-line words and YAML keys.
fn check_name(name: &str, separator: char) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == separator;
    let starts_well = name.starts_with(|c: char| c.is_ascii_lowercase());
    match starts_well && name.len() <= 40 && name.chars().all(allowed) {
        true => Ok(()),
        false => Err(format!(
            "the name `{name}` must start with a letter, and have up to 40 small letters, digits and `{separator}`"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_built_in_protocols_meet_the_rules_for_registered_ones() {
        let specs: Vec<_> = built_in().collect();
        assert_eq!(specs[0].name, "racs");
        for (place, spec) in specs.iter().enumerate() {
            assert_eq!(check(spec, &specs[..place]), Ok(()), "{}", spec.name);
        }
    }
}
