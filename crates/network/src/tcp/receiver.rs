//! The receive window, which Linux sizes by what arrived in the last round trip.

use super::{BUFFER_PER_PACKET, MAX_BUFFER, Nanos};
use crate::path::PACKET;

const FIRST_WINDOW: u64 = 64 << 10;
const FIRST_BUFFER: u64 = 128 << 10;
/// Smaller packets do not open the window.
const LEAST_TO_OPEN: u64 = 128;

/// A receiver that reads all that arrives at once. Its counts are bytes.
#[derive(Clone, Debug)]
pub struct Receiver {
    pub window: u64,
    /// The most that the buffer lets the window be.
    limit: u64,
    round_start: Nanos,
    in_round: u64,
    most_in_a_round: u64,
}

/// How much data fits into a buffer, beside the kernel's own for each packet.
fn room_in(buffer: u64) -> u64 {
    buffer * PACKET as u64 / BUFFER_PER_PACKET as u64
}

impl Receiver {
    pub fn new(now: Nanos) -> Self {
        Self {
            window: FIRST_WINDOW,
            limit: room_in(FIRST_BUFFER),
            round_start: now,
            in_round: 0,
            most_in_a_round: 10 * PACKET as u64,
        }
    }

    pub fn receive(&mut self, now: Nanos, bytes: u64, round_trip: Nanos) {
        if now.saturating_sub(self.round_start) >= round_trip {
            let (count, most) = (self.in_round, self.most_in_a_round);
            if count > most {
                // Room for two such rounds, and for a sender that goes on speeding up.
                let wanted = (4 * count / most).saturating_mul(count - most) + 2 * count;
                self.limit = wanted.clamp(self.limit, room_in(MAX_BUFFER as u64));
                self.most_in_a_round = count;
            }
            (self.round_start, self.in_round) = (now, 0);
        }
        self.in_round += bytes;
        if bytes >= LEAST_TO_OPEN {
            self.window = (self.window + 2 * bytes.max(PACKET as u64)).min(self.limit);
        }
    }
}
