//! The replica's side of the conversation.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use racs_consensus::DigestPoint;
use racs_faults::Conditions;
use racs_network::{Egress, Rules};
use racs_process::{Controller, monotonic};
use racs_results::{Event, ReplicaMeasurement};
use racs_wire::WithTcp;
use serde::Deserialize;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};

use super::sampler::{Sampler, nanos_between};
use super::{Extra, Order, Report, WithExtras};
use crate::replica::Standby;
use crate::runtime::{Notice, Observer, Request};
use crate::{Config, Error, key_value, listen, resp};

/// What a crash loses of a replica's counters and digests. Events are reported as they occur.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);
/// A digest covers all before it, so a few stand for an interval. The last report has them all.
const DIGESTS_AN_INTERVAL: usize = 16;

/// Does as the controller says, until it says to finish or is gone.
pub async fn obey(mut controller: Controller, resp: Option<SocketAddr>) -> Result<(), Error> {
    let Some(WithTcp {
        settings: extras,
        tcp,
        ..
    }) = controller.hear::<WithTcp<WithExtras>>().await?
    else {
        return Ok(());
    };
    let (settings, gives_readings) = (&extras.settings, extras.readings);
    let mut egress = Egress::from(settings.emulation.clone());
    tcp.into_iter().for_each(|tcp| egress.model_tcp(tcp));
    let listeners = [
        listen(settings.listen_peers)?,
        listen(settings.listen_clients)?,
    ];
    let resp = resp.map(listen).transpose()?;
    let ready = Report::Ready {
        peers: listeners[0].local_addr()?,
        clients: listeners[1].local_addr()?,
        resp: resp.as_ref().map(TcpListener::local_addr).transpose()?,
    };
    controller.tell(&ready).await?;
    let ordered = stand_by(&mut controller, extras, egress, listeners);
    let Some((standby, window)) = ordered.await? else {
        return Ok(());
    };

    // With a Redis port it serves real clients, and not an experiment.
    let (observer, requests, notices) = Observer::new(resp.is_none());
    let mut replica = standby.start(Some(observer))?;
    let mut redis_port = JoinSet::new();
    redis_port.spawn(resp::serve_if(resp, replica.handle()));
    let reporter = Reporter {
        controller,
        requests,
        notices,
        window,
        reported: BTreeSet::new(),
        sampler: Sampler::new(window),
        gives_readings,
        counters: BTreeMap::new(),
    };
    tokio::select! {
        biased;
        error = replica.failure() => Err(error),
        outcome = reporter.run() => Ok(outcome?),
    }
}

/// Connects to the other replicas, and waits for the order to start.
async fn stand_by(
    controller: &mut Controller,
    WithExtras {
        settings, preload, ..
    }: WithExtras,
    mut egress: Egress,
    listeners: [TcpListener; 2],
) -> Result<Option<(Standby, Instant)>, Error> {
    let addresses = loop {
        match controller.hear().await? {
            Some(Order::Peers(addresses)) if addresses.len() == settings.replicas => {
                break addresses;
            }
            Some(Order::Rules(rules)) => egress.set_rules(rules),
            Some(_) => return Err(out_of_turn().into()),
            None => return Ok(None),
        }
    };
    let mut config = Config {
        protocol: settings.protocol,
        tuning: settings.tuning,
        data: settings.data,
        ..Config::new(settings.id, addresses, settings.secrets)
    };
    let mut store = key_value::open(&mut config, settings.redis.as_deref())?;
    (preload.iter().try_for_each(|all| all.load_into(&mut store))).map_err(Error::Machine)?;
    let mut standby = Standby::connect(config, listeners, store)?;
    standby.links().egress = egress;
    let mut connected = false;
    loop {
        tokio::select! {
            reached = standby.links().full_mesh(), if !connected => {
                reached?;
                connected = true;
                controller.tell(&Report::Connected).await?;
            }
            order = controller.hear() => match order? {
                Some(Order::Start { window }) => return Ok(Some((standby, monotonic(window)))),
                Some(Order::Rules(rules)) => standby.links().egress.set_rules(rules),
                Some(_) => return Err(out_of_turn().into()),
                None => return Ok(None),
            },
        }
    }
}

fn out_of_turn() -> io::Error {
    io::Error::other("an order on standard input came out of turn")
}

/// The [`Order`]s and [`Extra`]s that may follow the start.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Rules(Rules),
    Conditions(Conditions),
    Finish,
}

struct Reporter {
    controller: Controller,
    requests: mpsc::Sender<Request>,
    notices: mpsc::Receiver<Notice>,
    window: Instant,
    /// The streams and positions of the digests that the last report chose from.
    reported: BTreeSet<(u64, u64)>,
    sampler: Sampler,
    gives_readings: bool,
    /// What was counted since the last report.
    counters: BTreeMap<&'static str, u64>,
}

impl Reporter {
    async fn run(mut self) -> io::Result<()> {
        let mut ticks = interval(PROGRESS_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // A slow store answers late, and orders must not wait for it.
        let mut asked = JoinSet::new();
        loop {
            tokio::select! {
                order = self.controller.hear() => match order? {
                    Some(Line::Rules(rules)) => drop(self.requests.send(Request::Rules(rules)).await),
                    Some(Line::Conditions(new)) => drop(self.requests.send(Request::Conditions(new)).await),
                    Some(Line::Finish) => break,
                    None => return Ok(()),
                },
                Some(notice) = self.notices.recv() => self.pass_on(Some(notice)).await?,
                _ = self.sampler.ticks.tick() => self.read().await?,
                _ = ticks.tick(), if asked.is_empty() => {
                    asked.spawn(ask(self.requests.clone(), Request::Digests));
                }
                Some(digests) = asked.join_next() => {
                    let digests = self.few_new(digests?);
                    self.progress(digests).await?;
                }
            }
        }
        asked.shutdown().await;
        let digests = ask(self.requests.clone(), Request::Digests).await;
        self.read().await?;
        self.progress(digests).await?;
        self.pass_on(None).await?;
        self.controller.tell(&Report::Finished).await
    }

    /// Reports `first` and all notices that wait behind it.
    async fn pass_on(&mut self, first: Option<Notice>) -> io::Result<()> {
        let (mut progress, mut latest) = (ReplicaMeasurement::default(), None);
        let waiting = std::iter::from_fn(|| self.notices.try_recv().ok());
        for notice in first.into_iter().chain(waiting) {
            match notice {
                Notice::Leader { view, leader } => latest = Some(Report::Leader { view, leader }),
                Notice::Event(at, event) => progress.events.push(Event {
                    time_ns: nanos_between(self.window, at),
                    event: event.name.to_owned(),
                    detail: event.detail,
                    view: event.view,
                }),
            }
        }
        let events = (!progress.events.is_empty()).then_some(Report::Progress(progress));
        for report in latest.into_iter().chain(events) {
            self.controller.tell(&report).await?;
        }
        Ok(())
    }

    /// Those at the roundest positions, which the other replicas are likeliest to report too.
    fn few_new(&mut self, mut digests: Vec<DigestPoint>) -> Vec<DigestPoint> {
        let places = digests.iter().map(|point| (point.stream, point.position));
        let earlier = std::mem::replace(&mut self.reported, places.collect());
        digests.retain(|point| !earlier.contains(&(point.stream, point.position)));
        digests.sort_by_key(|point| u32::MAX - point.position.trailing_zeros());
        digests.truncate(DIGESTS_AN_INTERVAL);
        digests
    }

    async fn read(&mut self) -> io::Result<()> {
        let (mut reading, counters) = ask(self.requests.clone(), Request::Reading).await;
        for (name, count) in counters {
            *self.counters.entry(name).or_default() += count;
        }
        self.sampler.stamp(&mut reading);
        match self.gives_readings {
            true => self.controller.tell(&Extra::Reading(reading)).await,
            false => Ok(()),
        }
    }

    async fn progress(&mut self, digests: Vec<DigestPoint>) -> io::Result<()> {
        let counters = std::mem::take(&mut self.counters);
        if counters.is_empty() && digests.is_empty() {
            return Ok(());
        }
        let digests = digests.into_iter().map(|point| racs_results::DigestPoint {
            stream: point.stream,
            position: point.position,
            digest: point.digest,
        });
        let counters = counters.into_iter().map(|(name, n)| (name.to_owned(), n));
        let progress = ReplicaMeasurement {
            digests: digests.collect(),
            counters: counters.collect(),
            ..ReplicaMeasurement::default()
        };
        self.controller.tell(&Report::Progress(progress)).await
    }
}

/// Never returns if the runtime has stopped: its own error then ends the process.
async fn ask<T>(runtime: mpsc::Sender<Request>, request: fn(oneshot::Sender<T>) -> Request) -> T {
    let (sender, answer) = oneshot::channel();
    runtime.send(request(sender)).await.ok();
    match answer.await {
        Ok(answer) => answer,
        Err(_) => std::future::pending().await,
    }
}
