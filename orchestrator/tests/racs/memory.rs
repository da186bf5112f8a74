//! Simulations that meet a limit on memory.

use std::fs;
use std::path::Path;
use std::process::Command;

use racs_results::{Folder, Status};

use crate::cli::folder_with;

/// Runs `racs` under `ulimit` with this option and 600 MB, and gives its standard error.
#[track_caller]
fn limited(option: &str, folder: &Path, arguments: &str, code: i32) -> String {
    let script = format!("ulimit {option} 600000 && exec \"$0\" {arguments}");
    let mut command = Command::new("sh");
    let command = command.args(["-c", &script, crate::RACS]);
    let output = command.current_dir(folder).output().unwrap();
    let printed = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(code), "{printed}");
    printed
}

fn statuses(results: &Path) -> Vec<Status> {
    let rows = Folder::open(results).unwrap().rows().unwrap();
    rows.iter().map(|row| row.status).collect()
}

#[test]
fn a_run_that_does_not_fit_is_foretold_and_fails_alone_whatever_runs_beside_it() {
    let folder = folder_with(
        "{testbed: sim, protocols: raft, workload: {rate: 2k}, warmup: 0s, duration: 4s, \
         figures: [{name: one}], sweep: {workload.value_size: [8, 64KiB, 16]}}",
    );
    let path = folder.path();
    for (option, source) in [("-v", "address space"), ("-d", "limit on data")] {
        let warned = limited(option, path, "check test.yaml", 0);
        assert_eq!(warned.lines().count(), 1, "{warned}");
        assert!(warned.contains("65536 will likely fail") && warned.contains(source));
        let summaries = [1, 3].map(|jobs| {
            let out = path.join(format!("out{option}{jobs}"));
            let run = format!("run test.yaml --jobs {jobs} --out out{option}{jobs}");
            assert!(limited(option, path, &run, 1).starts_with(&warned));
            assert_eq!(statuses(&out), [Status::Ok, Status::Failed, Status::Ok]);
            assert!(out.join("report.html").exists());
            fs::read_to_string(out.join("summary.csv")).unwrap()
        });
        assert!(summaries[0].contains("out of memory"));
        assert_eq!(summaries[0], summaries[1]);
    }
}

#[test]
fn runs_that_fit_only_one_at_a_time_all_succeed() {
    let folder = folder_with(
        "{testbed: sim, protocols: raft, replicas: 3, warmup: 0s, duration: 1s, repeats: 4, \
         workload: {rate: 1k, value_size: 64KiB, reads: 0%}, figures: [{name: one}]}",
    );
    limited("-v", folder.path(), "run test.yaml --jobs 4 --out out", 0);
    assert_eq!(statuses(&folder.path().join("out")), [Status::Ok; 4]);
}

#[test]
fn a_snapshot_that_nothing_foretold_fails_its_run_and_not_the_process() {
    let folder = folder_with(
        "{testbed: sim, protocols: raft, replicas: 3, warmup: 0s, duration: 2s, \
         workload: {rate: 750, value_size: 64KiB, reads: 0%}, figures: [{name: one}], \
         faults: {kind: pause, target: 2, duration: 1900ms}}",
    );
    let printed = limited("-v", folder.path(), "run test.yaml --out out", 1);
    assert!(printed.contains("out of memory") && !printed.contains("will likely fail"));
}
