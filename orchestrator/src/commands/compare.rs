//! `racs compare`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::ValueHint;
use racs_process::print;
use racs_results::{Safety, Summary};

use crate::exit::{BadInput, Exit};

#[derive(clap::Args)]
pub struct Args {
    /// The results to hold the new ones against
    #[arg(value_hint = ValueHint::DirPath)]
    baseline: PathBuf,
    /// The new results
    #[arg(value_hint = ValueHint::DirPath)]
    new: PathBuf,
    /// How much worse a figure may be, as in `10%` or `0.1`
    #[arg(long, default_value = "10%", value_parser = tolerance)]
    tolerance: f64,
}

/// Unlike a share, this may pass 100%: a latency can double.
fn tolerance(text: &str) -> Result<f64, &'static str> {
    let (digits, whole, most) = match text.trim().strip_suffix('%') {
        Some(digits) => (digits, 100.0, 1e6),
        // A bare 10 is more likely meant as 10% than as 1000%.
        None => (text, 1.0, 1.0),
    };
    match digits.trim().parse::<f64>() {
        Ok(number) if (0.0..=most).contains(&number) => Ok(number / whole),
        _ => Err("write a percentage such as 10%, or a share from 0 to 1"),
    }
}

pub fn run(args: Args) -> anyhow::Result<Exit> {
    let ((baseline, before), (new, after)) = (read(&args.baseline)?, read(&args.new)?);
    let comparison = racs_analysis::compare(&baseline, &new, args.tolerance);
    if comparison.shared == 0 {
        let message = "the two results have no run with the same settings; compare results of one \
            experiment, changed with --set if need be";
        return Err(BadInput(message.into()).into());
    }
    if before != after {
        print(format!("The transports differ: {before} → {after}"));
    }
    print(&comparison);
    Ok(if new.iter().any(|row| row.safety == Safety::Violated) {
        Exit::Violation
    } else if comparison.regressions.is_empty() {
        Exit::Done
    } else {
        Exit::Failed
    })
}

/// The rows of a results folder, and their transports. The rows of a reproduction are told apart
/// by their figure.
fn read(path: &Path) -> Result<(Vec<Summary>, String), BadInput> {
    let (mut rows, mut transports) = (Vec::new(), BTreeSet::new());
    for folder in super::report::open(path)? {
        let figure = ("figure".to_owned(), folder.manifest.name.clone());
        let own = folder.summary()?;
        transports.insert(racs_analysis::transports(&folder, &own));
        for mut row in own {
            row.swept
                .extend((folder.path() != path).then(|| figure.clone()));
            rows.push(row);
        }
    }
    Ok((rows, Vec::from_iter(transports).join(", ")))
}
