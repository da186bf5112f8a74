//! An acceptor answers the owner of the ballot that it has promised.

use super::message::{Body, Proposal, Record, Report, Slot};
use super::{Cx, MultiPaxos};
use crate::batching::first_bytes;
use crate::log::Payload;
use crate::{Event, ReplicaId};

impl MultiPaxos {
    pub(super) fn on_prepare(&mut self, from: ReplicaId, after: Slot, cx: &mut Cx) {
        let open = self.slots.accepted_after(after);
        let past_limit = cx.config().tuning.catch_up_bytes() + 1;
        let (accepted, _) = first_bytes(open.cloned(), past_limit, |proposal| {
            proposal.payload.size()
        });
        let report = Report {
            after,
            commit: self.slots.commit(),
            more: accepted.last().is_some_and(|p| p.slot < self.slots.last()),
            accepted,
        };
        self.timer.restart(cx.now());
        self.reporting_until = cx.now() + cx.config().tuning.view_timeout * report.more.into();
        cx.send(from, &self.message(Body::Promise(report)));
    }

    pub(super) fn on_accept(&mut self, slot: Slot, payload: Payload, cx: &mut Cx) {
        let max_bytes = 2 * cx.config().tuning.flight_bytes();
        if slot <= self.slots.commit() {
            // The leader missed that it was chosen, so it must be proposing the same value.
            if self.contradicts(slot, &payload) {
                let detail = format!("a second value for the committed slot {slot}");
                return cx.out().event(Event::FORK, detail);
            }
        } else if self.slots.has_room_for(slot, max_bytes) {
            self.accept(slot, payload, cx);
        } else {
            return;
        }
        match &mut self.unacknowledged {
            Some((_, last)) if *last + 1 == slot => *last = slot,
            _ => {
                self.acknowledge(cx);
                self.unacknowledged = Some((slot, slot));
            }
        }
    }

    pub(super) fn accept(&mut self, slot: Slot, payload: Payload, cx: &mut Cx) {
        let replaced = self.slots.accepted_ballot(slot);
        assert!(
            replaced <= Some(self.promise),
            "a slot's ballot must not fall"
        );
        let proposal = Proposal {
            slot,
            ballot: self.promise,
            payload,
        };
        cx.persist(|| Record::Accepted {
            proposal: proposal.clone(),
            commit: self.slots.commit(),
        });
        self.slots.accept(proposal);
    }

    pub(super) fn acknowledge(&mut self, cx: &mut Cx) {
        if let Some((first, last)) = self.unacknowledged.take() {
            let leader = self.promise.owner(cx.config());
            cx.send(leader, &self.message(Body::Accepted { first, last }));
        }
    }

    fn contradicts(&self, slot: Slot, payload: &Payload) -> bool {
        let before = slot.0.checked_sub(1).map(Slot);
        let chosen = before.and_then(|before| self.slots.chosen_after(before)?.next());
        chosen.is_some_and(|chosen| chosen != payload)
    }
}
