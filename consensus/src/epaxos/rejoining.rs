//! A replica's part in a [rejoin](crate::rejoin), on either side.
//!
//! Its horizon is all instances that it knows of. They are settled once they are executed, and the
//! others recover those of the replica that rejoins as they would a dead one's.

use super::EPaxos;
use super::instance::Cut;
use super::message::Message::Rejoin;
use crate::rejoin::{Answer, Horizon, Message};
use crate::{Malformed, Output, ReplicaId};

impl EPaxos {
    pub(super) fn horizon(&self, cut: &Cut) -> Horizon {
        self.table.rows().map(|row| cut[row]).collect()
    }

    pub(super) fn on_rejoin(&mut self, from: ReplicaId, message: Message) -> Result<(), Malformed> {
        if let Some(rejoin) = &mut self.rejoin {
            if rejoin.receive(from, message) {
                self.transfer.pull(from, self.now);
            }
            return Ok(());
        }
        match message {
            Message::Ask(question) => {
                self.peers.forget(from);
                let answer = Answer {
                    horizon: self.horizon(&self.table.known),
                    ..Answer::default()
                };
                (self.outbox).send(from, Rejoin(Message::Answer(question, answer)));
            }
            Message::Settle(horizon) if self.horizon(&self.table.executed).covers(&horizon) => {
                self.outbox.send(from, Rejoin(Message::Settled));
            }
            Message::Settle(Horizon(counters)) => {
                let fits = counters.len() == self.table.rows().count();
                Malformed::unless(fits, "a horizon does not fit this cluster")?;
                for (row, index) in self.table.rows().zip(counters) {
                    self.table.known.add(row.at(index.0));
                }
            }
            Message::Answer(..) | Message::Settled => {}
        }
        Ok(())
    }

    pub(super) fn flush_rejoin(&mut self, out: &mut Output) {
        self.transfer.flush(self.now);
        if let Some(rejoin) = &mut self.rejoin {
            rejoin.flush(self.now, self.transfer.is_pulling(), out);
            for (to, message) in rejoin.outbox.drain(..) {
                self.outbox.send(to, Rejoin(message));
            }
        }
        self.send_transfers();
        self.outbox.flush(&self.config, out);
    }
}
