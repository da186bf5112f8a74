//! A cluster and its clients in virtual time, and all that can be done to them.

use std::time::Duration;

use racs_client::{Client, Load};
use racs_consensus::{Config, Spec, StateMachine, Status, Tuning};
use racs_network::{Frame, Node, Rules, Tcp, Topology};
use racs_results::{ClientMeasurement, ReplicaMeasurement};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::disk::{Disk, DiskModel};
use crate::links::{BATCH_HEADER, Links};
use crate::replica::{Cpu, Environment, Halt, Replica};
use crate::trace::{Trace, millis};
use crate::weight::Weight;

/// One-way trips from the need for an ideal link to its first frame: TCP's handshake, and ours.
const TRIPS_TO_CONNECT: u32 = 4;

/// Makes an empty store for a replica, each time that it starts.
pub(crate) type Machines = Box<dyn Fn(usize) -> Box<dyn StateMachine>>;

pub(crate) struct Setup {
    pub spec: &'static Spec,
    pub topology: Topology,
    /// `None` for ideal links.
    pub tcp: Option<Tcp>,
    /// One for each replica.
    pub tunings: Vec<Tuning>,
    /// What any one client offers. Each has its number as its id.
    pub load: Load,
    pub machines: Machines,
    pub disk: Option<DiskModel>,
    pub cpu: Cpu,
    pub weight: Weight,
    pub seed: u64,
    pub traced: bool,
}

/// A connection that is being made.
#[derive(Clone, Copy)]
enum Dial {
    Peers(usize, usize),
    Client { client: usize, replica: usize },
}

pub(crate) struct World {
    now: Duration,
    topology: Topology,
    replicas: Vec<Replica>,
    clients: Vec<Client>,
    machines: Machines,
    env: Environment,
    dials: Vec<(Duration, Dial)>,
    /// The highest view with a known leader, and that leader.
    leader: Option<(u64, usize)>,
    /// Why a restart failed. The next step reports it.
    halted: Option<Halt>,
    rng: Xoshiro256PlusPlus,
}

impl World {
    /// At time zero, every replica has started and every link is up.
    pub fn new(setup: Setup) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(setup.seed);
        let (coin_seed, durable) = (rng.random(), setup.disk.is_some());
        let size = setup.topology.replicas;
        let replica = |(id, tuning)| Replica {
            config: Config {
                tuning,
                coin_seed,
                durable,
                access: racs_store::access,
                ..Config::new(id, size)
            },
            disk: setup.disk.map(Disk::new),
            process: None,
            seen: ReplicaMeasurement::default(),
            cpu_used: Duration::ZERO,
        };
        let client = |client| {
            setup.weight.client(&Load {
                client,
                ..setup.load.clone()
            })
        };
        let mut world = Self {
            now: Duration::ZERO,
            replicas: setup.tunings.into_iter().enumerate().map(replica).collect(),
            clients: (0..size).map(client).collect(),
            machines: setup.machines,
            env: Environment {
                spec: setup.spec,
                cpu: setup.cpu,
                weight: setup.weight,
                links: Links::new(&setup.topology, setup.tcp, setup.seed),
                trace: Trace::new(setup.traced),
            },
            topology: setup.topology,
            dials: Vec::new(),
            leader: None,
            halted: None,
            rng,
        };
        for replica in 0..size {
            world.start(replica);
            world.env.links.client_links[replica].replica = Some(replica);
            for peer in 0..replica {
                world.env.links.connect(Duration::ZERO, replica, peer);
            }
        }
        world
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    /// Does the next thing that is due by `limit`, and says which node did it. With nothing due, it
    /// moves the time to `limit`.
    pub fn step(&mut self, limit: Duration) -> Result<Option<Node>, Halt> {
        if let Some(halt) = self.halted.take() {
            return Err(halt);
        }
        let (mut time, mut node) = self.env.links.next_alarm();
        loop {
            let next_dial = self.dials.last().map_or(Duration::MAX, |(due, _)| *due);
            if !self.env.links.run_tcp(time.min(limit).min(next_dial)) {
                let Some((due, dial)) = self.dials.pop_if(|_| next_dial <= time.min(limit)) else {
                    break;
                };
                self.now = due;
                self.connect(dial);
            }
            (time, node) = self.env.links.next_alarm();
        }
        self.now = time.min(limit).max(self.now);
        match node {
            _ if time > limit => return Ok(None),
            Node::Replica(replica) => self.replica_turn(replica)?,
            Node::Client(client) => self.client_turn(client)?,
        }
        Ok(Some(node))
    }

    pub fn run_until(&mut self, limit: Duration) -> Result<(), Halt> {
        while self.step(limit)?.is_some() {}
        Ok(())
    }

    fn replica_turn(&mut self, number: usize) -> Result<(), Halt> {
        let replica = &mut self.replicas[number];
        replica.turn(self.now, &mut self.env)?;
        if let Some(Status { view, leader, .. }) = replica.status()
            && self.leader.is_none_or(|(highest, _)| view > highest)
        {
            self.leader = leader.map(|leader| (view, leader)).or(self.leader);
        }
        Ok(())
    }

    fn client_turn(&mut self, number: usize) -> Result<(), Halt> {
        let (client, links, now) = (&mut self.clients[number], &mut self.env.links, self.now);
        let link = &mut links.client_links[number];
        while let Some(reply) = link.replies.receive(now) {
            (client.receive(now, &reply.content))
                .map_err(|error| Halt(format!("client {number} refused a reply: {error}")))?;
        }
        if link.replies.take_drained() | link.requests.take_drained() {
            client.resend();
        }
        client.advance(now);
        let (home, next_reply) = (link.replica, link.replies.next_arrival());
        while let Some(home) = home
            && let Some(content) = client.next_batch()
        {
            let bytes = BATCH_HEADER + content.commands.bytes().len();
            links.send_request(now, number, home, Frame { bytes, content });
        }
        let alarm = match client.is_done(now) {
            true => Duration::MAX,
            false => client.deadline().min(next_reply),
        };
        links.set_alarm(Node::Client(number), alarm);
        links.flush(now, Node::Client(number));
        Ok(())
    }

    pub fn sample_all(&mut self) {
        self.clients.iter_mut().for_each(Client::sample_all);
    }

    /// Has the clients, which are done, offer a further load until `end`.
    pub fn resume_clients(&mut self, rate: f64, end: Duration) {
        for (number, client) in self.clients.iter_mut().enumerate() {
            client.resume(rate, self.now, end);
            self.env.links.wake(Node::Client(number), self.now);
        }
    }

    pub fn clients_are_done(&self) -> bool {
        self.clients.iter().all(|client| client.is_done(self.now))
    }

    pub fn commands_made(&self) -> u64 {
        self.clients.iter().map(Client::commands_made).sum()
    }

    /// The leader of the highest view that any replica has known.
    pub fn leader(&self) -> Option<usize> {
        self.leader.map(|(_, leader)| leader)
    }

    pub fn replicas(&self) -> &[Replica] {
        &self.replicas
    }

    pub fn is_dead(&self, replica: usize) -> bool {
        self.replicas[replica].process.is_none()
    }

    pub fn note(&mut self, text: impl FnOnce() -> String) {
        self.env.trace.note(self.now, || format!("** {}", text()));
    }

    pub fn trace(&mut self) -> &mut Trace {
        &mut self.env.trace
    }

    pub fn finish(mut self) -> (Vec<ReplicaMeasurement>, Vec<ClientMeasurement>) {
        self.replicas.iter_mut().for_each(Replica::stop);
        let replicas = self.replicas.into_iter().map(|replica| replica.seen);
        let clients = self.clients.into_iter().map(Client::finish);
        (replicas.collect(), clients.collect())
    }
}

/// Faults.
impl World {
    pub fn set_rules(&mut self, from: Node, rules: Rules) {
        self.env.links.set_rules(self.now, from, rules);
    }

    /// Moves a replica's clock forward, so that its timers fire early.
    pub fn jump_clock(&mut self, replica: usize, by: Duration) {
        if let Some(process) = &mut self.replicas[replica].process {
            process.skew += by;
            self.env.links.wake(Node::Replica(replica), self.now);
        }
    }

    pub fn pause(&mut self, replica: usize) {
        if let Some(process) = &mut self.replicas[replica].process {
            process.paused = true;
            self.note(|| format!("{replica} is paused"));
        }
    }

    pub fn resume(&mut self, replica: usize) {
        if let Some(process) = &mut self.replicas[replica].process {
            process.paused = false;
            self.env.links.wake(Node::Replica(replica), self.now);
            self.note(|| format!("{replica} resumes"));
        }
    }

    /// Closes a connection. Of the frames in flight each way, `survivors` picks how many arrive.
    pub fn break_link(
        &mut self,
        a: usize,
        b: usize,
        until: Duration,
        survivors: impl FnMut(usize) -> usize,
    ) {
        self.note(|| format!("link {a} <-> {b} breaks until {}", millis(until)));
        self.env.links.disconnect(a, b, survivors);
        self.dial(until, Dial::Peers(a, b));
    }

    /// `survivors` picks how many of its frames in flight arrive, and how many of its unsynced
    /// records are found after a restart.
    pub fn crash(&mut self, victim: usize, mut survivors: impl FnMut(usize) -> usize) {
        let replica = &mut self.replicas[victim];
        replica.stop();
        let lost = (replica.disk.as_mut()).map_or(0, |disk| disk.crash(&mut survivors));
        *replica
            .seen
            .counters
            .entry("lost_write".into())
            .or_default() += lost as u64;
        self.note(|| format!("{victim} crashes, and loses {lost} unsynced records"));
        for other in 0..self.replicas.len() {
            let links = &mut self.env.links;
            links.disconnect(victim, other, &mut survivors);
            links.inboxes[victim][other].close(0);
            if links.client_links[other].replica == Some(victim) {
                links.connect_client(self.now, other, None);
                self.fail_over(other);
            }
        }
    }

    pub fn restart(&mut self, replica: usize) {
        self.note(|| format!("{replica} restarts"));
        let counters = &mut self.replicas[replica].seen.counters;
        *counters.entry("restart".into()).or_default() += 1;
        self.start(replica);
        for other in 0..self.replicas.len() {
            if other != replica {
                let due = self.connected_at(Node::Replica(replica), other);
                self.dial(due, Dial::Peers(replica, other));
            }
            if self.env.links.client_links[other].replica.is_none() {
                self.fail_over(other);
            }
        }
    }

    /// Gives a client a new connection at once, over which it sends all that is unanswered.
    pub fn move_client(&mut self, client: usize, replica: usize) {
        if self.is_dead(replica) {
            return;
        }
        self.note(|| format!("client {client} moves to {replica}"));
        (self.env.links).connect_client(self.now, client, Some(replica));
        self.clients[client].resend();
        self.env.links.wake(Node::Client(client), self.now);
    }

    fn start(&mut self, number: usize) {
        let replica = &mut self.replicas[number];
        replica.config.seed = self.rng.random();
        let started = replica.start(self.now, self.env.spec, (self.machines)(number));
        self.halted = self.halted.take().or(started.err());
        self.env.links.wake(Node::Replica(number), self.now);
    }

    fn fail_over(&mut self, client: usize) {
        let mut nearest = self.topology.nearest_replicas(client).into_iter();
        if let Some(replica) = nearest.find(|&replica| !self.is_dead(replica)) {
            let due = self.connected_at(Node::Client(client), replica);
            self.dial(due, Dial::Client { client, replica });
        }
    }

    fn connected_at(&self, from: Node, replica: usize) -> Duration {
        // A modelled TCP makes its own handshake.
        let trips = TRIPS_TO_CONNECT * u32::from(!self.env.links.models_tcp());
        self.now + trips * self.topology.one_way(from, Node::Replica(replica))
    }

    /// Keeps the earliest last.
    fn dial(&mut self, due: Duration, dial: Dial) {
        let place = self.dials.partition_point(|other| other.0 > due);
        self.dials.insert(place, (due, dial));
    }

    fn connect(&mut self, dial: Dial) {
        match dial {
            Dial::Peers(a, b) if self.is_dead(a) || self.is_dead(b) => {}
            Dial::Peers(a, b) => self.env.links.connect(self.now, a, b),
            Dial::Client { client, .. }
                if self.env.links.client_links[client].replica.is_some() => {}
            Dial::Client { client, replica } if self.is_dead(replica) => self.fail_over(client),
            Dial::Client { client, replica } => self.move_client(client, replica),
        }
    }
}
