//! `racs init`.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::ValueHint;

use crate::exit::{BadInput, Exit};
use crate::output;

const STARTER: &str = include_str!("starter.yaml");

#[derive(clap::Args)]
pub struct Args {
    /// The file to make, or `-` for standard output
    #[arg(default_value = "experiment.yaml", value_hint = ValueHint::FilePath)]
    file: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    if args.file.as_os_str() == "-" {
        output::print(STARTER)?;
        return Ok(Exit::Done);
    }
    let name = args.file.display();
    let mut file = File::create_new(&args.file).map_err(|error| {
        BadInput(match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{name} exists already; name another file, as in `racs init other.yaml`")
            }
            _ => format!("cannot make {name}: {error}"),
        })
    })?;
    (file.write_all(STARTER.as_bytes())).with_context(|| format!("cannot write {name}"))?;
    eprintln!("Wrote {name}. Edit it, then give it to `racs run`.");
    Ok(Exit::Done)
}
