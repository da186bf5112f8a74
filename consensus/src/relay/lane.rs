//! Keeps one author's messages to one receiver in order, though their route changes.
//!
//! All that an author sends by one route is a *lane*, and the links keep a lane in order. The
//! receiver admits one lane at a time. The next opens with a *ticket* from the receiver's report,
//! which works once. So a lane that has been overtaken never opens again, even if its author has
//! restarted since. What is still on it is lost, and the protocol is told so.

use super::message::{Gate, Label};
use crate::ReplicaId;

/// The direct link's, which is open at the start.
const FIRST_LANE: u32 = 0;

/// The author's end.
pub(super) struct Lane {
    pub label: Label,
    /// Whether the receiver has reported it open.
    is_open: bool,
}

impl Lane {
    pub fn first(author: ReplicaId, receiver: ReplicaId) -> Self {
        let label = Label {
            route: vec![author, receiver],
            lane: FIRST_LANE,
            ticket: 0,
        };
        Self {
            label,
            is_open: true,
        }
    }

    /// A lane through `gate`, under a name that its author has not used.
    pub fn new(route: Vec<ReplicaId>, name: u32, gate: Gate) -> Self {
        let label = Label {
            route,
            lane: name.max(FIRST_LANE + 1),
            ticket: gate.ticket,
        };
        Self {
            label,
            is_open: false,
        }
    }

    pub fn is_direct(&self) -> bool {
        self.label.route.len() == 2
    }

    /// Whether messages can go as they are, with no label.
    pub fn is_bare(&self) -> bool {
        self.is_open && self.is_direct()
    }

    /// Takes the receiver's latest report, and says whether this lane is open or may still open.
    pub fn passes(&mut self, gate: Gate) -> bool {
        self.is_open |= gate.lane == self.label.lane;
        gate.lane == self.label.lane || !self.is_open && gate.ticket == self.label.ticket
    }
}

/// The receiver's end.
pub(super) struct Entrance {
    pub gate: Gate,
    is_direct: bool,
}

impl Entrance {
    pub fn new(ticket: u32) -> Self {
        let lane = FIRST_LANE;
        Self {
            gate: Gate { lane, ticket },
            is_direct: true,
        }
    }

    /// Whether a message with this label, or with none, is in order.
    pub fn admits(&mut self, label: Option<&Label>) -> bool {
        let Some(label) = label else {
            return self.is_direct;
        };
        if label.lane != self.gate.lane && label.ticket == self.gate.ticket {
            (self.gate.lane, self.is_direct) = (label.lane, label.route.len() == 2);
            self.void_ticket();
        }
        label.lane == self.gate.lane
    }

    pub fn void_ticket(&mut self) {
        self.gate.ticket = self.gate.ticket.wrapping_add(1);
    }
}
