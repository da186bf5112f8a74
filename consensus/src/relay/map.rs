//! The whole network, as the replicas' latest reports show it.

use std::time::Duration;

use super::message::{Health, Link, Report};
use super::prober::LONGEST;
use crate::ReplicaId;

/// Hearsay of another incarnation may be old, so it counts only after this much silence.
const HEARSAY_AFTER: Duration = Duration::from_secs(1);
const NO_ROUTE: u32 = u32::MAX;

/// The round trip between any two replicas, by the way that their messages take.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Delays {
    replicas: usize,
    /// In microseconds, row by row.
    round_trips: Vec<u32>,
}

impl Delays {
    pub(crate) fn from_fn(replicas: usize, micros: impl Fn(ReplicaId, ReplicaId) -> u32) -> Self {
        let mut round_trips = vec![0; replicas * replicas];
        for a in 0..replicas {
            for b in 0..a {
                let time = micros(a, b);
                (round_trips[a * replicas + b], round_trips[b * replicas + a]) = (time, time);
            }
        }
        Self {
            replicas,
            round_trips,
        }
    }

    pub(crate) fn micros(&self, a: ReplicaId, b: ReplicaId) -> u32 {
        self.round_trips[a * self.replicas + b]
    }

    /// The shortest round trips through any others, by Floyd and Warshall's method.
    fn shortest(mut self) -> Self {
        let n = self.replicas;
        for via in 0..n {
            for (a, b) in (0..n).flat_map(|a| (0..n).map(move |b| (a, b))) {
                let through = self.micros(a, via).saturating_add(self.micros(via, b));
                self.round_trips[a * n + b] = through.min(self.micros(a, b));
            }
        }
        self
    }
}

pub(super) struct Map {
    me: ReplicaId,
    /// By author, each with the time when it came.
    reports: Vec<Option<(Report, Duration)>>,
}

impl Map {
    pub fn new(me: ReplicaId, replicas: usize) -> Self {
        let reports = vec![None; replicas];
        Self { me, reports }
    }

    pub fn report_of(&self, author: ReplicaId) -> Option<&Report> {
        self.reports[author].as_ref().map(|(report, _)| report)
    }

    /// Keeps a report if it is news, and says whether it was.
    pub fn note(&mut self, report: Report, from: ReplicaId, now: Duration) -> bool {
        let known = &mut self.reports[report.author];
        let is_news = known.as_ref().is_none_or(|(known, came)| {
            match known.incarnation == report.incarnation {
                true => known.number < report.number,
                false => from == report.author || now >= *came + HEARSAY_AFTER,
            }
        });
        if is_news {
            *known = Some((report, now));
        }
        is_news
    }

    /// The others' reports that have come since `since`, and that `peer` may not get itself.
    pub fn news_for(&self, peer: ReplicaId, since: Duration) -> impl Iterator<Item = &Report> {
        let theirs = self.report_of(peer);
        let misses = move |author| theirs.is_some_and(|r| link(r, author).health != Health::Steady);
        let news = self.reports.iter().flatten();
        news.filter(move |(_, came)| *came >= since)
            .map(|(report, _)| report)
            .filter(move |r| r.author != self.me && r.author != peer && misses(r.author))
    }

    /// The longer of the round trips that a link's two ends report, so that all maps agree.
    fn round_trip(&self, a: ReplicaId, b: ReplicaId) -> u32 {
        let seen = |end, other| Some(link(self.report_of(end)?, other).round_trip);
        let longest = LONGEST.as_micros() as u32;
        (seen(a, b).max(seen(b, a))).map_or(longest, |time| time.min(longest))
    }

    /// The worse of what a link's two ends say. Of its own links, this replica knows best.
    pub fn health(&self, a: ReplicaId, b: ReplicaId) -> Health {
        let seen = |end, other| {
            let report = self.report_of(end).filter(|_| other != self.me)?;
            Some(link(report, other).health)
        };
        let both = seen(a, b).into_iter().chain(seen(b, a));
        both.min().unwrap_or_default()
    }

    /// The direct links that are at least this healthy. None is free, so no route has a circle.
    fn links(&self, least: Health) -> Delays {
        Delays::from_fn(self.reports.len(), |a, b| {
            match self.health(a, b) >= least {
                true => self.round_trip(a, b).max(1),
                false => NO_ROUTE,
            }
        })
    }

    /// The quickest route from here over steady links, with both its ends. It must take under half
    /// as long as the direct link has by now, or that may be no worse than the others.
    pub fn route_to(&self, to: ReplicaId) -> Option<Vec<ReplicaId>> {
        let replicas = 0..self.reports.len();
        if !(replicas.clone()).any(|hop| hop != to && self.health(hop, to) == Health::Steady) {
            return None;
        }
        let links = self.links(Health::Steady);
        let shortest = links.clone().shortest();
        let direct = self.round_trip(self.me, to);
        if shortest.micros(self.me, to) >= direct / 2 {
            return None;
        }
        let (mut route, mut at) = (vec![self.me], self.me);
        while at != to {
            let time = |hop: &ReplicaId| {
                (links.micros(at, *hop)).saturating_add(shortest.micros(*hop, to))
            };
            let hops = replicas.clone().filter(|hop| *hop != at);
            at = hops.min_by_key(time).filter(|hop| time(hop) < NO_ROUTE)?;
            route.push(at);
        }
        Some(route)
    }

    pub fn delays(&self, relays: bool) -> Delays {
        let replicas = self.reports.len();
        let direct = Delays::from_fn(replicas, |a, b| self.round_trip(a, b));
        let alive = relays.then(|| self.links(Health::Alive));
        let Some(alive) = alive.filter(|alive| alive.round_trips.contains(&NO_ROUTE)) else {
            return direct;
        };
        let shortest = alive.clone().shortest();
        Delays::from_fn(replicas, |a, b| match alive.micros(a, b) {
            NO_ROUTE => shortest.micros(a, b).min(direct.micros(a, b)),
            time => time,
        })
    }

    /// Changes whenever a message may have been lost on `route`, beyond its first link.
    pub fn resets_on(&self, route: &[ReplicaId]) -> u32 {
        let resets = |pair: &[ReplicaId]| {
            let report = self.report_of(pair[0])?;
            Some((report.incarnation).wrapping_add(link(report, pair[1]).resets.into()))
        };
        let hops = route.windows(2).skip(1);
        hops.filter_map(resets).fold(0, u32::wrapping_add)
    }
}

fn link(report: &Report, peer: ReplicaId) -> &Link {
    &report.links[peer]
}
