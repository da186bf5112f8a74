//! `racs report`, `racs compare` and `racs reproduce`.

use std::fs;
use std::path::Path;
use std::process::Command;

use racs_results::Folder;
use tempfile::TempDir;

use crate::support::{Experiment, Invocation, output_of, racs};

fn simulate(more: &str) -> Invocation {
    let base = "testbed: sim\nprotocols: [racs]\nregions: [tokyo, seoul, osaka]\n\
        workload: {rate: 2k}\nwarmup: 500ms\nduration: 1s\ntuning: {batch_time: 5ms}\n";
    Experiment::new(&format!("{base}{more}")).run(0)
}

/// A copy of the results folder that format 1 was released with.
pub fn format_1() -> TempDir {
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../crates/results/fixtures/format-1/."
    );
    let copy = TempDir::new().unwrap();
    output_of(Command::new("cp").args(["-R", fixture]).arg(copy.path()));
    copy
}

fn edit(path: &Path, change: impl Fn(String) -> Vec<u8>) {
    fs::write(path, change(fs::read_to_string(path).unwrap())).unwrap();
}

#[test]
fn compare_passes_like_results_and_fails_a_planted_slowdown() {
    let baseline = simulate("");
    let compare = |new: &Invocation, tolerance, code| {
        let new = new.results();
        let arguments = [
            "compare",
            ".",
            new.to_str().unwrap(),
            "--tolerance",
            tolerance,
        ];
        racs(&baseline.results(), &arguments, code)
    };
    assert!(!compare(&simulate("seed: 2"), "10%", 0).contains("regression"));

    let slowed = simulate("faults: [{kind: delay, delay: 10ms, target: all}]");
    assert!(compare(&slowed, "10%", 1).contains("p50 ms went from"));
    assert!(compare(&slowed, "300%", 0).contains("`faults` was left out, and is now {kind=delay"));
    assert!(compare(&slowed, "10", 2).contains("such as 10%"));
    assert!(compare(&simulate("replicas: 3"), "10%", 2).contains("no run with the same settings"));
}

#[test]
fn a_folder_of_format_1_is_redrawn_also_after_a_spreadsheet_saved_it() {
    let folder = format_1();
    let printed = racs(folder.path(), &["report", "."], 0);
    let figure = || fs::read_to_string(folder.path().join("figures/timeline.svg")).unwrap();
    let drawn = figure();
    assert!(drawn.contains(">Raft</text>") && drawn.contains(">crash on 0</text>"));

    edit(&folder.path().join("summary.csv"), |text| {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        saved.encode_utf16().flat_map(u16::to_le_bytes).collect()
    });
    assert_eq!(racs(folder.path(), &["report", "."], 0), printed);
    assert_eq!(figure(), drawn);
}

#[test]
fn a_folder_of_format_1_shows_what_it_did_not_measure_as_empty_and_its_history_verifies() {
    let folder = format_1();
    let row = Folder::open(folder.path())
        .unwrap()
        .rows()
        .unwrap()
        .remove(0);
    assert_eq!(row, row.summary.clone().into());
    assert!(!racs(folder.path(), &["report", "."], 0).contains("checked"));
    let history = format!("runs/{}/history.jsonl", row.run);
    assert!(racs(folder.path(), &["verify", &history], 0).starts_with("linearizable"));
}

#[test]
fn a_damaged_record_of_the_network_is_named_and_the_rest_is_shown() {
    let made = simulate("");
    let (folder, run) = (made.results(), &made.rows()[0].run);
    fs::write(folder.join("runs").join(run).join("network.json"), "{").unwrap();
    assert!(racs(&folder, &["report", "."], 0).contains("a network.json is damaged"));
    racs(&folder, &["compare", ".", "."], 0);
}

#[test]
fn a_folder_from_before_the_model_of_tcp_is_resumed_over_ideal_links() {
    let folder = format_1();
    assert!(racs(folder.path(), &["report", "."], 0).contains("Transport: not recorded"));
    let summary = folder.path().join("summary.csv");
    let released = fs::read_to_string(&summary).unwrap();
    edit(&summary, |text| {
        text.split_inclusive('\n').next().unwrap().into()
    });
    let resume = ["run", "experiment.yaml", "--out", ".", "--resume"];
    let printed = racs(folder.path(), &resume, 0);
    assert!(printed.contains("Transport: ideal"), "{printed}");
    // The counts and the latencies. Flow control has since added messages, which cost CPU time.
    let figures = |text: &str| {
        let row = text.lines().nth(1).unwrap();
        Vec::from_iter(row.split(',').take(17).map(String::from))
    };
    assert_eq!(
        figures(&fs::read_to_string(summary).unwrap()),
        figures(&released)
    );
}

#[test]
fn report_draws_the_figures_of_another_file() {
    let folder = format_1();
    let file = "protocols: raft\nworkload: {rate: 1k}\n\
        figures: [{name: down, panels: [{kind: bars, y: {column: downtime_s}}]}]";
    fs::write(folder.path().join("new.yaml"), file).unwrap();
    racs(folder.path(), &["report", ".", "--figures", "new.yaml"], 0);
    let points = fs::read_to_string(folder.path().join("figures/down.csv")).unwrap();
    assert!(points.contains(",Raft,rate,100,downtime_s,"), "{points}");
}

#[test]
fn a_folder_that_is_damaged_newer_or_absent_is_refused_by_name() {
    for (file, from, to, expected) in [
        (
            "manifest.json",
            "\"format\": 1",
            "\"format\": 99",
            "update racs",
        ),
        ("manifest.json", "{", "", "manifest.json"),
        ("summary.csv", ",ok,,", ",fine,,", "summary.csv"),
        ("summary.csv", "\n01-", "\n../01-", "is not a run's name"),
    ] {
        let folder = format_1();
        edit(&folder.path().join(file), |text| {
            text.replacen(from, to, 1).into()
        });
        let printed = racs(folder.path(), &["report", "."], 2);
        assert!(printed.contains(expected), "{printed}");
    }
    let empty = TempDir::new().unwrap();
    assert!(racs(empty.path(), &["compare", "a", "b"], 2).contains("a has no manifest.json"));
}

#[test]
fn a_reproduction_is_never_overwritten_and_can_be_resumed_redrawn_and_compared() {
    let folder = TempDir::new().unwrap();
    let racs = |line: &str, code| racs(folder.path(), &Vec::from_iter(line.split(' ')), code);
    let reproduce = "reproduce lan --quick --out paper --set workload.saturate.max_runs=2 \
        --set warmup=100ms --set duration=100ms --set sim.max_rate=5k";
    assert!(racs(reproduce, 0).contains("C2"));
    let claims = || fs::read_to_string(folder.path().join("paper/claims.csv")).unwrap();
    let judged = claims();
    // Two probes overload neither protocol, so nothing can be said.
    for profile in ["authors", "production"] {
        let row = format!("\nC2,lan,sim,0.93,1,0,inf,inconclusive,1,{profile},");
        assert!(judged.contains(&row), "{judged}");
    }

    assert!(racs(reproduce, 2).contains("never overwritten"));
    for again in [&format!("{reproduce} --resume"), "report paper"] {
        fs::remove_file(folder.path().join("paper/claims.csv")).unwrap();
        racs(again, 0);
        assert_eq!(claims(), judged);
    }
    assert!(racs("compare paper paper", 0).contains("figure=lan"));
}
