//! `racs run` from file to report, in the simulator.

use std::fs;
use std::path::Path;

use racs_results::{Folder, Status, Summary};
use rustix::process::{Pid, Signal, kill_process};

use crate::cli::{folder_with, racs};
use crate::support::{Experiment, Invocation};

pub const SMALL: &str = "
testbed: sim
protocols: racs
replicas: 3
regions: [tokyo, seoul, osaka]
workload: {rate: 200}
warmup: 500ms
duration: 1s
";

/// Plain runs and a search, and then a run that is long enough to be caught unfinished.
pub const SWEEP: &str = "
testbed: sim
protocols: [racs, raft]
replicas: 3
network: {bandwidth: 1Mbit}
workload: {rate: 200, value_size: 64}
warmup: 500ms
duration: 1s
cases:
  plain: {sweep: {seed: [1, 2]}}
  search: {protocols: raft, workload.saturate: {p50: 300ms, from: 500}}
  long: {protocols: raft, duration: 60s}
";

fn rows(results: impl AsRef<Path>) -> Vec<Summary> {
    Folder::open(results.as_ref()).unwrap().summary().unwrap()
}

fn summary(results: impl AsRef<Path>) -> String {
    fs::read_to_string(results.as_ref().join("summary.csv")).unwrap()
}

#[test]
fn a_sweep_gives_a_table_and_a_folder_that_repeats_it() {
    let folder = folder_with(&format!(
        "{SMALL}repeats: 2\nsweep: {{workload.reads: [0%, 0.9]}}"
    ));
    let ran = racs(&folder, &["run", "test.yaml", "--jobs", "3"], 0);
    assert!(
        ran.out.contains("90%") && ran.out.contains("sim"),
        "{}",
        ran.out
    );
    assert!(
        ran.err.contains("[4/4]") && ran.err.contains(" left)"),
        "{}",
        ran.err
    );

    let first = folder.path().join("racs-results/test");
    let cells = |row: &Summary| [row.cell("workload.reads"), row.cell("repeat")].join(" ");
    let cells: Vec<_> = rows(&first).iter().map(cells).collect();
    assert_eq!(cells, ["0% 1", "90% 1", "0% 2", "90% 2"]);
    assert!(first.join("report.html").is_file());

    racs(
        &folder,
        &["run", "racs-results/test/experiment.yaml", "--jobs", "1"],
        0,
    );
    assert_eq!(
        summary(folder.path().join("racs-results/test-2")),
        summary(first)
    );
}

#[test]
fn a_missed_expectation_exits_with_1_and_keeps_the_results() {
    let ran = Experiment::new(&format!("{SMALL}expect: {{answered: 100%, p50: 1ms}}")).run(1);
    ran.assert_printed(&["expected a p50 of 1ms or less"]);
    ran.flawless_rows(1);
}

#[test]
fn a_stall_exits_with_1_unless_a_fault_explains_it() {
    let starved = Experiment::new(&format!("{SMALL}network: {{bandwidth: 8bit}}")).run(1);
    starved.assert_printed(&["stalled"]);
    let faulty = SMALL.replace("500ms", "0s") + "faults: {kind: crash, target: all}";
    assert_eq!(
        Experiment::new(&faulty).run(0).rows()[0].status,
        Status::Stalled
    );
}

#[test]
fn results_are_never_overwritten_nor_resumed_with_other_settings() {
    let folder = folder_with(SMALL);
    let run = |more: &[&str], code| racs(&folder, &[&["run", "test.yaml"], more].concat(), code);
    assert!(run(&["--out", "."], 2).err.contains("not empty"));
    assert!(run(&["--out", "test.yaml"], 2).err.contains("--out"));
    assert_eq!(
        fs::read_to_string(folder.path().join("test.yaml")).unwrap(),
        SMALL
    );

    let table = run(&[], 0).out;
    assert!(
        run(&["--out", "racs-results/test"], 2)
            .err
            .contains("--resume")
    );
    let changed = run(&["--resume", "--set", "seed=2"], 2).err;
    assert!(changed.contains("`seed` was 1, and is now 2"), "{changed}");
    let finished = run(&["--resume"], 0);
    assert!(!finished.err.contains("Making"), "{}", finished.err);
    assert_eq!(finished.out, table);
}

/// Starts [`SWEEP`], and waits until its search has made two probes.
fn half_way() -> Invocation {
    let mut experiment = Experiment::new(SWEEP);
    experiment.command.args(["--jobs", "1"]);
    let mut sweep = experiment.start();
    sweep.until("six runs", |sweep| {
        sweep.printed().contains("[6/").then_some(())
    });
    sweep
}

#[test]
fn a_sweep_that_is_stopped_and_resumed_equals_one_left_alone() {
    let alone = Experiment::new(SWEEP).run(0);
    for signal in [Signal::KILL, Signal::INT] {
        let mut sweep = half_way();
        kill_process(Pid::from_child(&sweep.child), signal).unwrap();
        let code = sweep.child.wait().unwrap().code();
        assert_eq!(code, (signal == Signal::INT).then_some(130));
        let kept = sweep.rows();
        assert!((6..alone.rows().len()).contains(&kept.len()));

        let witness = |row: &Summary| sweep.results().join("runs").join(&row.run).join("witness");
        kept.iter()
            .for_each(|row| fs::write(witness(row), "").unwrap());
        let resume = ["run", "../experiment.yaml", "--out", ".", "--resume"];
        racs(sweep.results(), &resume, 0);
        assert_eq!(summary(sweep.results()), summary(alone.results()));
        assert!(
            kept.iter().all(|row| witness(row).exists()),
            "a run was made again"
        );
    }
}

#[test]
fn a_folder_in_use_is_not_resumed() {
    let mut endless = Experiment::new(&SMALL.replace("duration: 1s", "duration: 24h")).start();
    endless.until("its start", |run| {
        run.printed().contains("Making").then_some(())
    });
    let resume = ["run", "../experiment.yaml", "--out", ".", "--resume"];
    assert!(
        racs(endless.results(), &resume, 2)
            .err
            .contains("another racs")
    );
}

#[test]
fn a_search_finds_the_capacity_of_a_link() {
    // The leader sends each 1,009-byte write to two followers, and little else, over 20 Mbit/s.
    // Commands of the followers' own clients are sent back to them too.
    let capacity = 20e6 / 8.0 / (2.0 * 1009.0);
    let ran = Experiment::new(
        "testbed: sim\nprotocols: raft\nreplicas: 3\nnetwork: {bandwidth: 20Mbit, transport: ideal}\n\
         workload: {saturate: {p50: 300ms}, value_size: 1000, reads: 0%}\n\
         warmup: 1s\nduration: 5s\nexpect: {p50: 300ms}",
    )
    .run(0);
    let rows = ran.rows();
    let peak = rows.iter().find(|row| row.saturation == "peak").unwrap();
    assert!((peak.rate / capacity - 1.0).abs() < 0.05, "{}", peak.rate);
    assert!(rows.len() <= 12);
}
