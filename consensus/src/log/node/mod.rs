//! Makes a whole [`Protocol`] of a [`Log`].

mod reading;
mod rejoining;

use std::marker::PhantomData;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::forwarding::Forwarding;
use super::interface::{Cx, Log};
use super::ledger::Ledger;
use super::mempool::{Io, Mempool};
use super::message::{Bundle, Entry, Envelope, PoolState};
use super::reads::Reads;
use crate::applied::Applied;
use crate::backoff::earliest;
use crate::batching::Pace;
use crate::codec::{decode, describe, encode};
use crate::executor::Checkpoint;
use crate::rejoin::Rejoin;
use crate::spec::Recover;
use crate::state_file::state_size;
use crate::throttle::Throttle;
use crate::transfer::{self, Arrived, Transfer};
use crate::{
    Batch, Config, Delays, Malformed, MessageType, Options, Order, Output, Protocol, Recovery,
    ReplicaId, Spec, Status, Task,
};

/// A node's part of a snapshot or checkpoint.
#[derive(Serialize, Deserialize)]
struct Header<P> {
    position: P,
    applied: Applied,
    pool: PoolState,
    /// In a checkpoint, the entries that rebuild all the rest.
    records: Vec<Bytes>,
}

/// A [`Log`] with forwarding or SADL, exactly-once apply and snapshots.
pub struct Node<L> {
    log: L,
    shared: Shared,
    /// While this is set, the log has not started.
    rejoin: Option<Rejoin>,
    /// The log's settled view, when all that it had committed was last applied.
    settled_view: u64,
    /// For `reads`: the log's commit, when all that it had committed was last applied.
    applied_index: u64,
    reads: Option<Reads>,
}

struct Shared {
    config: Config,
    options: Options,
    pool: Box<dyn Mempool>,
    ledger: Ledger,
    pace: Pace,
    throttle: Throttle,
    transfer: Transfer,
    need_snapshots: Vec<ReplicaId>,
}

impl Shared {
    fn cx<'a, L>(&'a mut self, now: Duration, out: &'a mut Output) -> Cx<'a, L> {
        let retained_bytes = self.config.tuning.retained_bytes;
        Cx {
            io: Io {
                now,
                config: &self.config,
                ledger: &mut self.ledger,
                out,
                retained_bytes: retained_bytes + self.transfer.held_bytes(),
                throttle: &mut self.throttle,
                transfer: &mut self.transfer,
                need_snapshots: &mut self.need_snapshots,
            },
            pool: &mut *self.pool,
            pace: &mut self.pace,
            options: &self.options,
            log: PhantomData,
        }
    }

    fn send_transfers(&mut self, out: &mut Output) {
        for (to, message) in self.transfer.outbox.drain(..) {
            out.send([to], &Envelope::<(), ()>::Transfer(message));
        }
    }
}

impl<L: Log> Node<L> {
    /// The log as a protocol in which the leader spreads all commands.
    pub const fn plain(name: &'static str) -> Spec {
        Self::spec(name, |config, options, recovery, now, out| {
            let pool = Box::new(Forwarding::new(&config, &options));
            Self::start(config, options, pool, recovery, now, out)
        })
    }

    pub(crate) const fn spec(name: &'static str, recover: Recover) -> Spec {
        let describe = describe::<Envelope<L::Message, L::Position>>;
        Spec::streaming(name, Order::Total, recover, L::CAN_REJOIN, describe)
            .naming_messages(MessageType::of::<Envelope<L::Message, L::Position>>)
            .offering_keys(L::TUNING_KEYS)
            .offering_bugs(L::PLANTED_BUGS)
    }

    pub(crate) fn start(
        config: Config,
        options: Options,
        pool: Box<dyn Mempool>,
        mut recovery: Recovery,
        now: Duration,
        out: &mut Output,
    ) -> Result<Box<dyn Protocol>, Malformed> {
        let rejoin = recovery.take_loss().then(|| Rejoin::new(&config));
        let mut node = Self {
            rejoin: rejoin.transpose()?,
            settled_view: 0,
            applied_index: 0,
            reads: Reads::new(&config, &options),
            log: L::new(&config),
            shared: Shared {
                throttle: match pool.spreads() {
                    true => Throttle::for_peer(&config, config.tuning.sadl_window),
                    false => Throttle::for_leader(&config),
                },
                pool,
                ledger: Ledger::default(),
                pace: Pace::default(),
                transfer: Transfer::new(&config, recovery.files),
                need_snapshots: Vec::new(),
                config,
                options,
            },
        };
        let mut replayed = Output::default();
        if let Some(checkpoint) = recovery.checkpoint {
            for record in node.install(now, &decode(&checkpoint)?, &mut replayed)? {
                node.replay(now, &record, &mut replayed)?;
            }
        }
        while let Some(record) = (recovery.next_record)(&mut replayed.tasks) {
            node.replay(now, &record, &mut replayed)?;
            replayed.records.clear();
            replayed.messages.clear();
            replayed.events.clear();
        }
        out.tasks.append(&mut replayed.tasks);
        if node.rejoin.is_none() {
            node.log.start(&mut node.shared.cx(now, out));
        }
        Ok(Box::new(node))
    }

    fn replay(&mut self, now: Duration, record: &[u8], out: &mut Output) -> Result<(), Malformed> {
        let mut cx = self.shared.cx(now, out);
        match decode::<Entry<L::Record, Bundle>>(record)? {
            Entry::Log(record) => self.log.replay(record, &mut cx),
            Entry::Pool(record) => cx.pool.replay(record, &mut cx.io),
            Entry::Snapshot(snapshot) => {
                self.install(now, &snapshot, out)?;
                self.rejoin = None;
            }
        }
        Ok(())
    }

    /// Takes from a snapshot whatever is newer than here, and returns its records. Under SADL the
    /// log and the state move apart, so each may be ahead on its own.
    fn install(
        &mut self,
        now: Duration,
        snapshot: &Checkpoint,
        out: &mut Output,
    ) -> Result<Vec<Bytes>, Malformed> {
        let header: Header<L::Position> = decode(&snapshot.protocol)?;
        if header.applied.count() > self.shared.ledger.applied.count() {
            out.tasks.push(Task::Restore(snapshot.state.clone()));
            self.shared.ledger.restore(header.applied, out);
        }
        let log_moves = self.log.is_behind(&header.position);
        let mut cx = self.shared.cx(now, out);
        cx.pool.install(header.pool, log_moves, &mut cx.io);
        if log_moves {
            self.log.install(header.position, &mut cx);
        }
        Ok(header.records)
    }

    fn header(log: &L, pool: &dyn Mempool, ledger: &Ledger, records: Vec<Bytes>) -> Bytes {
        encode(&Header {
            position: log.position(),
            applied: ledger.applied.clone(),
            pool: pool.state(),
            records,
        })
    }

    fn receive_transfer(
        &mut self,
        now: Duration,
        from: ReplicaId,
        message: transfer::Message,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let own_part = matches!(message, transfer::Message::Begin).then(|| {
            let Shared { pool, ledger, .. } = &self.shared;
            let header = Self::header(&self.log, &**pool, ledger, Vec::new());
            (header, self.settled())
        });
        let (shared, own_part) = (&mut self.shared, || own_part.unwrap_or_default());
        let arrived = shared.transfer.receive(now, from, message, own_part, out);
        shared.send_transfers(out);
        match arrived? {
            None => {}
            Some(Arrived::Answer(message)) => match decode(&message)? {
                Envelope::Transfer(_) => return Err(Malformed("a transfer in a transfer".into())),
                envelope => self.open(now, from, envelope, out)?,
            },
            Some(Arrived::Snapshot(_, settled))
                if (self.rejoin.as_ref()).is_some_and(|rejoin| !rejoin.accepts(&settled)) => {}
            Some(Arrived::Snapshot(snapshot, _)) => {
                // The record goes before any that installing causes, if the snapshot is sound.
                let mut place = out.records.len();
                self.install(now, &snapshot, out)?;
                let detail = format!("{} bytes from replica {from}", state_size(&snapshot.state));
                out.event("snapshot", detail);
                if let Some(rejoin) = self.rejoin.take() {
                    // Here it goes last, since it ends the rejoining after a restart too.
                    self.take_back(now, rejoin, out);
                    place = out.records.len();
                    self.take_part(now, out);
                }
                if self.shared.config.durable {
                    self.shared.transfer.keep(&snapshot);
                    let record = encode(&Entry::<(), ()>::Snapshot(snapshot));
                    out.records.insert(place, record);
                }
            }
        }
        Ok(())
    }

    fn open(
        &mut self,
        now: Duration,
        from: ReplicaId,
        envelope: Envelope<L::Message, L::Position>,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let mut cx = self.shared.cx(now, out);
        match envelope {
            Envelope::Rejoin(message) => self.receive_rejoin(now, from, message, out),
            Envelope::Transfer(message) => self.receive_transfer(now, from, message, out),
            _ if self.rejoin.is_some() => Ok(()),
            // To the log this is a lost message. It catches up once the missing commands are here.
            Envelope::Log(_) if cx.pool.is_full() => {
                out.count("log_message_dropped", 1);
                Ok(())
            }
            Envelope::Log(message) => self.log.receive(from, message, &mut cx),
            Envelope::Pool(message) => {
                if !cx.pool.spreads() {
                    self.log.hear(from, &mut cx);
                }
                cx.pool.receive(from, message, &mut cx.io)
            }
            Envelope::Throttle(message) => {
                if let Some(answer) = self.shared.throttle.receive(now, from, message) {
                    out.send([from], &Envelope::<(), ()>::Throttle(answer));
                }
                Ok(())
            }
            Envelope::Read(message) => self.receive_read(from, message, out),
            Envelope::Offer(position) => {
                if self.log.is_behind(&position) || cx.pool.is_stuck() {
                    self.shared.transfer.pull(from, now);
                }
                Ok(())
            }
        }
    }
}

impl<L: Log> Protocol for Node<L> {
    fn submit(&mut self, now: Duration, batch: Batch, out: &mut Output) {
        if let Some(reads) = &mut self.reads
            && Reads::can_serve(&batch, &self.shared.config)
        {
            reads.submit(batch);
        } else if self.shared.ledger.open(&batch, now, out) {
            self.shared.pool.submit(batch);
        }
    }

    fn accepting(&self) -> bool {
        let reads = self.reads.as_ref().map_or(0, Reads::bytes);
        self.rejoin.is_none()
            && self.shared.ledger.open_bytes() + reads < self.shared.config.tuning.backlog_bytes
    }

    fn receive(
        &mut self,
        now: Duration,
        from: ReplicaId,
        message: &[u8],
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let config = &self.shared.config;
        Malformed::unless(from < config.replicas && from != config.id, "no such peer")?;
        self.open(now, from, decode(message)?, out)
    }

    fn link_up(&mut self, now: Duration, peer: ReplicaId, out: &mut Output) {
        if self.rejoin.is_some() {
            return;
        }
        let mut cx = self.shared.cx(now, out);
        self.log.link_up(peer, &mut cx);
        cx.pool.link_up(peer, &mut cx.io);
        self.reads.iter_mut().for_each(Reads::link_up);
        self.shared.throttle.link_up(peer);
        self.shared.transfer.link_up(peer);
        if self.shared.ledger.applied.count() > 0 {
            self.shared.transfer.pace(peer, now);
        }
    }

    fn snapshot_taken(&mut self, now: Duration, state: Bytes, out: &mut Output) {
        self.shared.transfer.taken(now, state, out);
    }

    fn flush(&mut self, now: Duration, out: &mut Output) {
        if self.rejoin.is_some() {
            return self.flush_rejoin(now, out);
        }
        self.shared.pace.clear_deadline();
        let mut cx = self.shared.cx(now, out);
        cx.pool.prepare(&mut cx.io);
        self.log.flush(&mut cx);
        cx.pool.flush(self.log.status(), &mut cx.io);
        if cx.pool.is_drained() {
            self.settled_view = self.log.settled_view();
        }
        self.flush_reads(now, out);

        let need_snapshots = &mut self.shared.need_snapshots;
        if !need_snapshots.is_empty() {
            let offer = Envelope::<(), _>::Offer(self.log.position());
            out.send(need_snapshots.drain(..), &offer);
        }
        self.shared.transfer.flush(now);
        self.shared.send_transfers(out);
    }

    fn deadline(&self) -> Option<Duration> {
        if let Some(rejoin) = &self.rejoin {
            return earliest([Some(rejoin.deadline()), self.shared.transfer.deadline()]);
        }
        earliest([
            self.log.deadline(),
            self.shared.pool.deadline(),
            self.shared.pace.deadline(),
            self.reads.as_ref().and_then(Reads::deadline),
            self.shared.transfer.deadline(),
        ])
    }

    fn status(&self) -> Status {
        match self.rejoin {
            Some(_) => Status::default(),
            None => self.log.status(),
        }
    }

    fn is_rejoining(&self) -> bool {
        self.rejoin.is_some()
    }

    fn note_delays(&mut self, now: Duration, delays: &Delays, out: &mut Output) {
        if self.rejoin.is_none() {
            self.log.note_delays(delays, &mut self.shared.cx(now, out));
        }
    }

    fn checkpoint(&mut self, out: &mut Output) {
        if self.rejoin.is_some() {
            return;
        }
        let Shared { pool, ledger, .. } = &self.shared;
        let pooled = pool.records().into_iter().map(Entry::Pool);
        let entries = pooled.chain(self.log.records().into_iter().map(Entry::Log));
        let records = entries.map(|entry| encode(&entry)).collect();
        let header = Self::header(&self.log, &**pool, ledger, records);
        out.tasks.push(Task::Checkpoint(header));
    }
}
