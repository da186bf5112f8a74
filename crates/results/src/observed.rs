//! All that a testbed hands over: the measurements, and what each client was told.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::history::{Action, History, Operation};
use crate::trace::Trace;
use crate::{ClientMeasurement, Kinds, Measurements, ReplicaLog, Service};

/// All that one run showed.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Observed {
    /// Its clients' `history` is empty: the operations are in `logs`.
    pub measurements: Measurements,
    /// By client number.
    pub logs: Vec<ClientLog>,
    /// What the clients read after the run.
    pub read_back: Vec<ClientLog>,
    /// How many such reads were planned.
    pub planned_reads: u64,
    /// By replica number. Empty for an outside system.
    pub replica_logs: Vec<ReplicaLog>,
    pub trace: Option<Trace>,
}

/// What one client was told.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientLog {
    pub client: usize,
    /// How many commands it made, on any key.
    pub issued: u64,
    /// Every operation on the checked keys, which are the same for all clients.
    pub history: History,
    /// A key that was too busy to keep whole, and the time from which its calls are left out.
    pub cut: Option<(u64, i64)>,
    /// By how much its times may be wrong.
    pub clock_error_ns: i64,
    /// Why the commands that were due in the window failed, and how many for each reason.
    pub errors: BTreeMap<String, u64>,
    pub service: Service,
    /// `None` if writes were not told apart.
    pub write_service: Option<Service>,
    /// `None` if they were not told apart.
    pub kinds: Option<Kinds>,
}

impl Observed {
    pub fn add_client(&mut self, (measurement, log): (ClientMeasurement, ClientLog)) {
        self.measurements.clients.push(measurement);
        self.logs.push(log);
    }

    /// How many commands all clients made.
    pub fn issued(&self) -> u64 {
        self.all_logs().map(|log| log.issued).sum()
    }

    /// One history of all clients, in no order, in which every key is whole.
    pub fn operations(&self) -> Vec<Operation> {
        let cuts = (self.logs.iter()).filter_map(|log| Some((log.cut?, log.clock_error_ns)));
        let cut = cuts.map(|((key, time), error)| (key, time - error)).min();
        let count = self.all_logs().map(|log| log.history.len()).sum();
        let mut operations = Vec::with_capacity(count);
        for log in self.all_logs() {
            operations.extend(log.history.iter().filter_map(|mut operation| {
                operation.client = log.client as u32;
                // A wider interval allows more orders, so skew can never look like a violation.
                operation.call_ns = operation.call_ns.saturating_sub(log.clock_error_ns);
                operation.return_ns = operation.return_ns.saturating_add(log.clock_error_ns);
                operation.cut_at(cut)
            }));
        }
        operations
    }

    /// The keys that any client tried to write and that are checked to the end, in order.
    pub fn written_keys(&self) -> Vec<u64> {
        let cut = self.logs.iter().find_map(|log| Some(log.cut?.0));
        let operations = self.logs.iter().flat_map(|log| log.history.iter());
        let writes = operations.filter(|one| one.action != Action::Get && Some(one.key) != cut);
        let mut keys = Vec::from_iter(writes.map(|write| write.key));
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    fn all_logs(&self) -> impl Iterator<Item = &ClientLog> {
        self.logs.iter().chain(&self.read_back)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::{Outcome, Value};

    #[test]
    fn times_are_widened_and_a_busy_key_ends_where_the_first_client_cut_it() {
        let get = |(key, call_ns, return_ns)| {
            let mut get = Operation::called(Action::Get, key, Some(Value::new(1)), call_ns);
            get.end(Outcome::Ok, return_ns);
            get
        };
        let log = |cut_ns, times: &[_]| ClientLog {
            history: times.iter().copied().map(get).collect(),
            cut: Some((7, cut_ns)),
            clock_error_ns: 2,
            ..ClientLog::default()
        };
        let late = [(7, 10, 20), (7, 40, 47), (7, 60, 70), (8, 60, 70)];
        let observed = Observed {
            logs: vec![log(50, &[]), log(90, &late)],
            ..Observed::default()
        };
        let times = |one: Operation| (one.key, one.call_ns, one.return_ns);
        let kept = Vec::from_iter(observed.operations().into_iter().map(times));
        assert_eq!(kept, [(7, 8, 22), (7, 38, i64::MAX), (8, 58, 72)]);
    }
}
