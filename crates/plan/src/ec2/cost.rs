//! What a plan will cost on EC2. It errs on the high side.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use racs_network::Region;

use super::prices::{INSTANCES_DATED, TRAFFIC_DATED};
use super::{Dollars, Ec2Settings};
use crate::safety::READ_BACK;
use crate::{Plan, Run};

/// Booting the hosts, checking them, and removing them.
const SET_UP: Duration = Duration::from_secs(6 * 60);
/// Starting a run's nodes, the usual read-back, and fetching the results.
const BETWEEN_RUNS: Duration = Duration::from_secs(10);

/// Covers headers, replies, acknowledgements and commands that are sent again.
const TRAFFIC_OVERHEAD: f64 = 2.0;
/// What each link between regions carries with no load, in bytes a second.
const IDLE_LINK: f64 = 50e3;
/// A search is priced as if each of its runs were at the lower of these two rates.
const SEARCH_COMMANDS: f64 = 500e3;
const SEARCH_BYTES: f64 = 50e6;

/// The hosts, time and money that a plan needs. It prints as the lines that `racs check` shows.
#[derive(Clone, Debug)]
pub struct Estimate {
    settings: Ec2Settings,
    pub hosts: BTreeMap<Region, usize>,
    /// From the launch to the end of the last run.
    pub time: Duration,
    /// How long the hosts stay after that.
    pub kept: Duration,
    /// Sent between regions.
    pub gigabytes: f64,
    pub traffic: Dollars,
    searches: bool,
}

impl Estimate {
    pub fn of(plan: &Plan, keep: bool) -> Self {
        let settings = &plan.experiment.ec2;
        let mut hosts = settings.replicas_by_region(&plan.runs);
        if !settings.colocate {
            hosts.values_mut().for_each(|count| *count *= 2);
        }
        let over_runs = |of_one: fn(&Ec2Settings, &Run) -> f64| -> f64 {
            let of_all = |run| of_one(settings, run) * f64::from(run.most_runs());
            plan.runs.iter().map(of_all).sum()
        };
        Self {
            settings: settings.clone(),
            hosts,
            time: SET_UP + plan.longest() + between_runs(plan),
            kept: settings.keep_for.0 * u32::from(keep),
            gigabytes: over_runs(gigabytes),
            traffic: Dollars(over_runs(traffic)),
            searches: plan.runs.iter().any(|run| run.saturate.is_some()),
        }
    }

    pub fn total(&self) -> Dollars {
        Dollars(self.hosts_for(self.time + self.kept).0 + self.traffic.0)
    }

    /// The cost of all the hosts for this long.
    pub fn hosts_for(&self, time: Duration) -> Dollars {
        // A plan for `ec2` has been checked to have every price.
        let hourly = |(&region, &count): (&Region, &usize)| {
            self.settings.host_hour(region).unwrap_or(f64::INFINITY) * count as f64
        };
        Dollars(self.hosts.iter().map(hourly).sum::<f64>() * time.as_secs_f64() / 3600.0)
    }

    /// Fails, with the remedy, if the total is above `max_cost`.
    pub fn check_limit(&self) -> Result<(), String> {
        match self.settings.max_cost {
            Some(limit) if self.total() > limit => Err(format!(
                "the estimated cost of {} is above `ec2.max_cost`, which is {limit}; raise it, or \
                 ask for fewer runs, lower rates or smaller hosts",
                self.total()
            )),
            _ => Ok(()),
        }
    }
}

/// Holds a running cluster to `max_cost`, since it may be slower, or search higher, than estimated.
#[derive(Clone, Debug)]
pub struct Budget {
    estimate: Estimate,
    traffic: f64,
}

impl Budget {
    pub fn new(estimate: Estimate) -> Self {
        Self {
            estimate,
            traffic: 0.0,
        }
    }

    /// Counts a run that starts `elapsed` after the launch, or refuses one that would cost too much.
    pub fn admit(&mut self, run: &Run, elapsed: Duration) -> Result<(), String> {
        let Estimate { settings, kept, .. } = &self.estimate;
        let traffic = self.traffic + traffic(settings, run);
        let hosts = self.estimate.hosts_for(elapsed + run.longest() + *kept);
        let total = Dollars(hosts.0 + traffic);
        if let Some(limit) = settings.max_cost.filter(|&limit| total > limit) {
            return Err(format!(
                "not started, as it would take the cost to about {total}, above `ec2.max_cost`, \
                 which is {limit}; --resume goes on, with the whole limit again"
            ));
        }
        self.traffic = traffic;
        Ok(())
    }

    /// The estimated cost of the admitted runs, and of the hosts for this long.
    pub fn spent(&self, time: Duration) -> Dollars {
        Dollars(self.estimate.hosts_for(time).0 + self.traffic)
    }
}

/// A command crosses to the leader's region, and from there to each replica outside it.
fn gigabytes(settings: &Ec2Settings, run: &Run) -> f64 {
    let spread = settings.spread(run);
    let fewest = spread.values().min().copied().unwrap_or(0);
    let far_replicas = (run.replicas - fewest) as f64;
    let crossings = far_replicas + far_replicas / run.replicas as f64;
    let command = (1 + run.workload.key_size + run.workload.value_size) as f64;
    let rate = match run.saturate {
        Some(_) => SEARCH_COMMANDS.min(SEARCH_BYTES / command).max(run.rate),
        None => run.rate,
    };
    let load = rate * command * crossings * TRAFFIC_OVERHEAD;
    let idle = IDLE_LINK * far_replicas * run.replicas as f64;
    (load + idle) * (run.warmup + run.duration).as_secs_f64() / 1e9
}

fn between_runs(plan: &Plan) -> Duration {
    let read_back = |run| plan.experiment.checks(run).client.read_back;
    let each = |run| (BETWEEN_RUNS + read_back(run).saturating_sub(READ_BACK)) * run.most_runs();
    plan.runs.iter().map(each).sum()
}

/// The sender pays, and the leader may be in any region.
fn traffic(settings: &Ec2Settings, run: &Run) -> f64 {
    let regions = settings.spread(run).into_keys();
    let prices = regions.map(|region| settings.prices.transfer_gb(region));
    gigabytes(settings, run) * prices.fold(0.0, f64::max)
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let settings = &self.settings;
        let minutes = |time: Duration| time.as_secs().div_ceil(60);
        let place = |(region, count): (&Region, &usize)| format!("{} {count}", region.name());
        writeln!(
            f,
            "hosts       {} {}, {}: {}",
            self.hosts.values().sum::<usize>(),
            settings.instance_type(),
            if settings.spot { "spot" } else { "on demand" },
            self.hosts.iter().map(place).collect::<Vec<_>>().join(", ")
        )?;
        write!(f, "billed      about {} min", minutes(self.time))?;
        if !self.kept.is_zero() {
            write!(f, ", then kept for {} min", minutes(self.kept))?;
        }
        write!(
            f,
            "\ncost        about {}: {} for hosts, {} for {:.1} GB between regions",
            self.total(),
            self.hosts_for(self.time + self.kept),
            self.traffic,
            self.gigabytes
        )?;
        if self.searches && self.gigabytes > 0.0 {
            write!(f, " (a guess, since a search finds its own rates)")?;
        }
        if let Some(limit) = settings.max_cost {
            write!(f, "; the limit is {limit}")?;
        }
        let source =
            |given: Option<Dollars>, listed: String| given.map_or(listed, |_| "as given".into());
        let prices = &settings.prices;
        write!(
            f,
            "\nprices      hosts {}, traffic {}; `ec2.prices` replaces them",
            source(
                prices.instance_hour,
                format!("as on demand in {INSTANCES_DATED}")
            ),
            source(prices.transfer_gb, format!("as in {TRAFFIC_DATED}")),
        )
    }
}
