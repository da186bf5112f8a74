//! Replies that a client may still ask for, at any replica.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::applied::MAX_CLIENTS;
use crate::{BatchId, Packed, Reply};

/// Past this, replies to the clients that have been quiet longest are dropped.
const MAX_BYTES: usize = 64 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Replies {
    clients: BTreeMap<u64, Open>,
    #[serde(deserialize_with = "crate::codec::bounded")]
    clock: u64,
    #[serde(skip)]
    bytes: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Open {
    /// By `seq`, and by the first place that each answers.
    replies: BTreeMap<(u64, u32), Reply>,
    last_active: u64,
}

impl Replies {
    /// Works out what a snapshot leaves out.
    pub fn recounted(mut self) -> Self {
        let replies = self.clients.values().flat_map(|open| open.replies.values());
        self.bytes = replies.map(Reply::size).sum();
        self
    }

    /// Keeps a reply, and drops its client's replies below `oldest_open`.
    pub fn keep(&mut self, reply: Reply, oldest_open: u64) {
        self.clock += 1;
        self.bytes += reply.size();
        let open = self.clients.entry(reply.id.client).or_default();
        open.last_active = self.clock;
        let place = reply.part.iter().flatten().next().copied().unwrap_or(0);
        let replaced = open.replies.insert((reply.id.seq, place), reply);
        self.bytes -= replaced.map_or(0, |reply| reply.size());
        while let Some(first) = open.replies.first_entry()
            && first.key().0 < oldest_open
        {
            self.bytes -= first.remove().size();
        }
        while self.bytes > MAX_BYTES || self.clients.len() > MAX_CLIENTS {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        let quietest = self.clients.iter_mut().min_by_key(|(_, o)| o.last_active);
        let Some((&client, open)) = quietest else {
            return;
        };
        match open.replies.pop_first() {
            Some((_, reply)) => self.bytes -= reply.size(),
            None => drop(self.clients.remove(&client)),
        }
    }

    /// The replies to an applied batch. Unless one is whole, the last has no results: it stands
    /// for those that were dropped, if any were.
    pub fn get(&self, id: BatchId) -> impl Iterator<Item = Reply> {
        let open = self.clients.get(&id.client).into_iter();
        let kept = open.flat_map(move |open| open.replies.range((id.seq, 0)..=(id.seq, u32::MAX)));
        let whole = kept.clone().any(|(_, reply)| reply.part.is_none());
        let rest = (!whole).then(|| Reply {
            id,
            part: None,
            results: Packed::default(),
        });
        kept.map(|(_, reply)| reply.clone()).chain(rest)
    }
}
