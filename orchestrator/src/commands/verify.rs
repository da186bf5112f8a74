//! `racs verify`.

use std::path::PathBuf;

use clap::ValueHint;
use racs_process::{print, say};
use racs_results::history;
use racs_safety::{Promise, Verdict, check_operations};

use crate::exit::{BadInput, Exit};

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
    print(racs_runner::text::plain(&text));
    if let (Exit::Done, Verdict::Unknown(why)) = (exit, Verdict::of_evidence(&checked)) {
        say(format!("note: this proves little, as {why}"));
    }
    Ok(exit)
}
