//! Names what held a run back. `docs/why.md` gives the rules.
//!
//! Each rule looks at one replica in one second, and counts only if it holds for several.

use racs_results::run::Files;
use racs_results::{Bottleneck, FaultAction, ReplicaMoment, Row};

use super::Recording;
use crate::columns::{percent, plain};
use crate::results::{group_by, spread};

/// Headers and acknowledgements take a part of a cap, and flow control leaves some room.
const FULL_LINK: f64 = 0.8;
/// A queue that takes this long to send is more than what is under way between any two regions.
const LONG_QUEUE_S: f64 = 0.5;
const LEAST_QUEUE_BYTES: f64 = 256e3;
const FULL_CORE: f64 = 0.9;
const SLOW_SYNC_MS: f64 = 10.0;
const LONG_LAG_S: f64 = 1.0;
const MUCH_CONTENDED: f64 = 0.1;
const LEAST_SECONDS: usize = 3;

/// One replica in one second of the window.
struct Second<'a> {
    replica: usize,
    leads: bool,
    /// The kinds of fault that are in force in the middle of it, each with its victim.
    faults: Vec<(&'a str, usize)>,
    cpu_share: f64,
    bits: f64,
    queued_bytes: f64,
    sync_ms: Option<f64>,
    lag_s: f64,
}

impl Second<'_> {
    fn suffers(&self, kind: &str) -> bool {
        self.faults.contains(&(kind, self.replica))
    }
}

pub(super) struct Evidence<'a> {
    pub row: &'a Row,
    pub files: &'a Files,
    pub moments: &'a [ReplicaMoment],
    pub leaders: &'a [(f64, Option<usize>)],
    pub recording: Recording,
}

/// What a rule found at one replica.
struct Finding {
    replica: usize,
    leads: bool,
    seconds: usize,
    median: f64,
}

impl Evidence<'_> {
    pub fn bottlenecks(&self) -> Vec<Bottleneck> {
        let seconds = self.seconds();
        let find = |rule: &dyn Fn(&Second) -> Option<f64>| self.find(&seconds, rule);
        let megabits = |bits: f64| format!("{} Mbit/s", plain(bits / 1e6));
        let peers = self.row.replicas.saturating_sub(1) as f64;

        let host_cap = self.recording.host_bandwidth.map(|cap| cap as f64);
        let link_caps = (self.recording.link_bandwidth).map(|cap| cap as f64 * peers);
        let fills =
            |one: &Second, cap: Option<f64>| cap.is_some_and(|cap| one.bits >= FULL_LINK * cap);
        let capped = find(&|one| {
            let is_full =
                fills(one, host_cap) || fills(one, link_caps.filter(|_| one.suffers("bandwidth")));
            is_full.then_some(one.bits)
        });
        // Any other fault also keeps messages from arriving.
        let queued = find(&|one| {
            let is_calm = (one.faults.iter())
                .all(|(kind, _)| matches!(*kind, "bandwidth" | "disk" | "clock"));
            let is_long = one.queued_bytes >= LEAST_QUEUE_BYTES.max(LONG_QUEUE_S * one.bits / 8.0);
            (is_calm && is_long).then_some(one.queued_bytes)
        });
        let usual_sync =
            spread(seconds.iter().filter_map(|one| one.sync_ms)).map(|[_, median, _]| median);
        let matters_from =
            (usual_sync.unwrap_or(0.0) * 3.0).min(self.row.p50_ms.unwrap_or(0.0) / 5.0);
        let syncs = find(&|one| {
            one.sync_ms
                .filter(|&ms| ms >= SLOW_SYNC_MS.max(matters_from))
        });
        let busy = find(&|one| Some(one.cpu_share).filter(|&share| share >= FULL_CORE));
        let behind = find(&|one| {
            let runs = !one.suffers("crash") && !one.suffers("pause");
            Some(one.lag_s).filter(|&lag| runs && lag >= LONG_LAG_S)
        });

        // A receiver that is slow, for whatever reason, leaves the messages for it in their queue.
        let explained = [&capped, &busy, &syncs, &behind]
            .iter()
            .any(|found| !found.is_empty());
        let cap = (host_cap.into_iter().chain(link_caps)).fold(f64::INFINITY, f64::min);
        let found = [
            self.name("link", &capped, |bits| {
                format!("sent {} against a cap of {}", megabits(bits), megabits(cap))
            }),
            (self.name("link", &queued, |bytes| {
                format!("had {} MB waiting to be sent", plain(bytes / 1e6))
            }))
            .filter(|_| !explained),
            self.name("cpu", &busy, |share| {
                format!("used {} of a core", percent(100.0 * share))
            }),
            self.name("disk", &syncs, |ms| {
                format!("took {} ms for a sync", plain(ms))
            }),
            self.name("lag", &behind, |lag| {
                format!("was {} s behind the furthest commit", plain(lag))
            }),
            self.contention(),
            self.busy_host(),
            self.late_generator(),
        ];
        found.into_iter().flatten().collect()
    }

    fn in_window(&self) -> impl Iterator<Item = &ReplicaMoment> {
        let window = 0.0..self.files.details.duration_s;
        (self.moments.iter()).filter(move |one| window.contains(&one.time_s))
    }

    fn seconds(&self) -> Vec<Second<'_>> {
        let mut rows = Vec::from_iter(&self.files.faults);
        rows.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        let (mut rows, mut faults) = (rows.into_iter().peekable(), Vec::new());
        let groups = group_by(self.in_window(), |one| (one.time_s as u64, one.replica));
        let second = |((_, replica), moments): ((u64, usize), Vec<&ReplicaMoment>)| {
            let middle = moments[moments.len() / 2].time_s;
            while let Some(row) = rows.next_if(|row| row.time_s <= middle) {
                let fault = (&row.kind[..], row.replica);
                match (row.action, faults.iter().position(|other| *other == fault)) {
                    (FaultAction::Apply, _) => faults.push(fault),
                    (FaultAction::Heal, Some(place)) => drop(faults.remove(place)),
                    (FaultAction::Heal, None) => {}
                }
            }
            let of = |value: fn(&ReplicaMoment) -> Option<f64>| {
                mean(moments.iter().filter_map(|one| value(one)))
            };
            let led = &self.leaders[..self.leaders.partition_point(|(from, _)| *from <= middle)];
            Second {
                replica,
                leads: led
                    .last()
                    .is_some_and(|&(_, leader)| leader == Some(replica)),
                faults: faults.clone(),
                cpu_share: of(|one| Some(one.cpu_share)).unwrap_or(0.0),
                bits: of(|one| Some(one.sent_bytes as f64 * 80.0)).unwrap_or(0.0),
                queued_bytes: of(|one| Some(one.queued_bytes as f64)).unwrap_or(0.0),
                sync_ms: of(|one| one.sync_ms),
                lag_s: of(|one| Some(one.commit_lag_s)).unwrap_or(0.0),
            }
        };
        groups.into_iter().map(second).collect()
    }

    /// The replicas at which a rule holds for long enough, the longest first.
    fn find(&self, seconds: &[Second], rule: &dyn Fn(&Second) -> Option<f64>) -> Vec<Finding> {
        let least = LEAST_SECONDS.min((self.files.details.duration_s / 2.0).ceil() as usize);
        let held = seconds.iter().filter_map(|one| Some((one, rule(one)?)));
        let finding = |(replica, held): (usize, Vec<(&Second, f64)>)| {
            let [_, median, _] = spread(held.iter().map(|(_, value)| *value))?;
            (held.len() >= least).then(|| Finding {
                replica,
                leads: 2 * held.iter().filter(|(one, _)| one.leads).count() >= held.len(),
                seconds: held.len(),
                median,
            })
        };
        let groups = group_by(held, |(one, _)| one.replica);
        let mut findings = Vec::from_iter(groups.into_iter().filter_map(finding));
        findings.sort_by_key(|one| (std::cmp::Reverse(one.seconds), !one.leads, one.replica));
        findings
    }

    fn name(
        &self,
        kind: &str,
        found: &[Finding],
        deed: impl Fn(f64) -> String,
    ) -> Option<Bottleneck> {
        let first = found.first()?;
        let is_led = self.leaders.iter().any(|(_, leader)| leader.is_some());
        let role = match (first.leads, is_led) {
            (true, _) => "leader",
            (false, true) => "follower",
            (false, false) => "replica",
        };
        let part = if kind == "cpu" { "CPU" } else { kind };
        let same_role = found.iter().all(|one| one.leads == first.leads);
        let label = match (kind, found.len()) {
            ("lag", 1) => format!("lagging {role}"),
            ("lag", count) => format!("{count} lagging replicas"),
            (_, 1) => format!("{role}'s {part}"),
            _ if same_role && first.leads => format!("leader's {part}"),
            (_, count) => format!("{part} of {count} replicas"),
        };
        let client = self.files.clients.get(first.replica);
        let region = client
            .map(|one| &one.region)
            .filter(|name| !name.is_empty());
        let mut evidence = format!(
            "Replica {}{}, as a {role}, {} for {} of {} s.",
            first.replica,
            region.map(|name| format!(" in {name}")).unwrap_or_default(),
            deed(first.median),
            first.seconds,
            self.files.details.duration_s.ceil()
        );
        if !is_led {
            evidence = evidence.replace(", as a replica,", "");
        }
        let replicas = Vec::from_iter(found.iter().map(|one| one.replica));
        match &replicas[1..] {
            [] => {}
            [other] => evidence += &format!(" The same holds for replica {other}."),
            others => {
                let others = Vec::from_iter(others.iter().map(usize::to_string)).join(", ");
                evidence += &format!(" The same holds for replicas {others}.");
            }
        }
        Some(Bottleneck::new(kind, replicas, label, evidence))
    }

    fn contention(&self) -> Option<Bottleneck> {
        let shares = Vec::from_iter(self.in_window().filter_map(|one| one.contended_share));
        let tenth = shares.len().div_ceil(10);
        let ends = [&shares[..tenth], &shares[shares.len() - tenth..]];
        let [first, last] = ends.map(|part| mean(part.iter().copied()));
        let (first, last) = first
            .zip(last)
            .filter(|(a, b)| a.max(*b) >= MUCH_CONTENDED)?;
        let evidence = format!(
            "{} of the commands were on contended keys in the first tenth of the window, and {} in \
             the last. Each of those waits for the other replicas' contended commands.",
            percent(100.0 * first),
            percent(100.0 * last)
        );
        Some(Bottleneck::new(
            "contention",
            Vec::new(),
            "contended keys".into(),
            evidence,
        ))
    }

    fn busy_host(&self) -> Option<Bottleneck> {
        let mut hosts = self.files.details.hosts.iter();
        let (name, share) =
            hosts.find_map(|host| Some((&host.name, host.cpu.filter(|&cpu| cpu >= FULL_CORE)?)))?;
        let evidence = format!("The cores of {name} were {} busy.", percent(100.0 * share));
        Some(Bottleneck::new(
            "host",
            Vec::new(),
            "host's CPU".into(),
            evidence,
        ))
    }

    fn late_generator(&self) -> Option<Bottleneck> {
        let lag = (self.row.send_lag_p99_ms).filter(|_| self.row.generator_limited())?;
        let evidence = format!(
            "One command in a hundred left its client over {} ms late.",
            plain(lag)
        );
        Some(Bottleneck::new(
            "generator",
            Vec::new(),
            "load generator".into(),
            evidence,
        ))
    }
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}
