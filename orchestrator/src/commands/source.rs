//! The arguments that name an experiment and change it.

use std::path::PathBuf;

use clap::ValueHint;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use racs_plan::{Overrides, Plan, Testbed};

use crate::exit::BadInput;

#[derive(clap::Args)]
pub struct Source {
    /// The experiment, in YAML
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    #[command(flatten)]
    changes: Changes,
}

#[derive(clap::Args)]
pub struct Changes {
    /// Where to run, in place of the experiment's `testbed`
    #[arg(long, ignore_case = true, value_parser = testbeds())]
    testbed: Option<Testbed>,
    /// Replace a setting, as in `--set tuning.view_timeout=1s` or `--set 'workload.rate=[1k, 5k]'`
    #[arg(long, value_name = "PATH=VALUE")]
    set: Vec<String>,
}

fn testbeds() -> impl TypedValueParser<Value = Testbed> {
    PossibleValuesParser::new(Testbed::ALL.map(Testbed::name)).try_map(|name| name.parse())
}

impl Source {
    pub fn plan(&self) -> Result<Plan, BadInput> {
        Plan::load(&self.file, &self.changes.overrides())
            .map_err(|error| BadInput(error.to_string()))
    }
}

impl Changes {
    pub fn overrides(&self) -> Overrides {
        Overrides {
            testbed: self.testbed,
            set: self.set.clone(),
        }
    }
}
