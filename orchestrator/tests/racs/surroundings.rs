//! Closed and full streams, hang-ups, paths that are not UTF-8, and a full disk.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use racs_results::Folder;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::RACS;
use crate::cli::{folder_with, racs};
use crate::runner::{SMALL, SWEEP};
use crate::support::{Experiment, Invocation, assert_flawless, output_of};

fn closed() -> Stdio {
    std::io::pipe().unwrap().1.into()
}

fn full() -> Stdio {
    File::options()
        .write(true)
        .open("/dev/full")
        .unwrap()
        .into()
}

fn command(folder: impl AsRef<Path>, line: &str) -> Command {
    let mut command = Command::new(RACS);
    command
        .args(line.split(' '))
        .current_dir(folder)
        .stdin(Stdio::null());
    command
}

#[test]
fn every_command_does_its_work_whatever_becomes_of_its_streams() {
    // Each command, its usual exit code, and its code if its results are lost.
    let lines = [
        ("run test.yaml --out a", 0, 1),
        (
            "run test.yaml --out unsafe --set sim.stale_reads=true --set workload.rate=2k",
            3,
            3,
        ),
        ("run missing.yaml", 2, 2),
        ("compare a a", 0, 1),
        ("report a", 0, 1),
        ("check test.yaml", 0, 1),
        ("chaos --protocol raft --seeds 1", 0, 1),
        ("init", 0, 0),
        ("init -", 0, 1),
        ("schema", 0, 1),
        ("completions bash", 0, 1),
        ("replica cluster.yaml --init", 0, 1),
        ("no-such-command", 2, 2),
    ];
    for is_full in [false, true] {
        let folder = folder_with(SMALL);
        let stream = if is_full { full } else { closed };
        for (line, usual, lost) in lines {
            let status = command(&folder, line)
                .stdout(stream())
                .stderr(stream())
                .status();
            assert_eq!(
                status.unwrap().code(),
                Some(if is_full { lost } else { usual }),
                "{line}"
            );
        }
        for made in ["a/report.html", "unsafe/report.html", "cluster.secrets"] {
            assert!(folder.path().join(made).is_file(), "{made}");
        }
    }
}

#[test]
fn lost_progress_is_no_failure_and_lost_results_are_named() {
    let mut quiet = Experiment::new(SMALL);
    quiet.command.stderr(full());
    quiet.run(0).assert_printed(&["p50"]);
    let mut lost = Experiment::new(SMALL);
    lost.command.stdout(full());
    lost.run(1)
        .assert_printed(&["Report: ", "cannot write to standard output: No space"]);
}

/// The tests may themselves run under `nohup`, so they say how SIGHUP is to be inherited.
#[allow(unsafe_code)]
fn on_hangup(command: &mut Command, disposition: libc::sighandler_t) -> &mut Command {
    // SAFETY: `signal` may be called between fork and exec.
    unsafe {
        command.pre_exec(move || {
            libc::signal(libc::SIGHUP, disposition);
            Ok(())
        })
    }
}

fn hung_up(disposition: libc::sighandler_t) -> Invocation {
    let mut experiment = Experiment::new(SWEEP);
    on_hangup(&mut experiment.command, disposition).args(["--jobs", "1"]);
    let mut sweep = experiment.start();
    sweep.until("a run", |sweep| {
        sweep.printed().contains("[1/").then_some(())
    });
    // A terminal that closes sends one, and its shell another.
    let hang_up = |sweep: &Invocation| kill_process(Pid::from_child(&sweep.child), Signal::HUP);
    hang_up(&sweep).unwrap();
    std::thread::yield_now();
    hang_up(&sweep).unwrap();
    sweep
}

#[test]
fn a_hangup_stops_an_experiment_with_a_report_unless_under_nohup() {
    let stopped = hung_up(libc::SIG_DFL).exits_with(130);
    assert!(stopped.results().join("report.html").is_file());
    let whole = hung_up(libc::SIG_IGN).exits_with(0);
    assert!(stopped.rows().len() < whole.rows().len());
}

#[test]
fn a_hangup_stops_a_served_cluster_as_sigterm_does() {
    let mut serve = command(".", "serve --resp-port 0");
    let serve = on_hangup(&mut serve, libc::SIG_DFL)
        .stdout(Stdio::piped())
        .stderr(full());
    let mut serve = serve.spawn().unwrap();
    let mut lines = BufReader::new(serve.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().starts_with("Ready")));
    kill_process(Pid::from_child(&serve), Signal::HUP).unwrap();
    assert_eq!(serve.wait().unwrap().code(), Some(130));
}

#[test]
fn no_folder_needs_a_name_in_utf8() {
    let parent = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let latin1 = OsStr::from_bytes(b"caf\xe9");
    let folder = parent.path().join(latin1);
    let (temporary, file) = (folder.join("tmp"), folder.join(latin1));
    fs::create_dir_all(&temporary).unwrap();
    fs::hard_link(RACS, folder.join("racs")).unwrap();
    let yaml = "{protocols: racs, replicas: 3, durability: disk, store: redis, \
        workload: {rate: 500}, warmup: 0s, duration: 200ms, drain: 2m}";
    fs::write(&file, yaml).unwrap();

    let mut run = Command::new(folder.join("racs"));
    run.arg("run")
        .arg(&file)
        .arg("--out")
        .arg(folder.join("out"));
    output_of(run.current_dir(&folder).env("TMPDIR", &temporary));
    assert_flawless(&Folder::open(folder.join("out")).unwrap().rows().unwrap()[0]);
    assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
}

#[test]
fn a_path_that_must_be_utf8_is_named() {
    let parent = TempDir::new().unwrap();
    let folder = parent.path().join(OsStr::from_bytes(b"caf\xe9"));
    fs::create_dir(&folder).unwrap();
    let yaml = "{protocols: mine, workload: {rate: 1}, \
        systems: {mine: {driver: resp, start: [sh, test.yaml], files: [test.yaml]}}}";
    fs::write(folder.join("test.yaml"), yaml).unwrap();
    assert!(
        racs(&folder, &["run", "test.yaml"], 2)
            .err
            .contains("is not UTF-8")
    );

    let served = command(".", "serve --resp-port 0 --data")
        .arg(&folder)
        .output()
        .unwrap();
    assert_eq!(served.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&served.stderr).contains("is not UTF-8"));
}

/// Runs a command that must fail, since no file may pass `blocks` of 512 bytes. Gives its errors.
fn without_room(folder: &TempDir, signal: &str, blocks: u32, line: &str) -> String {
    let script =
        format!(r#"trap {signal} XFSZ; ulimit -c 0; ulimit -f {blocks}; exec "$0" {line}"#);
    let mut shell = Command::new("sh");
    let output = shell
        .args(["-c", &script, RACS])
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(!output.status.success(), "{line}");
    String::from_utf8(output.stderr).unwrap()
}

/// With these, a write past the limit fails, or else kills.
const FAILS: &str = "''";
const KILLS: &str = "-";

#[test]
fn an_experiment_that_had_no_room_is_resumed_from_wherever_it_got() {
    let folder = folder_with(SMALL);
    let table = racs(&folder, &["run", "test.yaml"], 0).out;
    let cases = [(FAILS, 0), (KILLS, 0), (FAILS, 1), (FAILS, 4), (KILLS, 4)];
    for (number, (signal, blocks)) in (2..).zip(cases) {
        let complaint = without_room(&folder, signal, blocks, "run test.yaml");
        assert!(
            signal == KILLS || complaint.contains("File too large"),
            "{complaint}"
        );
        assert_eq!(
            racs(&folder, &["run", "test.yaml", "--resume"], 0).out,
            table
        );
        let report = format!("racs-results/test-{number}/report.html");
        assert!(folder.path().join(report).is_file());
    }
}

#[test]
fn a_folder_that_only_looks_half_made_is_left_alone() {
    let folder = folder_with(SMALL);
    let path = |name| folder.path().join("mine").join(name);
    fs::create_dir_all(path("runs")).unwrap();
    fs::write(path("experiment.yaml"), SMALL).unwrap();
    let refused = racs(
        &folder,
        &["run", "test.yaml", "--out", "mine", "--resume"],
        2,
    );
    assert!(refused.err.contains("not empty"));
    assert_eq!(fs::read_to_string(path("experiment.yaml")).unwrap(), SMALL);
}

#[test]
fn a_starter_file_that_had_no_room_can_be_made_again() {
    let folder = TempDir::new().unwrap();
    for line in ["init", "replica cluster.yaml --init"] {
        assert!(without_room(&folder, FAILS, 0, line).contains("cannot write"));
        output_of(&mut command(&folder, line));
    }
}
