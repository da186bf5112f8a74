//! Times one bulk transfer over one link, in the model and through the kernel.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use racs_agent::routed::{Router, address};
use racs_network::{Egress, Frame, Impairment, LinkQueue, Node, Rules, Tcp, Topology};
use racs_plan::Network;

use super::mean::Mean;

const SENDER: Node = Node::Replica(0);
const RECEIVER: Node = Node::Replica(1);
const SIZES: [usize; 2] = [1_000_000, 50_000_000];
const IDLE: Duration = Duration::from_secs(3);
const STEP: Duration = Duration::from_millis(500);
/// Chance decides a lossy transfer, so it is made this many times as often, all at once.
const LOSSY_REPEATS: u64 = 8;

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Cold,
    Idle,
    IdleWithRestart,
    Step,
    Loss,
}

const CASES: [(Case, &str); 5] = [
    (Case::Cold, "cold"),
    (Case::Idle, "again after 3 s"),
    (Case::IdleWithRestart, "the same with slow start after idle"),
    (Case::Step, "500 ms more once a tenth has arrived"),
    (Case::Loss, "1% loss"),
];

/// An open connection from [`SENDER`] to [`RECEIVER`].
trait Flow {
    fn impair(&mut self, impairment: Impairment);
    fn wait(&mut self, time: Duration);
    /// The time until all has arrived. `step` begins when a tenth has.
    fn transfer(&mut self, bytes: usize, step: Option<Impairment>) -> io::Result<Duration>;
}

impl Case {
    fn milliseconds(self, mut flow: impl Flow, bytes: usize) -> anyhow::Result<f64> {
        let mut impairment = Impairment::default();
        match self {
            Self::Cold => {}
            Self::Idle | Self::IdleWithRestart => {
                flow.transfer(bytes, None)?;
                flow.wait(IDLE);
            }
            Self::Step => impairment.delay = STEP,
            Self::Loss => {
                impairment.loss = 0.01;
                flow.impair(impairment);
            }
        }
        let time = flow.transfer(bytes, (self == Self::Step).then_some(impairment))?;
        Ok(time.as_secs_f64() * 1e3)
    }
}

/// Prints a row for each case and size. The process must have been
/// [isolated](racs_agent::routed::isolate).
pub fn compare(topology: &Topology, mut tcp: Tcp, seeds: u64) -> anyhow::Result<()> {
    println!("| Transfer | MB | Kernel, ms | Model | Ratio |\n|---|---|---|---|---|");
    for ((case, name), bytes) in CASES.into_iter().flat_map(|c| SIZES.map(|size| (c, size))) {
        tcp.slow_start_after_idle = case == Case::IdleWithRestart;
        let at_once = [1, seeds * LOSSY_REPEATS][usize::from(case == Case::Loss)];
        let real = |seed| case.milliseconds(Real::open(topology, tcp, seed)?, bytes);
        let modelled = |seed| case.milliseconds(Modelled::open(topology, tcp, seed), bytes);
        let seeds = Vec::from_iter(1..=seeds.max(at_once));
        let mut kernel = Vec::new();
        for together in seeds.chunks(at_once as usize) {
            thread::scope(|scope| {
                let flows = Vec::from_iter(together.iter().map(|&s| scope.spawn(move || real(s))));
                kernel.extend(flows.into_iter().map(|f| f.join().expect("no flow panics")));
            });
        }
        let kernel = Mean::of(&Result::<Vec<_>, _>::from_iter(kernel)?);
        let model = Result::<Vec<_>, _>::from_iter(seeds.into_iter().map(modelled))?;
        let (model, megabytes) = (Mean::of(&model).value, bytes / 1_000_000);
        let ratio = model / kernel.value;
        println!("| {name} | {megabytes} | {kernel} | {model:.0} | {ratio:.2} |");
    }
    Ok(())
}

fn rules(impairment: Impairment) -> Rules {
    Rules::from_iter([(RECEIVER, impairment)])
}

struct Modelled {
    now: Duration,
    egress: Egress,
    queue: LinkQueue<()>,
}

impl Modelled {
    fn open(topology: &Topology, tcp: Tcp, seed: u64) -> Self {
        let mut egress = Egress::new(topology.shape(SENDER), seed);
        egress.model_tcp(tcp.at(topology, SENDER));
        Self {
            now: Duration::ZERO,
            egress,
            queue: LinkQueue::default(),
        }
    }

    fn receive(&mut self) -> io::Result<()> {
        loop {
            self.queue.schedule(self.now, &mut self.egress, RECEIVER);
            if self.queue.receive(self.now).is_some() {
                return Ok(());
            }
            self.now = self.queue.next_arrival().min(self.queue.next_schedule());
            if self.now == Duration::MAX {
                return Err(io::Error::other("the modelled connection timed out"));
            }
        }
    }
}

impl Flow for Modelled {
    fn impair(&mut self, impairment: Impairment) {
        self.egress.set_rules(rules(impairment));
    }

    fn wait(&mut self, time: Duration) {
        self.now += time;
    }

    fn transfer(&mut self, bytes: usize, step: Option<Impairment>) -> io::Result<Duration> {
        let start = self.now;
        for bytes in [bytes / 10, bytes - bytes / 10] {
            let frame = Frame { bytes, content: () };
            self.queue.send(start, &mut self.egress, RECEIVER, frame);
        }
        self.receive()?;
        step.into_iter().for_each(|step| self.impair(step));
        self.receive()?;
        Ok(self.now - start)
    }
}

struct Real {
    router: Router,
    sender: TcpStream,
    receiver: TcpStream,
}

impl Real {
    fn open(topology: &Topology, tcp: Tcp, seed: u64) -> anyhow::Result<Self> {
        let nodes = [SENDER, RECEIVER].map(|node| (node, topology.shape(node), seed));
        let router = Router::start(nodes.into(), Network::in_namespaces(tcp))?;
        let listen = || TcpListener::bind((address(RECEIVER), 0));
        let listener = router.namespace(RECEIVER)?.inside(listen)?;
        let dial = || TcpStream::connect(listener.local_addr()?);
        let sender = router.namespace(SENDER)?.inside(dial)?;
        sender.set_nodelay(true)?;
        Ok(Self {
            router,
            sender,
            receiver: listener.accept()?.0,
        })
    }
}

impl Flow for Real {
    fn impair(&mut self, impairment: Impairment) {
        self.router.set_rules(vec![(SENDER, rules(impairment))]);
    }

    fn wait(&mut self, time: Duration) {
        thread::sleep(time);
    }

    fn transfer(&mut self, bytes: usize, step: Option<Impairment>) -> io::Result<Duration> {
        static CHUNK: [u8; 100_000] = [0; _];
        let (start, chunks) = (Instant::now(), bytes / CHUNK.len());
        let mut sender = self.sender.try_clone()?;
        let sending = thread::spawn(move || (0..chunks).try_for_each(|_| sender.write_all(&CHUNK)));
        let mut buffer = CHUNK;
        for chunk in 1..=chunks {
            self.receiver.read_exact(&mut buffer)?;
            (step.filter(|_| chunk == chunks / 10).into_iter()).for_each(|step| self.impair(step));
        }
        sending.join().expect("writing does not panic")?;
        Ok(start.elapsed())
    }
}
