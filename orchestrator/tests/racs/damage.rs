//! Results folders that have lost a file, or the end of one.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use racs_results::{Folder, Safety};
use tempfile::TempDir;

use crate::results::format_1;
use crate::support::{Experiment, Invocation, output_of, racs};

/// A safe run, a search, and a run that violates safety.
const MIXED: &str = "
testbed: sim
protocols: racs
replicas: 3
workload: {rate: 200, keys: 5}
warmup: 0s
duration: 500ms
figures: [{name: one, panels: [{kind: percentiles}]}]
cases:
  safe: {}
  search: {workload.saturate: {p50: 300ms, from: 200, max_runs: 2}}
  stale: {sim.stale_reads: true}
";
const RESUME: [&str; 5] = ["run", "experiment.yaml", "--out", ".", "--resume"];

fn copy(folder: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    let mut command = Command::new("cp");
    output_of(command.arg("-R").arg(folder.join(".")).arg(copy.path()));
    copy
}

fn read(folder: &Path, file: impl AsRef<Path>) -> String {
    fs::read_to_string(folder.join(file)).unwrap()
}

fn drop_last_line(path: &Path) {
    let text = fs::read_to_string(path).unwrap();
    let end = text.trim_end().rfind('\n').map_or(0, |end| end + 1);
    fs::write(path, &text[..end]).unwrap();
}

const HARMS: [fn(&Path); 4] = [
    |path| fs::remove_file(path).unwrap(),
    |path| fs::write(path, "").unwrap(),
    |path| {
        let bytes = fs::read(path).unwrap();
        fs::write(path, &bytes[..bytes.len() - 3]).unwrap();
    },
    drop_last_line,
];

/// The files in one folder of the results, by their paths from the top.
fn files(results: &Path, folder: &str) -> Vec<PathBuf> {
    let entries = results.join(folder).read_dir().unwrap();
    let entries = entries.map(Result::unwrap).filter(|e| e.path().is_file());
    Vec::from_iter(entries.map(|entry| Path::new(folder).join(entry.file_name())))
}

fn violated_run(made: &Invocation) -> String {
    let row = made.rows().pop().unwrap();
    assert_eq!(row.safety, Safety::Violated);
    format!("runs/{}", row.run)
}

#[test]
fn no_damage_to_one_file_hides_a_violation_or_outlasts_a_resume() {
    let made = Experiment::new(MIXED).run(3);
    let (whole, run) = (made.results(), violated_run(&made));
    let all = [files(&whole, ""), files(&whole, &run)].concat();
    assert_eq!(all.len(), 23, "{all:?}");
    let rows = made.rows();
    for (number, file) in all.iter().enumerate() {
        for (kind, harm) in HARMS.iter().enumerate() {
            let folder = copy(&whole);
            let path = folder.path();
            harm(&path.join(file));
            let survey = Folder::open(path).unwrap().survey();
            assert_eq!(survey.rows, rows, "{file:?}, harm {kind}");
            // Drawing is slow, so each file meets the commands with one kind of harm.
            if kind != number % HARMS.len() && !file.ends_with("summary.csv") {
                continue;
            }
            racs(path, &["compare", whole.to_str().unwrap(), "."], 3);
            racs(path, &["report", "."], 0);
            let line = "3 of 4 runs passed the safety checks; 1 violated safety";
            assert!(read(path, "report.html").contains(line), "{file:?}");
            assert!(!racs(path, &RESUME, 3).contains("Damaged"), "{file:?}");
            for file in &all {
                assert_eq!(read(path, file), read(&whole, file), "{file:?}");
            }
            assert!(!path.join("replaced").exists());
        }
    }
}

#[test]
fn a_run_whose_folder_is_gone_is_left_out_of_the_figures_and_alone_is_made_again() {
    let made = Experiment::new(MIXED).run(3);
    for row in made.rows() {
        let folder = copy(&made.results());
        let path = folder.path();
        fs::remove_dir_all(path.join("runs").join(&row.run)).unwrap();
        let printed = racs(path, &["report", "."], 0);
        assert!(printed.contains(&format!("Damaged: runs/{} is missing", row.run)));
        assert!(read(path, "figures/one.svg").contains("Files are damaged in 1 of 4 runs"));
        assert!(racs(path, &RESUME, 3).contains("Making 1 run on sim, and keeping the 3"));
        for file in ["summary.csv", "report.html"] {
            assert_eq!(read(path, file), read(&made.results(), file));
        }
    }
}

#[test]
fn a_violation_is_shown_when_its_row_and_its_record_are_both_gone() {
    let made = Experiment::new(MIXED).run(3);
    let (path, run) = (&made.results(), violated_run(&made));
    let summary = read(path, "summary.csv");
    drop_last_line(&path.join("summary.csv"));
    fs::remove_file(path.join(run).join("record.json")).unwrap();
    let printed = racs(path, &["report", "."], 0);
    assert!(printed.contains("violated") && printed.contains("summary.csv lacks"));
    assert!(read(path, "report.html").contains("is not linearizable"));
    racs(path, &RESUME, 3);
    assert_eq!(read(path, "summary.csv"), summary);
}

#[test]
fn a_run_that_is_made_again_does_not_erase_a_violation() {
    let made = Experiment::new(&MIXED.replace("{sim.stale_reads: true}", "{}")).run(0);
    let (path, run) = (&made.results(), &made.rows()[0].run);
    let run = path.join("runs").join(run);
    // As if another build had made the run, and had found this.
    fs::write(run.join("violation.txt"), "replica 1 met a fork\n").unwrap();
    fs::remove_file(run.join("timeline.csv")).unwrap();
    assert!(racs(path, &RESUME, 3).contains("its first result stands"));
    assert_eq!(made.rows()[0].safety, Safety::Violated);
    assert_eq!(read(&run, "violation.txt"), "replica 1 met a fork\n");
}

#[test]
fn real_hosts_repeat_only_a_safe_run_that_lost_data_and_its_old_files_are_kept() {
    let text = "{protocols: raft, replicas: 1, workload: {rate: 100, keys: 5}, warmup: 0s, \
        duration: 500ms, drain: 60s}";
    let made = Experiment::new(text).run(0);
    let (path, name) = (&made.results(), made.rows()[0].run.clone());
    let (summary, run) = (read(path, "summary.csv"), path.join("runs").join(&name));
    fs::remove_file(path.join("summary.csv")).unwrap();
    assert!(!racs(path, &RESUME, 0).contains("Making"));
    assert_eq!(read(path, "summary.csv"), summary);

    let history = read(&run, "history.jsonl");
    fs::write(run.join("run.json"), "").unwrap();
    assert!(racs(path, &RESUME, 0).contains("Making 1 run"));
    let aside = path.join(format!("replaced/{name}.1"));
    assert_eq!(read(&aside, "history.jsonl"), history);

    fs::write(run.join("violation.txt"), "replica 1 met a fork\n").unwrap();
    fs::write(run.join("run.json"), "").unwrap();
    assert!(!racs(path, &RESUME, 3).contains("Making"));
    assert_eq!(made.rows()[0].safety, Safety::Violated);
}

#[test]
fn compare_names_the_runs_that_either_side_has_not_made_and_fails() {
    let text = "{testbed: sim, protocols: raft, workload: {rate: 100}, duration: 1s, repeats: 3}";
    let made = Experiment::new(text).run(0);
    let (stopped, rows) = (copy(&made.results()), made.rows());
    let pending = Vec::from_iter(rows[1..].iter().map(|row| row.run.clone()));
    for run in &pending {
        fs::remove_dir_all(stopped.path().join("runs").join(run)).unwrap();
    }
    let folder = Folder::open(stopped.path()).unwrap();
    folder.save_rows(&rows[..1], &pending).unwrap();
    let stopped = stopped.path().to_str().unwrap();
    for sides in [["compare", ".", stopped], ["compare", stopped, "."]] {
        assert!(racs(&made.results(), &sides, 1).contains(&pending.join(", ")));
    }
}

#[test]
fn verify_does_not_pass_what_is_left_of_a_history() {
    let made = Experiment::new(MIXED).run(3);
    let safe = format!("runs/{}", made.rows()[0].run);
    for (run, code) in [(safe, 1), (violated_run(&made), 3)] {
        let run = made.results().join(run);
        let history = read(&run, "history.jsonl");
        fs::write(run.join("history.jsonl"), history.lines().next().unwrap()).unwrap();
        assert!(racs(&run, &["verify", "history.jsonl"], code).contains("cut short"));
    }
}

#[test]
fn a_released_folder_is_whole_and_is_resumed_without_its_manifest_or_a_file_of_its_run() {
    assert!(!racs(format_1().path(), &["report", "."], 0).contains("Damaged"));
    for (file, is_remade) in [
        ("manifest.json", false),
        ("runs/01-raft-n3-100/run.json", true),
    ] {
        let folder = format_1();
        fs::remove_file(folder.path().join(file)).unwrap();
        let printed = racs(folder.path(), &RESUME, 0);
        assert_eq!(printed.contains("Making"), is_remade, "{printed}");
        assert!(folder.path().join(file).exists() && !printed.contains("Damaged"));
    }
}
