//! The commands that run nothing, and what every command does with bad input.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// What one `racs` command did.
pub struct Ran {
    pub out: String,
    pub err: String,
}

/// Runs `racs` in `folder`, which must end with this exit code and print no escape codes.
#[track_caller]
pub fn racs(folder: impl AsRef<Path>, arguments: &[&str], code: i32) -> Ran {
    let mut command = Command::new(crate::RACS);
    let output = command
        .args(arguments)
        .current_dir(&folder)
        .output()
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert_eq!(output.status.code(), Some(code), "{arguments:?}: {err}");
    assert!(!out.contains('\x1b') && !err.contains('\x1b'));
    Ran { out, err }
}

/// A folder that holds `test.yaml`.
pub fn folder_with(yaml: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("test.yaml"), yaml).unwrap();
    folder
}

#[test]
fn the_starter_is_valid_and_never_overwrites_a_file() {
    let folder = folder_with("mine");
    racs(&folder, &["init"], 0);
    let plan = racs(&folder, &["check", "experiment.yaml"], 0).out;
    assert!(
        plan.contains("runs        2\n") && plan.contains("about 22 s"),
        "{plan}"
    );

    assert!(
        racs(&folder, &["init", "test.yaml"], 2)
            .err
            .contains("exists")
    );
    assert_eq!(fs::read(folder.path().join("test.yaml")).unwrap(), b"mine");
}

#[test]
fn check_shows_the_scripts_that_a_system_would_run() {
    let folder = folder_with(
        r#"{protocols: mine, workload: {rate: 1}, systems: {mine:
            {driver: resp, start: [sh, run], configs: {run: "echo one\necho two"}}}}"#,
    );
    let plan = racs(&folder, &["check", "test.yaml"], 0).out;
    assert!(plan.contains("mine.start: sh run\n"), "{plan}");
    assert!(plan.contains(r#""run=echo one\necho two""#), "{plan}");
}

#[test]
fn the_resolved_experiment_is_an_experiment() {
    let folder = folder_with("protocols: RACS\nworkload: {rate: 1e4}");
    let check = ["check", "test.yaml", "--json"];
    let changed = [&check[..], &["--testbed", "SIM", "--set", "drain=0.5s"]].concat();
    let resolved = racs(&folder, &changed, 0).out;
    let json: serde_json::Value = resolved.parse().unwrap();
    assert_eq!([&json["testbed"], &json["drain"]], ["sim", "500ms"]);
    assert_eq!(racs(folder_with(&resolved), &check, 0).out, resolved);
}

#[test]
fn every_chaos_scenario_covers_every_protocol() {
    let scenarios = concat!(env!("CARGO_MANIFEST_DIR"), "/../experiments/scenarios");
    let registered: Vec<_> = racs_consensus::registry::all()
        .map(|entry| entry.name)
        .collect();
    for scenario in fs::read_dir(scenarios).unwrap() {
        let plan = racs_plan::Plan::load(&scenario.unwrap().path(), &Default::default()).unwrap();
        let covered = |name: &&str| plan.runs.iter().any(|run| run.protocol == *name);
        assert!(registered.iter().all(covered), "{}", plan.experiment.name);
    }
}

#[test]
fn bad_input_exits_with_2_before_anything_is_written() {
    let folder = folder_with("protocols: racs\nworkload: {rate: 1k}\ndurration: 1s");
    for command in ["check", "run"] {
        let ran = racs(&folder, &[command, "test.yaml"], 2);
        assert!(
            ran.err.starts_with("error: test.yaml:3:1: unknown key"),
            "{}",
            ran.err
        );
        assert_eq!(ran.out, "");
        assert!(
            racs(&folder, &[command, "missing.yaml"], 2)
                .err
                .contains("racs init")
        );
        racs(&folder, &[command, "test.yaml", "--testbed", "moon"], 2);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn the_schema_and_the_completions_know_the_settings() {
    let schema: serde_json::Value = racs(".", &["schema"], 0).out.parse().unwrap();
    assert_eq!(schema["additionalProperties"], false);
    assert_eq!(schema["properties"]["duration"]["default"], "20s");
    for shell in ["bash", "zsh", "fish"] {
        assert!(racs(".", &["completions", shell], 0).out.contains("resume"));
    }
}

#[test]
fn a_reader_that_has_left_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = Command::new(crate::RACS);
    let output = command
        .arg("schema")
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert_eq!(
        (output.status.code(), &output.stderr[..]),
        (Some(0), &b""[..])
    );
}

#[test]
fn check_prices_an_ec2_experiment_and_holds_it_to_its_limit() {
    let folder = folder_with("protocols: racs\nregions: [tokyo, seoul]\nworkload: {rate: 1k}");
    let check = ["check", "test.yaml", "--testbed", "ec2"];
    let plan = racs(&folder, &check, 0).out;
    for line in [
        "hosts       10 m6i.xlarge, on demand: tokyo 6, seoul 4\n",
        "billed      about 7 min\n",
        "cost        about US$0.29: US$0.29 for hosts, ",
    ] {
        assert!(plan.contains(line), "{plan}");
    }
    let limited = [&check[..], &["--set", "ec2.max_cost=0.25"]].concat();
    assert!(racs(&folder, &limited, 2).err.contains("`ec2.max_cost`"));
}
