//! What a plan will cost on EC2. It errs on the high side.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::repeat_n;
use std::time::Duration;

use racs_network::Region;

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
    /// At the launch.
    pub hosts: BTreeMap<Region, usize>,
    /// For each host that is released early, the time by which that is before the end.
    spared: Vec<(Region, Duration)>,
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
        Self::of_cluster(&plan.experiment.ec2, std::slice::from_ref(plan), keep)
    }

    /// For experiments that share one cluster. It makes its largest runs first, and unless it is
    /// kept, releases the hosts that the other runs do not need.
    pub fn of_cluster(settings: &Ec2Settings, plans: &[Plan], keep: bool) -> Self {
        let runs = || plans.iter().flat_map(|plan| &plan.runs);
        let mut time_by_size = BTreeMap::<usize, Duration>::new();
        for plan in plans {
            for run in &plan.runs {
                *time_by_size.entry(run.replicas).or_default() += time(plan, run);
            }
        }
        // From the end backwards: a host is spared the runs that are smaller than all that need it.
        let (mut hosts, mut spared) = (BTreeMap::new(), Vec::new());
        let mut later = Duration::ZERO;
        for (&size, &time) in &time_by_size {
            for (region, count) in settings.hosts(runs().filter(|run| run.replicas <= size)) {
                let added = count - hosts.insert(region, count).unwrap_or(0);
                let is_spared = !keep && !later.is_zero();
                spared.extend(repeat_n((region, later), added).filter(|_| is_spared));
            }
            later += time;
        }
        let over_runs = |of_one: fn(&Ec2Settings, &Run) -> f64| -> f64 {
            let of_all = |run| of_one(settings, run) * f64::from(run.most_runs());
            runs().map(of_all).sum()
        };
        Self {
            settings: settings.clone(),
            hosts,
            spared,
            time: SET_UP + later,
            kept: settings.keep_for.0 * u32::from(keep),
            gigabytes: over_runs(gigabytes),
            traffic: Dollars(over_runs(traffic)),
            searches: runs().any(|run| run.saturate.is_some()),
        }
    }

    pub fn settings(&self) -> &Ec2Settings {
        &self.settings
    }

    pub fn total(&self) -> Dollars {
        Dollars(self.host_cost().0 + self.traffic.0)
    }

    fn host_cost(&self) -> Dollars {
        let spared = (self.spared.iter()).map(|&(region, time)| self.one_host(region, time));
        Dollars(self.hosts_for(self.time + self.kept).0 - spared.sum::<f64>())
    }

    fn one_host(&self, region: Region, time: Duration) -> f64 {
        // A plan for `ec2` has been checked to have every price.
        self.settings.host_hour(region).unwrap_or(f64::INFINITY) * time.as_secs_f64() / 3600.0
    }

    /// The vCPUs that run at once in each region, if the instance type's name tells them.
    pub fn vcpus(&self) -> Option<BTreeMap<Region, usize>> {
        let each = self.settings.vcpus()?;
        let hosts = self.hosts.iter();
        Some(
            hosts
                .map(|(&region, count)| (region, count * each))
                .collect(),
        )
    }

    /// The cost of all the hosts for this long.
    pub fn hosts_for(&self, time: Duration) -> Dollars {
        let cost =
            |(&region, &count): (&Region, &usize)| self.one_host(region, time) * count as f64;
        Dollars(self.hosts.iter().map(cost).sum())
    }

    /// Fails, with the remedy, if the total is above `max_cost`.
    pub fn check_limit(&self) -> Result<(), String> {
        self.settings.check_cost(self.total())
    }
}

/// Holds a running cluster to `max_cost`, since it may be slower, or search higher, than estimated.
#[derive(Clone, Debug)]
pub struct Budget {
    estimate: Estimate,
    /// All but the time of the hosts that still run.
    settled: f64,
    /// By earlier clusters under the same limit.
    before: f64,
}

impl Budget {
    pub fn new(estimate: Estimate) -> Self {
        Self::after(Dollars(0.0), estimate)
    }

    /// For a cluster that shares its limit with earlier ones, which have cost this much.
    pub fn after(earlier: Dollars, estimate: Estimate) -> Self {
        Self {
            estimate,
            settled: 0.0,
            before: earlier.0,
        }
    }

    /// Counts a run that starts `elapsed` after the launch, or refuses one that would cost too much.
    pub fn admit(&mut self, run: &Run, elapsed: Duration) -> Result<(), String> {
        let Estimate { settings, kept, .. } = &self.estimate;
        let traffic = traffic(settings, run);
        let own = self.spent(elapsed + run.longest() + *kept).0 + traffic;
        let total = Dollars(self.before + own);
        if let Some(limit) = settings.max_cost.filter(|&limit| total > limit) {
            return Err(format!(
                "the next run would take the cost to about {total}, above `ec2.max_cost`, which is \
                 {limit}; --resume has the whole limit again"
            ));
        }
        self.settled += traffic;
        Ok(())
    }

    /// Stops counting one of a region's hosts, `elapsed` after the launch.
    pub fn release(&mut self, region: Region, elapsed: Duration) {
        if let Some(count @ 1..) = self.estimate.hosts.get_mut(&region) {
            *count -= 1;
            self.settled += self.estimate.one_host(region, elapsed);
        }
    }

    /// The estimated cost of the admitted runs, and of the hosts for this long.
    pub fn spent(&self, time: Duration) -> Dollars {
        Dollars(self.estimate.hosts_for(time).0 + self.settled)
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
        None if run.rate > 0.0 => run.rate,
        // Neither a search nor a closed loop says how fast it will go.
        _ => SEARCH_COMMANDS.min(SEARCH_BYTES / command).max(run.rate),
    };
    let load = rate * command * crossings * TRAFFIC_OVERHEAD;
    // Each replica sends no more than its cap, and the clients together no more than one replica.
    let capped = |cap| (run.replicas + 1) as f64 * cap as f64 / 8.0;
    let load = load.min(run.topology.bandwidth.map_or(load, capped));
    let idle = IDLE_LINK * far_replicas * run.replicas as f64;
    (load + idle) * (run.warmup + run.duration).as_secs_f64() / 1e9
}

fn time(plan: &Plan, run: &Run) -> Duration {
    let read_back = plan.experiment.checks(run).client.read_back;
    (run.longest() + BETWEEN_RUNS + read_back.saturating_sub(READ_BACK)) * run.most_runs()
}

/// The sender pays, and the leader may be in any region.
fn traffic(settings: &Ec2Settings, run: &Run) -> f64 {
    let regions = settings.spread(run).into_keys();
    let prices = regions.map(|region| settings.prices.transfer_gb(region));
    gigabytes(settings, run) * prices.fold(0.0, f64::max)
}

/// `{:#}` leaves out the limit and the prices, which several clusters have in common.
impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let settings = &self.settings;
        let minutes = |time: Duration| time.as_secs().div_ceil(60);
        let by_region = |counts: &BTreeMap<Region, usize>| {
            let place = |(region, count): (&Region, &usize)| format!("{} {count}", region.name());
            Vec::from_iter(counts.iter().map(place)).join(", ")
        };
        write!(
            f,
            "hosts       {} {}, {}: {}",
            self.hosts.values().sum::<usize>(),
            settings.instance_type(),
            if settings.spot { "spot" } else { "on demand" },
            by_region(&self.hosts)
        )?;
        match self.spared.len() {
            0 => writeln!(f)?,
            count => writeln!(f, "; {count} are released after the largest runs")?,
        }
        if let Some(vcpus) = self.vcpus() {
            writeln!(f, "vCPUs       {}", by_region(&vcpus))?;
        }
        write!(f, "billed      about {} min", minutes(self.time))?;
        if !self.kept.is_zero() {
            write!(f, ", then kept for {} min", minutes(self.kept))?;
        }
        write!(
            f,
            "\ncost        about {}: {} for hosts, {} for {:.1} GB between regions",
            self.total(),
            self.host_cost(),
            self.traffic,
            self.gigabytes
        )?;
        if self.searches && self.gigabytes > 0.0 {
            write!(f, " (a guess, since a search finds its own rates)")?;
        }
        if f.alternate() {
            return Ok(());
        }
        if let Some(limit) = settings.max_cost {
            write!(f, "; the limit is {limit}")?;
        }
        write!(f, "\nprices      {}", settings.prices)
    }
}
