//! Plays the stories. To rewrite their output, run the tests with `UPDATE_GOLDENFILES=1`.

use std::fs;
use std::path::{Path, PathBuf};

use racs_consensus::registry;

use crate::cluster::STALE;
use crate::script::{FORKED, Player, SOUND, STALLED};

fn folder(family: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    root.join("tests/stories").join(family)
}

fn play_all(family: &str) {
    let entries = fs::read_dir(folder(family)).unwrap();
    let paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        let name = path.display();
        goldenscript::run(&mut Player::default(), &path).unwrap_or_else(|e| panic!("{name}: {e}"));
        // Rewriting the output must not make a failure the expected result.
        let story = fs::read_to_string(&path).unwrap();
        assert!(story.trim_end().ends_with(SOUND), "{name} ends badly");
    }
}

#[test]
fn racs() {
    play_all("racs");
}

#[test]
fn racs_hardened() {
    play_all("racs-hardened");
}

#[test]
fn raft() {
    play_all("raft");
}

#[test]
fn multi_paxos() {
    play_all("multi-paxos");
}

#[test]
fn epaxos() {
    play_all("epaxos");
}

#[test]
fn quepaxa() {
    play_all("quepaxa");
}

#[test]
fn rabia() {
    play_all("rabia");
}

#[test]
fn sadl() {
    play_all("sadl");
}

#[test]
fn each_rule_has_a_story_that_ends_badly_without_it() {
    // The variants share their rules with the plain protocol.
    let is_variant = |name: &str| name.starts_with("sadl-") || name.ends_with("-hardened");
    for spec in registry::all().filter(|spec| !is_variant(spec.name)) {
        for bug in spec.planted_bugs().iter().map(|bug| bug.name) {
            let story = fs::read_to_string(folder(spec.name).join(bug)).unwrap();
            let told = goldenscript::generate(&mut Player::with_bug(bug), &story).unwrap();
            let harm = match bug {
                "view-jump" => STALLED,
                "read-quorum" => STALE,
                _ => FORKED,
            };
            let ending = told.lines().next_back().unwrap();
            assert!(ending.starts_with(harm), "with {bug}:\n{told}");
        }
    }
}
