//! The settings of a run's clients and faults that the released [`Run`] has no field for.

use std::time::Duration;

use racs_client::Load;
use racs_faults::ScheduledFault;

use crate::Run;

#[derive(Clone, Debug, Default)]
pub(crate) struct Additions {
    pub batch_size: Option<usize>,
    pub batch_time: Option<Duration>,
    /// One for each of [`Run::faults`].
    pub when_leading: Vec<Option<Duration>>,
}

impl Additions {
    pub fn load(&self, run: &Run, client: usize) -> Load {
        let load = run.load(client);
        Load {
            batch_size: self.batch_size.unwrap_or(load.batch_size),
            batch_time: self.batch_time.unwrap_or(load.batch_time),
            ..load
        }
    }

    pub fn schedule(&self, run: &Run) -> Vec<ScheduledFault> {
        let scheduled = run.faults.iter().enumerate().map(|(place, fault)| {
            let mut fault = fault.scheduled(place as u64);
            fault.when_leading = self.when_leading.get(place).copied().flatten();
            fault
        });
        scheduled.collect()
    }
}
