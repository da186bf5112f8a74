//! Well-formed lies, for every protocol in the states that real schedules reach.
//!
//! A lie is a real message, snapshot or record with some of its numbers changed. It may fork the
//! cluster, but it must never reach an assertion. `RACS_HOSTILE_SEEDS` widens the search.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use racs_consensus::codec::{decode, encode};
use racs_consensus::testing::{Cluster, Link, Network, Observer};
use racs_consensus::{Batch, BatchId, Config, Output, Packed, ReplicaId, Spec, Stored, registry};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use xxhash_rust::xxh3::xxh3_64;

use crate::cluster::{Journal, access};

#[derive(Default)]
struct Wiretap {
    /// Every message so far.
    heard: Vec<(Link, Bytes)>,
    errors: u64,
}

impl Observer for Wiretap {
    fn output(&mut self, at: ReplicaId, out: &mut Output, _: &Network) {
        let sent = out.messages.iter();
        (self.heard).extend(sent.map(|(to, bytes)| ((at, *to), bytes.clone())));
    }

    fn error(&mut self, _: ReplicaId, _: &dyn Error) {
        self.errors += 1;
    }
}

struct Trial {
    spec: &'static Spec,
    cluster: Cluster<Journal, Wiretap>,
    rng: Xoshiro256PlusPlus,
    batches: u64,
    /// How many lies of each kind a replica took without an error.
    believed: BTreeMap<&'static str, u64>,
}

impl Trial {
    fn new(spec: &'static Spec, seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut config = Config::new(0, *[2, 3, 3, 3, 4, 5].choose(&mut rng).unwrap());
        (config.durable, config.access) = (true, access);
        (config.seed, config.coin_seed) = rng.random();
        let tuning = &mut config.tuning;
        tuning.batch_time = Duration::ZERO;
        tuning.retained_bytes = *[0, 0, 1000, 1 << 20].choose(&mut rng).unwrap();
        tuning.block_bytes = *[20, 1 << 17, 1 << 17].choose(&mut rng).unwrap();
        tuning.pipeline = *[2, 256].choose(&mut rng).unwrap();
        Self {
            spec,
            cluster: Cluster::new(spec, &config, Wiretap::default()),
            rng,
            batches: 0,
            believed: BTreeMap::new(),
        }
    }

    /// Most fields take one byte, so this changes a few numbers, tags or lengths.
    fn alter(&mut self, bytes: &[u8]) -> Bytes {
        let (rng, mut bytes) = (&mut self.rng, bytes.to_vec());
        for _ in 0..rng.random_range(1..4) {
            let place = rng.random_range(0..bytes.len());
            let number = match rng.random_range(0..12) {
                0..3 => u64::from(bytes[place]) + 1,
                3..6 => u64::from(bytes[place]).saturating_sub(1),
                6..11 => rng.random_range(0..12),
                _ => *[255, 70_000, (1 << 62) - 1, u64::MAX].choose(rng).unwrap(),
            };
            bytes.splice(place..=place, encode(&number));
        }
        bytes.into()
    }

    fn tell(&mut self, kind: &'static str, link: Link, lie: Bytes) {
        let errors = self.cluster.observer.errors;
        self.cluster.receive(link, &[lie]);
        *self.believed.entry(kind).or_default() +=
            u64::from(self.cluster.observer.errors == errors);
    }

    /// Alters a recent or an old message until it decodes, and delivers it on its link or `other`.
    fn forge_message(&mut self, other: Link) {
        let heard = &self.cluster.observer.heard;
        let depth = *[5, 30, usize::MAX].choose(&mut self.rng).unwrap();
        let pool = &heard[heard.len().saturating_sub(depth)..];
        let (link, real) = pool.choose(&mut self.rng).unwrap().clone();
        let link = *[link, link, other].choose(&mut self.rng).unwrap();
        if self.rng.random_ratio(1, 5) {
            return self.tell("repeated message", link, real);
        }
        for _ in 0..20 {
            let lie = self.alter(&real);
            if !self.spec.describe(&lie).starts_with("malformed") {
                return self.tell("altered message", link, lie);
            }
        }
    }

    /// Alters the snapshots that travel in one chunk, and gives them the checksum to match.
    fn forge_snapshots(&mut self) {
        for (link, message) in Vec::from_iter(
            self.cluster
                .network
                .in_flight
                .iter()
                .map(|m| (m.link, m.bytes.clone())),
        ) {
            // A chunk's fields follow the two or three tags of the envelopes around it.
            let chunk = (2..=3).find_map(|tags| {
                let (sum, _, bytes): (u64, [usize; 3], Bytes) =
                    decode(message.get(tags..)?).ok()?;
                (sum == xxh3_64(&bytes)).then_some((tags, bytes))
            });
            if let Some((tags, snapshot)) = chunk {
                let lie = self.alter_snapshot(&snapshot);
                let fields = encode(&(xxh3_64(&lie), lie.len(), 0, 0, &lie));
                self.cluster.network.take(link, usize::MAX);
                self.tell(
                    "snapshot",
                    link,
                    [&message[..tags], &fields].concat().into(),
                );
            }
        }
    }

    /// Alters only the protocol's part, since the executor would refuse most of the rest.
    fn alter_snapshot(&mut self, snapshot: &[u8]) -> Bytes {
        match decode::<(Bytes, Bytes)>(snapshot) {
            Ok((protocol, state)) => encode(&(self.alter(&protocol), state)),
            // For a peer, it also says what it has settled.
            Err(_) => match decode::<(Bytes, Bytes, Vec<u64>)>(snapshot) {
                Ok((protocol, state, settled)) => encode(&(self.alter(&protocol), state, settled)),
                Err(_) => self.alter(snapshot),
            },
        }
    }

    /// Restarts a replica with a record or its checkpoint altered, or a record repeated or gone.
    fn forge_storage(&mut self, at: ReplicaId) {
        let real = self.cluster.replicas[at].stored.clone();
        let mut lie = real.clone();
        let [a, b] = [(); 2].map(|()| self.rng.random_range(0..real.records.len().max(1)));
        match (self.rng.random_range(0..5), &real.checkpoint) {
            (0 | 1, Some(checkpoint)) => lie.checkpoint = Some(self.alter_snapshot(checkpoint)),
            _ if real.records.is_empty() => return,
            (2, _) => lie.records.insert(a, real.records[b].clone()),
            (3, _) => drop(lie.records.remove(a)),
            _ => lie.records[a] = self.alter(&real.records[a]),
        }
        self.cluster.replicas[at].stored = lie;
        self.cluster.restart(at);
        match self.cluster.replicas[at].protocol {
            Some(_) => *self.believed.entry("storage").or_default() += 1,
            None => self.cluster.replicas[at].stored = real,
        }
    }

    fn submit(&mut self, at: ReplicaId) {
        self.batches += 1;
        let (client, seq) = (at as u64, self.batches);
        let keys = [(); 2].map(|()| self.rng.random_range(0..4));
        let batch = Batch {
            id: BatchId { client, seq },
            oldest_open: seq,
            commands: Packed::from_iter(keys.map(|key| format!("{key}="))),
        };
        self.cluster.submit(at, batch);
    }

    /// Delivers on every link once.
    fn round(&mut self, links: &[Link], lying: bool) {
        for link in links {
            if self.cluster.deliver(*link, usize::MAX) && lying {
                self.forge_snapshots();
            }
        }
    }

    fn step(&mut self, lying: bool) {
        let links = self.cluster.links();
        let link = *links.choose(&mut self.rng).unwrap();
        let at = link.0;
        if self.cluster.replicas[at].protocol.is_none() {
            self.cluster.restart(at);
        }
        // What it stored is beyond use, so it gets a new disk.
        if self.cluster.replicas[at].protocol.is_none() {
            self.cluster.replicas[at].stored = Stored::default();
            self.cluster.restart(at);
        }
        match self.rng.random_range(0..if lying { 60 } else { 44 }) {
            0..9 => self.submit(at),
            9..15 => drop(self.cluster.deliver(link, self.rng.random_range(1..4))),
            15..29 => self.round(&links, lying),
            29..35 => {
                self.cluster.now += Duration::from_millis(self.rng.random_range(0..400));
                self.cluster.ids().for_each(|id| self.cluster.flush(id));
            }
            35 | 36 => {
                self.cluster.replicas[at].skew += Duration::from_secs(1);
                self.cluster.flush(at);
            }
            37 => self.cluster.network.cut(link),
            38 => {
                let own = links.iter().filter(|link| link.0 == at || link.1 == at);
                own.for_each(|link| self.cluster.network.cut(*link));
            }
            39..42 => self.cluster.heal(&links),
            42 => {
                self.cluster.flush(at);
                self.cluster.checkpoint(at);
            }
            43 => self.cluster.restart(at),
            44 => self.forge_storage(at),
            _ => self.forge_message(link),
        }
    }

    /// Lies come in spells, so that the cluster also gets far, and has to live with them.
    fn run(&mut self) {
        for _ in 0..12 {
            let lying = self.rng.random();
            (0..40).for_each(|_| self.step(lying));
        }
    }
}

#[test]
fn well_formed_lies_never_panic_a_protocol() {
    let seeds = std::env::var("RACS_HOSTILE_SEEDS").map_or(300, |count| count.parse().unwrap());
    for spec in registry::all() {
        let mut believed = BTreeMap::new();
        for seed in 0..seeds {
            let trial = std::panic::catch_unwind(|| {
                let mut trial = Trial::new(spec, seed);
                trial.run();
                trial.believed
            });
            let counts = trial.unwrap_or_else(|_| panic!("{}, seed {seed}", spec.name));
            for (kind, count) in counts {
                *believed.entry(kind).or_insert(0) += count;
            }
        }
        println!("{} believed {believed:?}", spec.name);
        let reached = believed.values().filter(|count| **count > 0);
        assert_eq!(reached.count(), 4, "{}: {believed:?}", spec.name);
    }
}
