//! Wraps any protocol: measures all links, and takes messages around those that are dead.
//!
//! Each replica probes its peers and reports what it finds, so all have a map of the network. A
//! peer whose link is dead is sent its messages through other replicas. The protocol sees what it
//! would see on a direct link: the author, the order, and `link_up` after a loss.

mod lane;
mod map;
mod message;
mod patience;
mod prober;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::lane::{Entrance, Lane};
pub use self::map::Delays;
use self::map::Map;
use self::message::{Health, Label, Link, Message, Probe, Report};
pub(crate) use self::message::{describe, message_type};
use self::patience::Patience;
use self::prober::Prober;
use crate::backoff::earliest;
use crate::{
    Batch, Config, MAX_MESSAGE_BYTES, Malformed, Output, Protocol, ReplicaId, Status, Traffic,
    TuningKey,
};

/// A protocol that lists this among its keys can be relayed. Chaos leaves it at `auto`.
pub const RELAY: TuningKey = TuningKey::flag("relay", false)
    .or_auto()
    .help(
        "Whether a replica reaches a peer through others when their link is dead. `auto` is true \
         for racs-hardened and sadl-racs-hardened.",
    )
    .in_chaos(&[]);

/// The time between probes, which grows with the cluster so that their rate does not.
const LEAST_TICK: Duration = Duration::from_millis(20);
const TICK_PER_REPLICA: Duration = Duration::from_millis(4);

pub(crate) struct Relay {
    inner: Box<dyn Protocol>,
    me: ReplicaId,
    /// If not, it only measures.
    relays: bool,
    /// By replica. Its own entry is not used.
    peers: Vec<Peer>,
    map: Map,
    incarnation: u32,
    last_lane: u32,
    tick: Duration,
    next_tick: Duration,
}

struct Peer {
    prober: Prober,
    lane: Lane,
    entrance: Entrance,
    resets: u8,
    /// Those of the links that `lane` takes beyond its first.
    resets_on_route: u32,
    patience: Patience,
}

impl Relay {
    pub fn new(inner: Box<dyn Protocol>, config: &Config, relays: bool, now: Duration) -> Self {
        // The time is for a runtime that gives a restarted replica its old seed.
        let incarnation = xxh3_64_with_seed(&now.as_nanos().to_le_bytes(), config.seed) as u32;
        let peer = |id| Peer {
            prober: Prober::new(now),
            lane: Lane::first(config.id, id),
            entrance: Entrance::new(incarnation),
            resets: 0,
            resets_on_route: 0,
            patience: Patience::default(),
        };
        Self {
            inner,
            me: config.id,
            relays,
            peers: (0..config.replicas).map(peer).collect(),
            map: Map::new(config.id, config.replicas),
            incarnation,
            last_lane: incarnation,
            tick: LEAST_TICK.max(TICK_PER_REPLICA * config.replicas as u32),
            next_tick: now,
        }
    }

    fn peer_ids(&self) -> impl Iterator<Item = ReplicaId> + use<> {
        let me = self.me;
        (0..self.peers.len()).filter(move |peer| *peer != me)
    }

    /// Gives the protocol an input, and puts what it sends on its lanes.
    fn call<T>(
        &mut self,
        out: &mut Output,
        input: impl FnOnce(&mut dyn Protocol, &mut Output) -> T,
    ) -> T {
        let first = out.messages.len();
        let result = input(&mut *self.inner, out);
        self.put_on_lanes(first, out);
        result
    }

    /// Takes the protocol's messages in `out`, from the `first` on.
    pub fn put_on_lanes(&mut self, first: usize, out: &mut Output) {
        for (to, bytes) in &out.messages[first..] {
            self.peers[*to].patience.note_sent(bytes.len());
        }
        let goes_bare = |(to, bytes): &(ReplicaId, Bytes)| {
            self.peers[*to].lane.is_bare() && !Message::is_marked(bytes)
        };
        if out.messages[first..].iter().all(goes_bare) {
            return;
        }
        for message in out.messages.split_off(first) {
            if goes_bare(&message) {
                out.messages.push(message);
                continue;
            }
            let label = &self.peers[message.0].lane.label;
            let labelled = Message::Relayed(label.clone()).encode(&message.1);
            match labelled.len() <= MAX_MESSAGE_BYTES {
                true => out.messages.push((label.route[1], labelled)),
                false => out.count("too_long_to_relay", 1),
            }
        }
    }

    /// Sends a message that the protocol knows nothing of.
    fn send(&mut self, to: ReplicaId, bytes: Bytes, out: &mut Output) {
        if let (Some(traffic), Some(kind)) = (self.inner.traffic(), message_type(&bytes)) {
            traffic.add_frame(kind, bytes.len());
        }
        out.messages.push((to, bytes));
    }

    fn receive_probe(&mut self, now: Duration, from: ReplicaId, probe: Probe) {
        self.peers[from].prober.receive(&probe, now);
        for report in probe.reports {
            let (author, incarnation) = (report.author, report.incarnation);
            let known = self.map.report_of(author).map(|known| known.incarnation);
            if self.map.note(report, from, now) && known.is_some_and(|was| was != incarnation) {
                // What it sent before its restart must not open a lane now.
                self.peers[author].entrance.void_ticket();
            }
        }
    }

    fn deliver(
        &mut self,
        now: Duration,
        author: ReplicaId,
        label: Option<&Label>,
        message: &[u8],
        out: &mut Output,
    ) -> Result<(), Malformed> {
        if !self.peers[author].entrance.admits(label) {
            out.count("overtaken", 1);
            return Ok(());
        }
        self.call(out, |inner, out| inner.receive(now, author, message, out))
    }

    fn report_and_probe(&mut self, now: Duration, to: Vec<ReplicaId>, out: &mut Output) {
        let link = |peer: &Peer| Link {
            round_trip: peer.prober.round_trip(now).as_micros() as u32,
            health: peer.prober.health(now),
            resets: peer.resets,
            gate: peer.entrance.gate,
        };
        let report = Report {
            author: self.me,
            incarnation: self.incarnation,
            number: self
                .map
                .report_of(self.me)
                .map_or(0, |last| last.number + 1),
            links: self.peers.iter().map(link).collect(),
        };
        for id in to {
            let prober = &mut self.peers[id].prober;
            let news = self.map.news_for(id, prober.sent).filter(|_| self.relays);
            let reports = [&report].into_iter().chain(news).cloned().collect();
            let probe = Message::Probe(prober.probe(now, self.tick, reports));
            self.send(id, probe.encode(&[]), out);
        }
        self.map.note(report, self.me, now);
    }

    /// The direct link if it is steady. A route that is in use stays until one of its links dies.
    fn better_route(&mut self, to: ReplicaId) -> Option<Vec<ReplicaId>> {
        let Peer { lane, patience, .. } = &mut self.peers[to];
        let is_dead = |link: &[ReplicaId]| self.map.health(link[0], link[1]) == Health::Dead;
        let is_broken = self.relays && lane.label.route.windows(2).any(is_dead);
        let gives_up = patience.runs_out(is_broken, self.tick);
        if !lane.is_direct() && self.map.health(self.me, to) == Health::Steady {
            return Some(vec![self.me, to]);
        }
        let direct = || (!lane.is_direct()).then(|| vec![self.me, to]);
        gives_up.then(|| self.map.route_to(to).or_else(direct))?
    }

    fn update_lane(&mut self, now: Duration, to: ReplicaId, out: &mut Output) {
        let Some(gate) = self.map.report_of(to).map(|r| r.links[self.me].gate) else {
            return;
        };
        let (better, peer) = (self.better_route(to), &mut self.peers[to]);
        if let Some(route) = &better {
            out.event("route", format!("to replica {to} by {route:?}"));
        }
        let is_shut = !peer.lane.passes(gate);
        let route = better.or_else(|| is_shut.then(|| peer.lane.label.route.clone()));
        let is_new = route.is_some();
        if let Some(route) = route {
            self.last_lane = self.last_lane.wrapping_add(1);
            peer.lane = Lane::new(route, self.last_lane, gate);
        }
        let resets = self.map.resets_on(&peer.lane.label.route);
        if std::mem::replace(&mut peer.resets_on_route, resets) != resets || is_new {
            self.call(out, |inner, out| inner.link_up(now, to, out));
        }
    }
}

impl Protocol for Relay {
    fn submit(&mut self, now: Duration, batch: Batch, out: &mut Output) {
        self.call(out, |inner, out| inner.submit(now, batch, out));
    }

    fn accepting(&self) -> bool {
        self.inner.accepting()
    }

    fn receive(
        &mut self,
        now: Duration,
        from: ReplicaId,
        bytes: &[u8],
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let replicas = self.peers.len();
        Malformed::unless(from < replicas && from != self.me, "no such peer")?;
        let Some((message, content)) = Message::decode(bytes)? else {
            return self.deliver(now, from, None, bytes, out);
        };
        message.check(from, self.me, replicas)?;
        match message {
            Message::Probe(probe) => self.receive_probe(now, from, probe),
            Message::Relayed(label) => match label.route.windows(2).find(|l| l[0] == self.me) {
                Some(link) => self.send(link[1], Bytes::copy_from_slice(bytes), out),
                None => return self.deliver(now, label.route[0], Some(&label), content, out),
            },
        }
        Ok(())
    }

    fn link_up(&mut self, now: Duration, peer: ReplicaId, out: &mut Output) {
        self.peers[peer].resets = self.peers[peer].resets.wrapping_add(1);
        // The peer learns of a restart before it gets anything that followed it.
        self.report_and_probe(now, vec![peer], out);
        for to in self.peer_ids() {
            if self.peers[to].lane.label.route[1] == peer {
                self.call(out, |inner, out| inner.link_up(now, to, out));
            }
        }
    }

    fn snapshot_taken(&mut self, now: Duration, state: Bytes, out: &mut Output) {
        self.call(out, |inner, out| inner.snapshot_taken(now, state, out));
    }

    fn flush(&mut self, now: Duration, out: &mut Output) {
        if now >= self.next_tick {
            self.next_tick = now + self.tick;
            let due = self
                .peer_ids()
                .filter(|id| self.peers[*id].prober.is_due(now));
            self.report_and_probe(now, due.collect(), out);
            self.peer_ids()
                .for_each(|to| self.update_lane(now, to, out));
            let delays = self.map.delays(self.relays);
            self.call(out, |inner, out| inner.note_delays(now, &delays, out));
        }
        self.call(out, |inner, out| inner.flush(now, out));
    }

    fn deadline(&self) -> Option<Duration> {
        earliest([self.inner.deadline(), Some(self.next_tick)])
    }

    fn status(&self) -> Status {
        self.inner.status()
    }

    fn checkpoint(&mut self, out: &mut Output) {
        self.call(out, |inner, out| inner.checkpoint(out));
    }

    fn is_rejoining(&self) -> bool {
        self.inner.is_rejoining()
    }

    fn traffic(&mut self) -> Option<&mut Traffic> {
        self.inner.traffic()
    }
}
