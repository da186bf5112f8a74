//! All connections of a cluster, and when each node next has something to do.

use std::time::Duration;

use bytes::Bytes;
use racs_consensus::{Batch, MessageType, Reply, Spec};
use racs_network::{Egress, Frame, LinkQueue, Node, Rules, Tcp, Topology};

use crate::tape::{Tape, Taped};

/// About what a batch or a reply takes on the wire, besides its commands or results.
pub(crate) const BATCH_HEADER: usize = 20;

/// A client's one connection.
#[derive(Default)]
pub(crate) struct ClientLink {
    pub replica: Option<usize>,
    pub requests: LinkQueue<Taped<Batch>>,
    pub replies: LinkQueue<Taped<Reply>>,
}

/// Its lists by node have the replicas first, and then the clients.
pub(crate) struct Links {
    replicas: usize,
    egress: Vec<Egress>,
    /// Each sender's impairments, kept only for a modelled TCP.
    rules: Vec<(Node, Rules)>,
    /// The receivers of what the node whose turn it is has sent, and not yet flushed.
    unflushed: Vec<Node>,
    /// The links on which TCP holds frames back, and when it may let one arrive. The earliest last.
    stalled: Vec<(Duration, Node, Node)>,
    /// A node has nothing to do before this time.
    alarms: Vec<Duration>,
    /// By receiver, then by sender.
    pub inboxes: Vec<Vec<LinkQueue<Taped<Bytes>>>>,
    connected: Vec<Vec<bool>>,
    /// For each replica, the peers whose links are up and that its protocol has not been told of.
    pub newly_up: Vec<Vec<usize>>,
    pub client_links: Vec<ClientLink>,
    /// For each replica, what its receivers have taken since its last sample.
    pub delivered_bytes: Vec<u64>,
    pub tape: Tape,
}

impl Links {
    /// Nothing is connected yet.
    pub fn new(topology: &Topology, tcp: Option<Tcp>, seed: u64, tape: Tape) -> Self {
        let replicas = topology.replicas;
        let egress = |(node, place): (Node, u64)| {
            let mut egress = Egress::new(topology.shape(node), seed ^ (place << 48));
            if let Some(tcp) = tcp {
                egress.model_tcp(tcp.at(topology, node));
            }
            egress
        };
        let no_rules = tcp.iter().flat_map(|_| topology.nodes());
        let inbox = |_| (0..replicas).map(|_| LinkQueue::default()).collect();
        Self {
            replicas,
            egress: topology.nodes().zip(0..).map(egress).collect(),
            rules: no_rules.map(|node| (node, Rules::default())).collect(),
            unflushed: Vec::new(),
            stalled: Vec::new(),
            alarms: vec![Duration::ZERO; 2 * replicas],
            inboxes: (0..replicas).map(inbox).collect(),
            connected: vec![vec![false; replicas]; replicas],
            newly_up: vec![Vec::new(); replicas],
            client_links: (0..replicas).map(|_| ClientLink::default()).collect(),
            delivered_bytes: vec![0; replicas],
            tape,
        }
    }

    /// The node that is due first.
    #[inline]
    pub fn next_alarm(&self) -> (Duration, Node) {
        let alarms = self.alarms.iter().copied().enumerate();
        let (place, time) = alarms.min_by_key(|alarm| alarm.1).expect("there are nodes");
        match place.checked_sub(self.replicas) {
            None => (time, Node::Replica(place)),
            Some(client) => (time, Node::Client(client)),
        }
    }

    #[inline]
    pub fn set_alarm(&mut self, node: Node, time: Duration) {
        let place = self.place(node);
        self.alarms[place] = time;
    }

    /// Wakes the node at `time`, unless it wakes earlier anyway.
    #[inline]
    pub fn wake(&mut self, node: Node, time: Duration) {
        self.set_alarm(node, time.min(self.alarms[self.place(node)]));
    }

    pub fn models_tcp(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Returns whether the frame had a connection to go into.
    pub fn send_to_peer(
        &mut self,
        now: Duration,
        (from, to): (usize, usize),
        content: Bytes,
        spec: &Spec,
    ) -> bool {
        if self.connected[from][to] {
            let (queue, bytes) = (&mut self.inboxes[to][from], content.len());
            let (egress, to) = (&mut self.egress[from], Node::Replica(to));
            let describe = || (spec.message_type(&content), spec.describe(&content));
            let place = self
                .tape
                .sent(now, (Node::Replica(from), to), bytes, describe);
            let content = (place, content);
            queue.send(now, egress, to, Frame { bytes, content });
            self.note_unflushed(to);
        }
        self.connected[from][to]
    }

    pub fn send_request(&mut self, now: Duration, client: usize, to: usize, frame: Frame<Batch>) {
        let (queue, to) = (&mut self.client_links[client].requests, Node::Replica(to));
        let Frame { bytes, content } = frame;
        let describe = || {
            let text = format!("{content:?}, {} commands", content.commands.len());
            (MessageType::new("Request"), text)
        };
        let content = (
            self.tape
                .sent(now, (Node::Client(client), to), bytes, describe),
            content,
        );
        queue.send(
            now,
            &mut self.egress[self.replicas + client],
            to,
            Frame { bytes, content },
        );
        self.note_unflushed(to);
    }

    pub fn send_reply(&mut self, now: Duration, from: usize, client: usize, frame: Frame<Reply>) {
        let (queue, to) = (&mut self.client_links[client].replies, Node::Client(client));
        let Frame { bytes, content } = frame;
        let describe = || (MessageType::REPLY, format!("{:?}", content.id));
        let content = (
            self.tape
                .sent(now, (Node::Replica(from), to), bytes, describe),
            content,
        );
        queue.send(now, &mut self.egress[from], to, Frame { bytes, content });
        self.note_unflushed(to);
    }

    /// What a replica has sent, and its receivers have not taken.
    pub fn queued_bytes(&self, from: usize) -> usize {
        let to_peers = self.inboxes.iter().map(|inbox| inbox[from].queued_bytes());
        let clients = self.client_links.iter().filter(|l| l.replica == Some(from));
        (to_peers.chain(clients.map(|link| link.replies.queued_bytes()))).sum()
    }

    #[inline]
    fn note_unflushed(&mut self, to: Node) {
        if !self.unflushed.contains(&to) {
            self.unflushed.push(to);
        }
    }

    /// Writes once to each link that `from` has sent on.
    #[inline]
    pub fn flush(&mut self, now: Duration, from: Node) {
        for index in 0..self.unflushed.len() {
            self.schedule(now, from, self.unflushed[index]);
        }
        self.unflushed.clear();
    }

    /// Gives the frames of one link their times of arrival, if there is such a link.
    fn schedule(&mut self, now: Duration, from: Node, to: Node) {
        fn schedule<T>(
            queue: &mut LinkQueue<T>,
            now: Duration,
            egress: &mut Egress,
            to: Node,
        ) -> [Duration; 3] {
            let (due_before, overflowed) = (queue.next_schedule(), queue.is_overflowing());
            queue.schedule(now, egress, to);
            // The receiver's turn notices that a connection has timed out.
            let timed_out = queue.is_overflowing() && !overflowed;
            let wake = if timed_out { now } else { queue.next_arrival() };
            [wake, due_before, queue.next_schedule()]
        }
        let place = self.place(from);
        let (egress, clients) = (&mut self.egress[place], &mut self.client_links);
        let [wake, due_before, due] = match (from, to) {
            (Node::Replica(a), Node::Replica(b)) if self.connected[a][b] => {
                schedule(&mut self.inboxes[b][a], now, egress, to)
            }
            (Node::Replica(a), Node::Client(b)) if clients[b].replica == Some(a) => {
                schedule(&mut clients[b].replies, now, egress, to)
            }
            (Node::Client(a), Node::Replica(b)) if clients[a].replica == Some(b) => {
                schedule(&mut clients[a].requests, now, egress, to)
            }
            _ => return,
        };
        self.wake(to, wake);
        if let (Node::Client(_), true) = (from, wake == now) {
            self.wake(from, now);
        }
        if due != due_before {
            self.stalled.retain(|&(_, a, b)| (a, b) != (from, to));
            if due < Duration::MAX {
                let place = self.stalled.partition_point(|other| other.0 > due);
                self.stalled.insert(place, (due, from, to));
            }
        }
    }

    /// Lets TCP go on with one stalled link, if any is due by `limit`.
    #[inline]
    pub fn run_tcp(&mut self, limit: Duration) -> bool {
        let stalled = self.stalled.pop_if(|(due, ..)| *due <= limit);
        stalled.inspect(|&(due, from, to)| self.schedule(due, from, to));
        stalled.is_some()
    }

    /// Replaces a sender's impairments, and lets out what a cut was holding.
    pub fn set_rules(&mut self, now: Duration, from: Node, rules: Rules) {
        if !self.models_tcp() {
            return self.install(now, from, rules);
        }
        let place = self.place(from);
        let before = std::mem::replace(&mut self.rules[place].1, rules.clone());
        for place in 0..self.rules.len() {
            let node = self.rules[place].0;
            if node == from || before.get(node) != rules.get(node) {
                self.install(now, node, Rules::both_ways(node, &self.rules));
            }
        }
    }

    fn install(&mut self, now: Duration, from: Node, rules: Rules) {
        let place = self.place(from);
        self.egress[place].set_rules(rules);
        for number in 0..self.replicas {
            self.schedule(now, from, Node::Replica(number));
            self.schedule(now, from, Node::Client(number));
        }
    }

    /// After time zero, a modelled TCP has yet to make its handshake.
    pub fn connect(&mut self, now: Duration, a: usize, b: usize) {
        for (near, far) in [(a, b), (b, a)] {
            if !std::mem::replace(&mut self.connected[near][far], true) {
                if !now.is_zero() {
                    self.inboxes[far][near].begin_with_handshake();
                }
                self.schedule(now, Node::Replica(near), Node::Replica(far));
                self.announce(now, near, far);
            }
        }
    }

    /// Replaces a client's connection. What was under way on the old one is lost.
    pub fn connect_client(&mut self, now: Duration, client: usize, replica: Option<usize>) {
        let mut link = ClientLink {
            replica,
            ..ClientLink::default()
        };
        link.requests.begin_with_handshake();
        link.replies.begin_with_handshake();
        if let Some(old) = std::mem::replace(&mut self.client_links[client], link).replica {
            self.egress[old].disconnect(Node::Client(client));
            self.egress[self.replicas + client].disconnect(Node::Replica(old));
        }
        if let Some(replica) = replica {
            self.schedule(now, Node::Replica(replica), Node::Client(client));
        }
    }

    /// Has `replica`'s protocol told that its link to `peer` is up.
    pub fn announce(&mut self, now: Duration, replica: usize, peer: usize) {
        self.newly_up[replica].push(peer);
        self.wake(Node::Replica(replica), now);
    }

    /// Of the frames in flight each way, `survivors` picks how many still arrive.
    pub fn disconnect(&mut self, a: usize, b: usize, mut survivors: impl FnMut(usize) -> usize) {
        for (near, far) in [(a, b), (b, a)] {
            self.connected[near][far] = false;
            self.newly_up[near].retain(|&peer| peer != far);
            self.egress[far].disconnect(Node::Replica(near));
            let queue = &mut self.inboxes[near][far];
            queue.close(survivors(queue.in_flight()));
        }
    }

    fn place(&self, node: Node) -> usize {
        match node {
            Node::Replica(number) => number,
            Node::Client(number) => self.replicas + number,
        }
    }
}
