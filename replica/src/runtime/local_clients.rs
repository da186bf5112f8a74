//! All of a replica's handles, as two clients of the protocol.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::task::{Context, Poll};

use racs_consensus::{Batch, BatchId, Packed, Reply};
use tokio::sync::oneshot;

use crate::ExecuteError;
use crate::handle::{HandleReceiver, Results};

type Answer = Result<Packed, ExecuteError>;

pub struct LocalClients {
    pub handles: HandleReceiver,
    /// One for each kind of [`Results`], since replicas drop a client's replies in order.
    clients: [Client; 2],
}

struct Client {
    next: BatchId,
    open: BTreeMap<u64, Open>,
}

struct Open {
    commands: usize,
    /// Results by place, while they come in parts.
    parts: BTreeMap<u32, Vec<u8>>,
    caller: oneshot::Sender<Answer>,
}

impl LocalClients {
    pub fn new(handles: HandleReceiver) -> Self {
        let client = |_| Client {
            next: BatchId {
                client: rand::random(),
                seq: 0,
            },
            open: BTreeMap::new(),
        };
        let clients = std::array::from_fn(client);
        Self { handles, clients }
    }

    pub fn next_batch(&mut self, cx: &mut Context<'_>) -> Option<Batch> {
        let (call, commands) = loop {
            let Poll::Ready(Some(call)) = self.handles.calls.poll_recv(cx) else {
                return None;
            };
            if let Some(commands) = call.commands.upgrade() {
                break (call, Packed::clone(&commands));
            }
        };
        let client = &mut self.clients[call.results as usize];
        let id = client.next;
        client.next.seq += 1;
        let oldest_open = match call.results {
            Results::Kept => client.open.keys().next().copied().unwrap_or(id.seq),
            Results::Dropped => id.seq + 1,
        };
        let open = Open {
            commands: commands.len(),
            parts: BTreeMap::new(),
            caller: call.answer,
        };
        client.open.insert(id.seq, open);
        Some(Batch {
            id,
            oldest_open,
            commands,
        })
    }

    pub fn owns(&self, id: BatchId) -> bool {
        self.clients.iter().any(|own| own.next.client == id.client)
    }

    pub fn answer(&mut self, reply: Reply) {
        let mut clients = self.clients.iter_mut();
        if let Some(client) = clients.find(|own| own.next.client == reply.id.client)
            && let Entry::Occupied(mut open) = client.open.entry(reply.id.seq)
            && let Some(answer) = open.get_mut().add(reply)
        {
            open.remove().caller.send(answer).ok();
        }
    }
}

impl Open {
    /// Gives the answer once it is whole.
    fn add(&mut self, Reply { part, results, .. }: Reply) -> Option<Answer> {
        if results.is_empty() {
            let known = |places: Vec<u32>| places.iter().all(|at| self.parts.contains_key(at));
            return (!part.is_some_and(known)).then_some(Err(ExecuteError::ResultLost));
        }
        let Some(places) = part else {
            return Some(Ok(results));
        };
        let results = results.iter().map(Vec::from);
        self.parts.extend(places.into_iter().zip(results));
        (self.parts.len() == self.commands).then(|| Ok(self.parts.values().collect()))
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use racs_consensus::{Status, registry};

    use super::*;
    use crate::{Handle, Health};

    #[test]
    fn a_call_that_was_given_up_is_not_held_and_dropped_results_take_no_others_along() {
        let (handle, handles) = Handle::new(Health {
            protocol: registry::find("racs").unwrap(),
            id: 0,
            replicas: 1,
            durable: false,
            connected_peers: 0,
            status: Status::default(),
        });
        let (mut clients, cx) = (
            LocalClients::new(handles),
            &mut Context::from_waker(Waker::noop()),
        );
        let mut call = |bytes: &bytes::Bytes, results| {
            let mut call = Box::pin(handle.call(Packed::uniform(1, bytes.clone()), results));
            assert!(call.as_mut().poll(cx).is_pending());
            call
        };
        let bytes = vec![7].into();
        drop(call(&bytes, Results::Kept));
        assert!(bytes.is_unique());

        let _calls = [Results::Kept, Results::Dropped].map(|results| call(&bytes, results));
        let [kept, dropped] = [(); 2].map(|()| clients.next_batch(cx).unwrap());
        assert!(clients.next_batch(cx).is_none());
        assert_ne!(kept.id.client, dropped.id.client);
        assert!(kept.oldest_open == kept.id.seq && dropped.oldest_open > dropped.id.seq);
    }

    #[test]
    fn parts_are_joined_in_the_order_of_the_commands_however_often_they_come() {
        let mut open = Open {
            commands: 3,
            parts: BTreeMap::new(),
            caller: oneshot::channel().0,
        };
        let mut add = |places: &[u32], results: &[&str]| {
            open.add(Reply {
                id: BatchId { client: 0, seq: 0 },
                part: Some(places.to_vec()),
                results: results.iter().collect(),
            })
        };
        assert_eq!(add(&[0, 2], &["a", "c"]), None);
        assert_eq!(add(&[0, 2], &["a", "c"]), None);
        assert_eq!(add(&[2], &[]), None);
        assert_eq!(add(&[1], &[]), Some(Err(ExecuteError::ResultLost)));
        let whole = Packed::from_iter(["a", "b", "c"]);
        assert_eq!(add(&[1], &["b"]), Some(Ok(whole)));
    }
}
