//! Records, snapshots and checkpoints.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::EPaxos;
use super::clients::Ledger;
use super::instance::{Ballot, Cut, Epoch, Id, Instance, LANES, Phase, Proposal, Row, Value};
use super::message::Message;
use super::order::ExecutionOrder;
use super::round::{Round, Stage};
use crate::codec::{decode, encode};
use crate::executor::Checkpoint;
use crate::rejoin::Rejoin;
use crate::state_file::state_size;
use crate::transfer::{self, Transfer};
use crate::{Malformed, Output, Recovery, ReplicaId, Task};

#[derive(Serialize, Deserialize)]
pub enum Record {
    Proposal(Id, Arc<Proposal>),
    /// The promise and the phase.
    State(Id, Ballot, Phase),
    Snapshot(Checkpoint),
}

/// The protocol's part of a snapshot or checkpoint.
#[derive(Serialize, Deserialize)]
struct Image {
    executed: Cut,
    forgotten: Cut,
    forgotten_commands: Cut,
    epoch: Epoch,
    executed_epoch: Option<Epoch>,
    ledger: Ledger,
    /// A snapshot has the committed ones, which its receiver needs in order to validate others.
    /// A checkpoint has all.
    instances: Vec<(Id, Instance)>,
}

impl Image {
    fn decode(bytes: &[u8], replicas: usize) -> Result<Self, Malformed> {
        let image: Self = decode(bytes)?;
        let cuts = [&image.executed, &image.forgotten, &image.forgotten_commands];
        let sound = |(id, instance): &(Id, Instance)| {
            let proposal = instance.proposal.as_ref();
            id.fits(replicas)
                && instance.phase.fits(replicas)
                && proposal.map_or(!instance.phase.needs_proposal(), |p| p.fits(replicas))
        };
        let fits = cuts.iter().all(|cut| cut.fits(replicas)) && image.instances.iter().all(sound);
        Malformed::unless(fits, "a snapshot does not fit this cluster")?;
        let executed = image.instances.iter().filter(|(id, held)| {
            image.executed.contains(*id) && !image.forgotten.contains(*id) && held.is_committed()
        });
        let executed = executed.count() as u64;
        let whole = image.instances.is_sorted_by(|a, b| a.0 < b.0)
            && image.executed.covers(&image.forgotten)
            && image.executed.count() - image.forgotten.count() == executed
            && image.executed.count() < u64::MAX;
        Malformed::unless(
            whole,
            "a snapshot lacks instances that it has not forgotten",
        )?;
        Ok(image)
    }
}

impl EPaxos {
    pub(super) fn persist(&self, record: impl FnOnce() -> Record, out: &mut Output) {
        if self.config.durable {
            out.records.push(encode(&record()));
        }
    }

    /// Changes an instance durably, and ends any round of this replica's that is overtaken.
    pub(super) fn set_state(&mut self, id: Id, promised: Ballot, phase: Phase, out: &mut Output) {
        let instance = self.table.entry(id);
        if instance.promised == promised && instance.phase == phase {
            return;
        }
        let allowed = instance.may_become(promised, &phase);
        assert!(allowed, "{id:?} would break a promise or undo its commit");
        self.persist(|| Record::State(id, promised, phase.clone()), out);
        if let Some(Value::Extended(deps)) = phase.value() {
            self.table.known.unite(deps);
        }
        let instance = self.table.entry(id);
        (instance.promised, instance.phase) = (promised, phase);
        if instance.is_committed() {
            self.table.note_commits(id.row);
            self.rounds.remove(&id);
        } else if promised > Ballot(0) {
            self.watches[id.row.number()].defer();
            if (self.rounds.get(&id)).is_some_and(|round| round.ballot < promised) {
                self.rounds.remove(&id);
            }
        }
    }

    pub(super) fn image(&self, with: impl Fn(&Instance) -> bool) -> Bytes {
        let instances = self.table.all().filter(|(_, instance)| with(instance));
        encode(&Image {
            executed: self.table.executed.clone(),
            forgotten: self.table.forgotten.clone(),
            forgotten_commands: self.table.forgotten_commands.clone(),
            epoch: self.retention.epoch,
            executed_epoch: self.retention.executed_epoch,
            ledger: self.clients.ledger.clone(),
            instances: instances.map(|(id, held)| (id, held.clone())).collect(),
        })
    }

    pub(super) fn on_transfer(
        &mut self,
        from: ReplicaId,
        message: transfer::Message,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let own = self.transfer.begins_snapshot(from, &message).map(|held| {
            // What was held for an earlier snapshot of this peer's would only swell the new one.
            self.forget_old_instances(held);
            let settled = self.horizon(&self.table.executed);
            (self.image(Instance::is_committed), settled)
        });
        let own = || own.unwrap_or_default();
        let arrived = self.transfer.receive(self.now, from, message, own, out);
        self.send_transfers();
        let snapshot = match arrived? {
            None => return Ok(()),
            Some(transfer::Arrived::Snapshot(_, settled))
                if (self.rejoin.as_ref()).is_some_and(|rejoin| !rejoin.accepts(&settled)) =>
            {
                return Ok(());
            }
            Some(transfer::Arrived::Snapshot(snapshot, _)) => snapshot,
            Some(transfer::Arrived::Answer(bytes)) => {
                let messages: Vec<Message> = decode(&bytes)?;
                let nested = messages.iter().any(|m| matches!(m, Message::Transfer(_)));
                Malformed::unless(!nested, "a transfer in a transfer")?;
                return self.on_messages(from, messages, out);
            }
        };
        let image = Image::decode(&snapshot.protocol, self.config.replicas)?;
        // What was executed here and not there is executed again, so it must still be held. Of any
        // two replicas, one has executed all the commands that the other has forgotten.
        let helps = image.executed.covers(&self.table.forgotten_commands)
            && !self.table.committed.covers(&image.forgotten);
        let rejoins = self.rejoin.take().is_some();
        if helps || rejoins {
            let detail = format!("{} bytes from replica {from}", state_size(&snapshot.state));
            out.event("snapshot", detail);
            let records = out.records.len();
            self.install(image, snapshot.state.clone(), out);
            out.records.truncate(records);
            if self.config.durable {
                self.transfer.keep(&snapshot);
            }
            self.persist(|| Record::Snapshot(snapshot), out);
        }
        if rejoins {
            out.event("rejoined", "it takes part again".into());
            self.report();
        }
        Ok(())
    }

    fn install(&mut self, image: Image, state: Bytes, out: &mut Output) {
        out.tasks.push(Task::Restore(state));
        self.clients.restore(image.ledger, out);
        self.retention.enter(image.epoch, &self.table.executed);
        let executed_epoch = &mut self.retention.executed_epoch;
        *executed_epoch = image.executed_epoch.max(*executed_epoch);

        // A skipped instance of this replica's may have become a no-op.
        self.table.forget(&image.forgotten, |id, instance| {
            if let Some(proposal) = instance
                .proposal
                .filter(|_| id.row.owner() == self.config.id)
            {
                self.clients.resubmit(id.row.lane(), &proposal);
            }
        });
        (self.table.forgotten_commands).unite(&image.forgotten_commands);
        self.rounds.retain(|id, _| !image.forgotten.contains(*id));
        self.conflicts.raise_floor(&self.table.forgotten);

        for (id, instance) in image.instances {
            if self.table.forgotten.contains(id) {
                continue;
            }
            if let Some(proposal) = &instance.proposal {
                self.learn_proposal(id, proposal);
            }
            match instance.phase {
                Phase::Committed(value) => self.commit(id, value, super::SLOW_PATH, out),
                phase if self.table.entry(id).may_become(instance.promised, &phase) => {
                    self.set_state(id, instance.promised, phase, out);
                }
                _ => {}
            }
        }
        self.table.skip_to(image.executed);
        self.order = ExecutionOrder::new(self.config.replicas);
    }

    /// Rebuilds the replica from what it stored. The next flush executes what had committed.
    pub(super) fn replay(
        &mut self,
        mut recovery: Recovery,
        out: &mut Output,
    ) -> Result<(), Malformed> {
        let (mut replayed, n) = (Output::default(), self.config.replicas);
        let rejoin = recovery.take_loss().then(|| Rejoin::new(&self.config));
        self.rejoin = rejoin.transpose()?;
        self.transfer = Transfer::new(&self.config, recovery.files);
        let mut checkpoint = (recovery.checkpoint).map(|b| decode(&b).map(Record::Snapshot));
        let mut unexecuted_bytes = 0;
        while let Some(record) = checkpoint.take().or_else(|| {
            let bytes = (recovery.next_record)(&mut replayed.tasks)?;
            unexecuted_bytes += bytes.len();
            Some(decode(&bytes))
        }) {
            match record? {
                Record::Proposal(id, _) | Record::State(id, ..)
                    if id.fits(n) && self.table.forgotten.contains(id) => {}
                Record::Proposal(id, proposal) if id.fits(n) && proposal.fits(n) => {
                    self.learn_proposal(id, &proposal);
                }
                Record::State(id, promised, phase) if id.fits(n) && phase.fits(n) => {
                    let allowed = self.table.entry(id).may_become(promised, &phase);
                    Malformed::unless(allowed, "a record breaks a promise or undoes a commit")?;
                    self.set_state(id, promised, phase, &mut replayed);
                }
                Record::Snapshot(Checkpoint { protocol, state }) => {
                    // This replay may have forgotten more by now than the first run had.
                    let image = Image::decode(&protocol, n)?;
                    if image.executed.covers(&self.table.forgotten_commands) {
                        self.install(image, state, &mut replayed);
                    }
                    self.rejoin = None;
                }
                _ => return Err(Malformed("a record does not fit this cluster".into())),
            }
            replayed.records.clear();
            // It executes and forgets as it goes, since the log may not fit in memory.
            let retained = self.config.tuning.retained_bytes;
            if unexecuted_bytes > retained / 16 {
                unexecuted_bytes = 0;
                self.execute(&mut replayed);
                while let Some(cut) = self.retention.expire(|_| false, retained) {
                    self.table.forget(&cut, |_, _| {});
                }
                self.conflicts.raise_floor(&self.table.forgotten);
            }
        }
        out.tasks.append(&mut replayed.tasks);
        self.resume();
        Ok(())
    }

    /// Goes on with this replica's own instances, where no recovery has taken them over.
    fn resume(&mut self) {
        for row in LANES.map(|lane| Row::of(self.config.id, lane)) {
            let open = self.table.span(self.table.committed[row], row.at(u64::MAX));
            let untouched = open.filter(|(_, instance)| instance.promised == Ballot(0));
            let phases: Vec<_> = untouched.map(|(id, own)| (id, own.phase.clone())).collect();
            for (id, phase) in phases {
                match phase {
                    Phase::PreAccepted(_) => self.ask_for_pre_accepts(id),
                    Phase::Accepted(ballot, value) => {
                        let round = Round::new(ballot, Stage::Accept(value.clone()));
                        self.rounds.insert(id, round);
                        self.ask_for_accepts(id, value);
                    }
                    Phase::Initial | Phase::Committed(_) => {}
                }
            }
        }
    }
}
