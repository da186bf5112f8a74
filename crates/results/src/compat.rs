//! Conversions to and from the released types, which cannot grow.

use crate::history::{self, Action, Outcome, Value};
use crate::{ClientLog, ClientMeasurement, Gap, Measurements, Observed, Op, Operation, Silence};

impl From<Operation> for history::Operation {
    fn from(released: Operation) -> Self {
        let action = match released.op {
            Op::Get => Action::Get,
            Op::Put => Action::Put,
        };
        let value = released.value.map(Value::new);
        let mut operation = Self::called(action, released.key, value, released.call_ns);
        operation.client = released.client as u32;
        if let Some(return_ns) = released.return_ns {
            operation.end(Outcome::Ok, return_ns);
        }
        operation
    }
}

/// The nearest that the released type can say. It never makes a legal history illegal.
fn released(operation: history::Operation, client: usize) -> Option<Operation> {
    let (op, value) = match operation.action {
        _ if operation.may_write() => (Op::Put, operation.value),
        Action::Get => (Op::Get, operation.value),
        _ => (Op::Get, operation.observed()?),
    };
    let is_answered = matches!(operation.outcome, Outcome::Ok | Outcome::FoundOther);
    Some(Operation {
        client,
        op,
        key: operation.key,
        value: value.map(Value::number),
        call_ns: operation.call_ns,
        return_ns: is_answered.then_some(operation.return_ns),
    })
}

impl From<Gap> for Silence {
    fn from(gap: Gap) -> Self {
        Self {
            from_ns: gap.from_ns,
            until_ns: gap.until_ns,
            waiting_from_ns: gap.due_ns.map(|due| due.max(gap.from_ns)),
        }
    }
}

impl From<Silence> for Gap {
    fn from(silence: Silence) -> Self {
        Self {
            from_ns: silence.from_ns,
            until_ns: silence.until_ns,
            due_ns: silence.waiting_from_ns,
            usual_ns: 0,
        }
    }
}

impl ClientLog {
    /// Takes over the history of a measurement that came without a log.
    #[doc(hidden)]
    pub fn take_from(measurement: &mut ClientMeasurement, client: usize) -> Self {
        let mut log = Self {
            client,
            history: measurement.history.drain(..).map(Into::into).collect(),
            ..Self::default()
        };
        let offered = measurement.buckets.iter().map(|bucket| bucket.offered);
        log.issued = offered.sum::<u64>().max(log.history.len() as u64);
        (log.service.gaps).extend(measurement.silences.iter().map(|&one| Gap::from(one)));
        log
    }

    /// Puts the history into a measurement, for a caller that takes no log.
    #[doc(hidden)]
    pub fn put_into(&self, measurement: &mut ClientMeasurement) {
        let history = self.history.iter().filter_map(|one| one.cut_at(self.cut));
        (measurement.history).extend(history.filter_map(|one| released(one, self.client)));
        measurement.history.sort_by_key(|one| one.call_ns);
    }
}

impl From<Measurements> for Observed {
    fn from(mut measurements: Measurements) -> Self {
        let clients = measurements.clients.iter_mut().zip(0..);
        let logs = clients.map(|(one, client)| ClientLog::take_from(one, client));
        Self {
            logs: logs.collect(),
            measurements,
            ..Self::default()
        }
    }
}

impl From<Observed> for Measurements {
    fn from(observed: Observed) -> Self {
        let operations = observed.operations();
        let mut measurements = observed.measurements;
        for operation in operations {
            let client = operation.client as usize;
            if let Some(measurement) = measurements.clients.get_mut(client) {
                measurement.history.extend(released(operation, client));
            }
        }
        measurements
    }
}
