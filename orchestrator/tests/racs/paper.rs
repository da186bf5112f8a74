//! Results that grow, and what a paper or a CI job takes from them.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::racs;

const SMALL: &str = "{testbed: sim, protocols: raft, replicas: 3, regions: [tokyo, sydney, seoul],
    workload: {rate: 200}, warmup: 500ms, duration: 1s, sweep: {tuning.pipeline: [8]},
    cases: {fixed: {}, search: {workload.saturate: {p50: 1s, from: 100, max_runs: 2}}}}";

fn with_experiment(yaml: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("e.yaml"), yaml).unwrap();
    folder
}

#[track_caller]
fn words(folder: &Path, line: &str, code: i32) -> String {
    racs(folder, &Vec::from_iter(line.split(' ')), code)
}

fn read(folder: &Path, file: &str) -> String {
    fs::read_to_string(folder.join(file)).unwrap()
}

#[test]
fn an_extended_folder_is_the_one_that_a_whole_run_makes() {
    let folder = with_experiment(SMALL);
    let here = folder.path();
    let more = "--set protocols=[racs,raft] --set repeats=2 --set sweep.tuning.pipeline=[4,8]";
    words(here, &format!("run e.yaml --out whole {more}"), 0);
    words(here, "run e.yaml --out grown", 0);
    fs::write(
        here.join("grown/runs/01-raft-n3-200-fixed-8/mine.txt"),
        "kept",
    )
    .unwrap();
    let before = read(here, "grown/summary.csv");

    for (change, complaint) in [
        ("--extend --set duration=2s", "`duration` was 1s"),
        ("--extend --set protocols=racs", "keep all of the folder's"),
        ("--extend --set cases.fixed.seed=2", "cases.fixed.seed"),
        ("--resume --set repeats=2", "--extend"),
    ] {
        let printed = words(here, &format!("run e.yaml --out grown {change}"), 2);
        assert!(printed.contains(complaint), "{printed}");
        assert_eq!(read(here, "grown/summary.csv"), before);
    }
    let printed = words(here, &format!("run e.yaml --out grown --extend {more}"), 0);
    assert!(!printed.contains("lacks"), "{printed}");
    for file in [
        "summary.csv",
        "experiment.yaml",
        "figures/latency-throughput.svg",
    ] {
        assert_eq!(
            read(&here.join("grown"), file),
            read(&here.join("whole"), file)
        );
    }
    assert_eq!(
        read(here, "grown/runs/04-raft-n3-200-fixed-8-r1/mine.txt"),
        "kept"
    );
    assert!(!words(here, "report grown", 0).contains("damage"));
}

#[test]
fn an_extension_that_is_cut_short_is_finished_by_the_next() {
    let folder = with_experiment(SMALL);
    let (here, more) = (folder.path(), "--set protocols=[racs,raft]");
    words(here, &format!("run e.yaml --out whole {more}"), 0);
    words(here, "run e.yaml --out grown", 0);
    // The runs have moved by the time that this cannot be written.
    fs::create_dir(here.join("grown/experiment.yaml.partial")).unwrap();
    words(here, &format!("run e.yaml --out grown --extend {more}"), 2);
    assert!(here.join("grown/extending.json").exists());
    fs::remove_dir(here.join("grown/experiment.yaml.partial")).unwrap();
    words(here, &format!("run e.yaml --out grown --extend {more}"), 0);
    assert_eq!(
        read(here, "grown/summary.csv"),
        read(here, "whole/summary.csv")
    );
    assert!(!here.join("grown/replaced").exists());
}

#[test]
fn folders_are_drawn_together_with_figures_from_a_file_of_their_own() {
    let folder =
        with_experiment("{testbed: sim, protocols: raft, workload: {rate: 200}, duration: 2s}");
    let here = folder.path();
    words(here, "run e.yaml --out a/results", 0);
    words(
        here,
        "run e.yaml --out b/results --set regions=[tokyo,sydney]",
        0,
    );
    let figures = "figures: {name: over-time, width: 3.3in, font_size: 8pt, style: bare, bin: 1s,
        where: {source: b/results}, panels: {kind: timeline, y: {column: p99_ms}}}";
    fs::write(here.join("f.yaml"), figures).unwrap();
    words(
        here,
        "report a/results b/results --out both --figures f.yaml",
        0,
    );

    let summary = read(here, "both/summary.csv");
    let sources = Vec::from_iter(summary.lines().filter_map(|line| line.rsplit(',').next()));
    assert_eq!(sources, ["source", "a/results", "b/results"]);
    assert_eq!(read(here, "both/figures/over-time.csv").lines().count(), 3);
    let svg = read(here, "both/figures/over-time.svg");
    assert!(svg.contains("width=\"237.6pt\""), "{svg}");
    assert_eq!(
        svg.matches("font-size=\"8\"").count(),
        svg.matches("<text").count()
    );

    assert!(words(here, "report a/results b/results", 2).contains("--out"));
    assert!(words(here, "report a/results --out b/results", 2).contains("holds other files"));
    fs::write(here.join("f.yaml"), "figures: {name: f, bin: 250ms}").unwrap();
    assert!(words(here, "report a/results --figures f.yaml", 2).contains("f.yaml:1"));
}

#[test]
fn a_table_pools_the_repeats_of_each_setting() {
    let folder = with_experiment(SMALL);
    words(folder.path(), "run e.yaml --out out --set repeats=3", 0);
    let csv = words(folder.path(), "table out --format CSV --columns mean_ms", 0);
    let lines = Vec::from_iter(csv.lines());
    let header = "testbed,protocol,case,tuning.pipeline,replicas,rate,repeats,mean_ms,mean_ms_low,mean_ms_high,safety";
    assert_eq!((lines[0], lines.len()), (header, 3));
    let cells = Vec::from_iter(
        lines[1]
            .split(',')
            .filter_map(|cell| cell.parse::<f64>().ok()),
    );
    let [.., repeats, mean, low, high] = cells[..] else {
        panic!("{csv}")
    };
    assert!(repeats == 3.0 && low < mean && mean < high, "{csv}");
    assert!(
        words(folder.path(), "table out", 0).contains("| Raft | search | 8 | 3 | highest | 3 |")
    );
}

#[test]
fn a_gate_keeps_its_misses_and_compares_for_a_program() {
    let folder = with_experiment(
        "{testbed: sim, protocols: raft, workload: {rate: 200}, duration: 4s,
          faults: {kind: crash, target: leader, start: 1s}, expect: {recovery: 2s, view_changes: 1}}",
    );
    let here = folder.path();
    words(here, "run e.yaml --out good", 0);
    words(here, "run e.yaml --out bad --set tuning.view_timeout=2s", 1);
    assert!(read(here, "good/report.html").contains("2 of 2 expectations were met"));
    words(here, "report bad", 0);
    assert!(read(here, "bad/report.html").contains("expected a recovery of 2s or less"));
    assert!(read(here, "bad/expectations.csv").contains(",recovery,2s,false,"));

    let compared = |line, code| serde_json::from_str::<Value>(&words(here, line, code)).unwrap();
    assert_eq!(compared("compare good good --json", 0)["passed"], true);
    let worse = compared("compare good bad --json", 1);
    assert_eq!(
        worse["runs"][0]["figures"]["downtime_s"]["regression"],
        true
    );
    assert!(
        worse["differences"][0]
            .as_str()
            .unwrap()
            .contains("view_timeout")
    );
}
