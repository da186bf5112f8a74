//! `racs table`.

use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::{ValueEnum, ValueHint};
use racs_analysis::Pooled;
use racs_process::{print, say};
use racs_results::Safety;
use racs_runner::text::plain;

use super::compare::Side;
use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// A folder that `racs run` or `racs reproduce` wrote
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    folder: PathBuf,
    /// How to write the table
    #[arg(long, ignore_case = true, default_value = "markdown")]
    format: Format,
    /// The figures to show [default: throughput,answered_percent,p50_ms,p99_ms]
    #[arg(long, value_name = "COLUMN", value_delimiter = ',', ignore_case = true,
          value_parser = PossibleValuesParser::new(Pooled::known_columns()))]
    columns: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    #[value(alias = "md")]
    Markdown,
    #[value(alias = "tex")]
    Latex,
    Csv,
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let results = Side::read(&args.folder, &super::report::open(&args.folder)?)?;
    if results.rows.is_empty() {
        let folder = args.folder.display();
        return Err(BadInput(format!(
            "no run in {folder} has finished; go on with --resume"
        ))
        .into());
    }
    for line in &results.gaps {
        say(format!("warning: {}", plain(line)));
    }
    // A search shows only its peak, and the violation may be in another of its probes.
    for row in (results.rows.iter()).filter(|row| row.safety == Safety::Violated) {
        say(format!("warning: {} violated safety", plain(&row.run)));
    }
    let columns = Vec::from_iter(args.columns.iter().map(|name| name.to_lowercase()));
    let table = Pooled::new(&results.rows, &columns);
    print(match args.format {
        Format::Markdown => table.to_markdown(),
        Format::Latex => table.to_latex(),
        Format::Csv => table.to_csv(),
    });
    Ok(Exit::Done)
}
