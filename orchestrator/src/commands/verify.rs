//! `racs verify`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::ValueHint;
use racs_process::{print, say};
use racs_results::safety::Checked;
use racs_results::{history, recorded_violation};
use racs_safety::{Promise, Verdict, check_operations};

use crate::exit::{BadInput, Exit};

const VIOLATED: &str = "its run recorded a violation:";

#[derive(clap::Args)]
pub struct Args {
    /// A history with one operation on each line, as in `runs/RUN/history.jsonl`
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// Let a write take effect after its answer, until the next read, as in `epaxos-commit`
    #[arg(long)]
    writes_at_commit: bool,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    if args.file.is_dir() {
        let folder = args.file.display();
        let message = format!("{folder} is a folder; name a file, such as runs/RUN/history.jsonl");
        return Err(BadInput(message).into());
    }
    let (mut operations, names) = history::read(&args.file).map_err(BadInput::from)?;
    let (written, violation) = recorded_beside(&args.file);
    // What is left of a history proves nothing either way: the write that a read saw may be gone.
    if let Some(written) = written.filter(|&written| written > operations.len() as u64) {
        let cut = format!(
            "the file is cut short: it has {} of the {written} operations that its run wrote; \
             `racs run --resume` makes the run again",
            operations.len()
        );
        return Ok(match violation {
            Some(part) => conclude(&format!("{cut}\n{VIOLATED}\n{part}"), Exit::Violation),
            None => conclude(&format!("undecided: {cut}"), Exit::Failed),
        });
    }
    let promise = match args.writes_at_commit {
        true => Promise::WritesAtCommit,
        false => Promise::Linearizable,
    };
    let checked = check_operations(&mut operations, promise);
    let verdict = match operations.is_empty() {
        true => Verdict::Unknown("the file holds no operation".into()),
        false => Verdict::of_legality(&checked, &names),
    };
    let (count, keys) = (checked.operations, checked.keys);
    let size = format!(
        "{count} operations on {keys} key{}",
        if keys == 1 { "" } else { "s" }
    );
    let (text, exit) = match verdict {
        Verdict::Ok => (format!("linearizable: {size}"), Exit::Done),
        Verdict::Unknown(why) => (format!("undecided: {why}"), Exit::Failed),
        Verdict::Violated(part) => (format!("not linearizable: {size}\n{part}"), Exit::Violation),
    };
    let exit = match violation.filter(|_| exit != Exit::Violation) {
        Some(part) => conclude(
            &format!("this file shows no violation, but {VIOLATED}\n{part}"),
            Exit::Violation,
        ),
        None => conclude(&text, exit),
    };
    if let (Exit::Done, Verdict::Unknown(why)) = (exit, Verdict::of_evidence(&checked)) {
        say(format!("note: this proves little, as {why}"));
    }
    Ok(exit)
}

fn conclude(text: &str, exit: Exit) -> Exit {
    print(racs_runner::text::plain(text));
    exit
}

/// For a history in its run's folder: how many operations the run wrote there, and its violation.
fn recorded_beside(file: &Path) -> (Option<u64>, Option<String>) {
    let Some(run) = file.parent().filter(|_| file.ends_with("history.jsonl")) else {
        return (None, None);
    };
    let checked = fs::read(run.join("safety.json")).unwrap_or_default();
    let checked = serde_json::from_slice::<Checked>(&checked).ok();
    (checked.map(|checked| checked.kept), recorded_violation(run))
}
