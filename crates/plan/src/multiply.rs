//! From the lists of one variant to its runs.

use std::time::Duration;

use racs_config::error::Invalid;
use racs_config::units::{Period, Rate};
use racs_faults::{Fault, FaultKind, ScheduledFault};
use racs_network::Topology;

use crate::choices::{Durability, Testbed};
use crate::experiment::Experiment;
use crate::limits::{MAX_FAULTS, MAX_PERIOD, MAX_REPLICAS, MAX_RUNS, MAX_STRIKES};
use crate::run::Run;

impl Experiment {
    /// The runs that its lists and repeats multiply into, not yet named.
    pub(crate) fn runs(
        &self,
        swept: &[(String, String)],
        most: usize,
    ) -> Result<Vec<Run>, Invalid> {
        let rates = self.workload.rates()?;
        self.check_lists(rates)?;
        self.check_times()?;
        self.safety.check()?;
        let lists = [self.protocols.len(), self.replicas.len(), rates.len()];
        if lists
            .into_iter()
            .fold(self.repeats as usize, usize::saturating_mul)
            > most
        {
            let message = format!("the experiment has more than the limit of {MAX_RUNS} runs");
            return Err(Invalid::new("workload.rate", message));
        }
        let (workload, tuning) = (self.workload.resolve()?, self.tuning.resolve()?);
        let mut runs = Vec::new();
        for &replicas in &self.replicas {
            let bandwidth = self.network.bandwidth.map(|cap| cap.0);
            let topology = Topology::new(replicas, self.located.clone(), bandwidth);
            let faults = self.faults_in(&topology)?;
            for protocol in &self.protocols {
                for rate in rates {
                    runs.extend((1..=self.repeats).map(|repeat| Run {
                        name: String::new(),
                        testbed: self.testbed,
                        protocol: protocol.clone(),
                        replicas,
                        topology: topology.clone(),
                        store: self.store,
                        durability: self.durability,
                        tls: self.tls.unwrap_or(self.testbed == Testbed::Ec2),
                        workload: workload.clone(),
                        rate: rate.0,
                        saturate: self.workload.saturate.clone(),
                        warmup: self.warmup.0,
                        duration: self.duration.0,
                        drain: self.drain.0,
                        seed: self.seed,
                        repeat,
                        tuning: tuning.clone(),
                        faults: faults.iter().filter_map(ScheduledFault::released).collect(),
                        sim: self.sim.clone(),
                        swept: swept.to_vec(),
                        expect: self.expect.released(),
                    }));
                }
            }
        }
        Ok(runs)
    }

    fn check_lists(&self, rates: &[Rate]) -> Result<(), Invalid> {
        if self.protocols.is_empty() {
            let help = "name at least one, as in `protocols: [racs, raft]`";
            return Err(Invalid::new("protocols", "`protocols` is missing or empty").help(help));
        }
        if self.replicas.is_empty() {
            return Err(Invalid::new("replicas", "`replicas` is empty").help("write `replicas: 5`"));
        }
        for (index, &replicas) in self.replicas.iter().enumerate() {
            Invalid::unless_within("replicas", replicas, 1..=MAX_REPLICAS)
                .map_err(|invalid| invalid.path(format!("replicas.{index}")))?;
        }
        Invalid::unless_within("repeats", self.repeats as usize, 1..=MAX_RUNS)?;
        Invalid::unless_at_most("regions", self.regions.len(), MAX_REPLICAS)?;
        Invalid::unless_at_most("faults", self.faults.len(), MAX_FAULTS)?;
        distinct("protocols", &self.protocols)?;
        distinct("replicas", &self.replicas)?;
        distinct("workload.rate", rates)
    }

    fn check_times(&self) -> Result<(), Invalid> {
        let (zero, most) = (Period::default(), Period(MAX_PERIOD));
        let one_bucket = Period(Duration::from_millis(100));
        Invalid::unless_within("warmup", self.warmup, zero..=most)?;
        Invalid::unless_within("duration", self.duration, one_bucket..=most)?;
        Invalid::unless_within("drain", self.drain, zero..=most)
    }

    fn faults_in(&self, topology: &Topology) -> Result<Vec<ScheduledFault>, Invalid> {
        let mut strikes = 0;
        let faults = self.faults.iter().enumerate().map(|(index, settings)| {
            let fault = settings
                .resolve(topology, self.duration.0, index as u64)
                .map_err(|invalid| Invalid {
                    path: format!("faults.{index}.{}", invalid.path),
                    ..invalid
                })?;
            if matches!(fault.kind, FaultKind::Disk { .. }) && self.durability == Durability::Memory {
                let invalid = Invalid::new(format!("faults.{index}.kind"), "the replicas use no disk");
                return Err(invalid.help("set `durability: disk`"));
            }
            if fault.released().as_ref().is_some_and(Fault::restarts) && self.durability == Durability::Memory {
                let message = "a replica that restarts without its state could break its promises";
                let help = "set `durability: disk`, or remove this crash's `duration` and `epoch`";
                return Err(Invalid::new(format!("faults.{index}.kind"), message).help(help));
            }
            let (more, setting) = settings.strikes(&fault, topology.replicas, self.duration.0);
            strikes += more;
            if strikes > MAX_STRIKES {
                let message = format!(
                    "the faults would strike a replica {strikes} times, and the limit is {MAX_STRIKES}"
                );
                let help = format!("give a longer `{setting}`, a shorter `duration` or fewer targets");
                return Err(Invalid::new(format!("faults.{index}.{setting}"), message).help(help));
            }
            Ok(fault)
        });
        faults.collect()
    }
}

fn distinct<T: PartialEq>(path: &str, items: &[T]) -> Result<(), Invalid> {
    match (1..items.len()).find(|&index| items[..index].contains(&items[index])) {
        Some(index) => Err(Invalid::new(
            format!("{path}.{index}"),
            format!("`{path}` lists this twice"),
        )
        .help("remove one; `repeats` makes a run more than once")),
        None => Ok(()),
    }
}
