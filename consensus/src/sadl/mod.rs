//! SADL: every replica spreads its own clients' commands, and the log orders only numbers.
//!
//! Each replica broadcasts a numbered chain of *bundles*. A bundle is *available* once a majority
//! holds it and all before it. A payload names a *tip* for each chain, and committing it applies
//! every bundle up to those tips, chain by chain.
//!
//! With *early tips* a leader also names bundles that it has merely received. The log then votes
//! for a block only once it holds them, so a commit proves them available.

mod chain;
mod repair;
mod spread;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use self::chain::{Chain, progress};
use self::repair::Repair;
use self::spread::Spread;
use crate::backoff::earliest;
use crate::batching::{Budget, first_bytes};
use crate::codec::encode;
use crate::log::{
    Bundle, Envelope, Io, Log, Mempool, Node, Payload, PoolMessage, PoolState, Progress,
    SadlMessage, Tip,
};
use crate::transfer::Topic;
use crate::{Batch, Config, MAX_BATCH_BYTES, Malformed, ReplicaId, Spec, Status};

/// With this many committed blocks waiting for a missing bundle, the node stops feeding its log.
const MAX_WAITING_BLOCKS: usize = 1 << 16;

impl<L: Log> Node<L> {
    /// The log as a protocol in which SADL spreads all commands.
    pub const fn sadl(name: &'static str) -> Spec {
        Self::spec(name, |config, options, recovery, now, out| {
            let pool = Box::new(Sadl::new(&config, L::EARLY_TIPS));
            Self::start(config, options, pool, recovery, now, out)
        })
    }
}

struct Sadl {
    me: ReplicaId,
    early_tips: bool,
    chains: Vec<Chain>,
    repairs: Vec<Repair>,
    spread: Spread,
    /// The highest tips in the uncommitted blocks that this replica extends.
    proposed: Vec<Tip>,
    /// Committed tips that wait for missing bundles, in log order.
    committed: VecDeque<Vec<Tip>>,
    /// The chain of each applied bundle that is still kept, oldest first.
    retained: VecDeque<ReplicaId>,
    retained_bytes: usize,
}

impl Sadl {
    fn new(config: &Config, log_allows_early_tips: bool) -> Self {
        let early_tips = log_allows_early_tips && config.tuning.early_tips;
        Self {
            me: config.id,
            early_tips,
            chains: (0..config.replicas).map(|_| Chain::default()).collect(),
            repairs: (0..config.replicas).map(Repair::new).collect(),
            spread: Spread::new(config, early_tips),
            proposed: vec![Tip(0); config.replicas],
            committed: VecDeque::new(),
            retained: VecDeque::new(),
            retained_bytes: 0,
        }
    }

    /// Stores another replica's bundle, and says whether it was new.
    fn store(&mut self, bundle: Bundle, io: &mut Io) -> Result<bool, Malformed> {
        let origin = bundle.origin;
        let foreign = origin < self.chains.len() && origin != self.me;
        Malformed::unless(foreign, "a bundle of no peer")?;
        // An origin has one backlog unapplied. The rest is room for this replica to lag behind it.
        let max_bytes = 2 * (io.config.tuning.backlog_bytes + MAX_BATCH_BYTES);
        let (chain, needed) = (&mut self.chains[origin], self.repairs[origin].needed);
        let kept = chain.has_room_for(bundle.number, needed, max_bytes);
        if kept {
            io.persist(&bundle);
            chain.insert(bundle);
            self.spread.owe_progress(origin, io.now);
        }
        Ok(kept)
    }

    fn note_progress(&mut self, from: ReplicaId, progress: Progress) -> Result<(), Malformed> {
        let whole = progress.held.len() == self.chains.len();
        Malformed::unless(whole, "progress for another cluster size")?;
        self.spread.acknowledge(from, progress.held[self.me]);
        let chain = &mut self.chains[from];
        chain.available = chain.available.max(progress.available);
        if progress.held[from] > chain.held {
            self.repairs[from].need_at_once(progress.held[from], from);
        }
        Ok(())
    }

    fn serve(&self, to: ReplicaId, origin: ReplicaId, after: Tip, until: Tip, io: &mut Io) {
        let (chain, most) = (&self.chains[origin], io.config.tuning.burst_bytes());
        let mut wanted = chain
            .after(after)
            .take_while(|next| next.number <= until)
            .peekable();
        if wanted.peek().is_some() {
            io.answer(to, Topic::Bundles(origin), || {
                let (bundles, _) = first_bytes(wanted.cloned(), most, Bundle::size);
                encode(&Envelope::<(), ()>::Pool(PoolMessage::Sadl(
                    SadlMessage::Fetched(bundles),
                )))
            });
        } else if after < chain.applied {
            io.need_snapshots.push(to);
        }
    }

    fn fetch_missing(&mut self, io: &mut Io) {
        for (origin, (chain, repair)) in self.chains.iter().zip(&mut self.repairs).enumerate() {
            if let Some(source) = repair.due(chain, io) {
                io.out.count("bundle_fetch", 1);
                let fetch = SadlMessage::Fetch {
                    origin,
                    after: chain.held,
                    until: chain.gap_end().unwrap_or(Tip(1 << 61)),
                };
                io.send([source], PoolMessage::Sadl(fetch));
            }
        }
    }

    fn enqueue(&mut self, tips: Vec<Tip>) {
        for (repair, tip) in self.repairs.iter_mut().zip(&tips) {
            repair.need(*tip, None);
        }
        self.committed.push_back(tips);
    }

    /// Applies committed tips, each whole or not at all, so that snapshots are ordered by them.
    fn apply_committed(&mut self, io: &mut Io) {
        while let Some(tips) = self
            .committed
            .pop_front_if(|tips| all_held(&self.chains, tips))
        {
            for (origin, (chain, tip)) in self.chains.iter_mut().zip(tips).enumerate() {
                while let Some(bundle) = chain.apply_next(tip) {
                    for batch in &bundle.batches {
                        io.ledger.apply(batch, io.now, io.out);
                    }
                    self.retained.push_back(origin);
                    self.retained_bytes += bundle.size();
                }
                assert!(chain.applied >= tip, "a held bundle is missing");
            }
        }
        while self.retained_bytes > io.retained_bytes
            && let Some(origin) = self.retained.pop_front()
        {
            self.retained_bytes -= self.chains[origin].drop_oldest();
        }
    }

    fn tips(&self, early: bool) -> impl Iterator<Item = Tip> {
        self.chains.iter().map(move |chain| match early {
            true => chain.held,
            false => chain.available,
        })
    }

    /// Whether to name early tips. They include no bundle that is missing here, so a leader that
    /// knows of such an available one names the available tips first.
    fn names_early_tips(&self) -> bool {
        let mut chains = self.chains.iter().zip(&self.proposed);
        self.early_tips && chains.all(|(chain, tip)| chain.available <= chain.held.max(*tip))
    }
}

fn all_held(chains: &[Chain], tips: &[Tip]) -> bool {
    chains.iter().zip(tips).all(|(c, tip)| c.held >= *tip)
}

fn raise(tips: &mut [Tip], others: &[Tip]) {
    for (tip, other) in tips.iter_mut().zip(others) {
        *tip = (*tip).max(*other);
    }
}

impl Mempool for Sadl {
    fn submit(&mut self, batch: Batch) {
        self.spread.submit(batch);
    }

    fn receive(
        &mut self,
        from: ReplicaId,
        message: PoolMessage,
        io: &mut Io,
    ) -> Result<(), Malformed> {
        let PoolMessage::Sadl(message) = message else {
            return Err(Malformed("a forwarded batch reached SADL".into()));
        };
        match message {
            SadlMessage::Bundle(bundle, progress) => {
                self.store(bundle, io)?;
                self.note_progress(from, progress)?;
            }
            SadlMessage::Progress(progress) => self.note_progress(from, progress)?,
            SadlMessage::Reminder(progress) => {
                self.note_progress(from, progress)?;
                self.spread.owe_progress(from, io.now);
            }
            SadlMessage::Fetch {
                origin,
                after,
                until,
            } => {
                Malformed::unless(origin < self.chains.len(), "a fetch of no chain")?;
                self.serve(from, origin, after, until, io);
            }
            SadlMessage::Fetched(bundles) => {
                for bundle in bundles {
                    let origin = bundle.origin;
                    if self.store(bundle, io)? {
                        self.repairs[origin].answered(from);
                    }
                }
            }
        }
        Ok(())
    }

    fn link_up(&mut self, peer: ReplicaId, io: &mut Io) {
        let reminder = SadlMessage::Reminder(progress(&self.chains, self.me));
        io.send([peer], PoolMessage::Sadl(reminder));
    }

    fn prepare(&mut self, io: &mut Io) {
        self.apply_committed(io);
        self.spread.flush(&mut self.chains, io);
    }

    fn flush(&mut self, _: Status, io: &mut Io) {
        self.spread.resume(&self.chains[self.me], io);
        self.fetch_missing(io);
    }

    fn deadline(&self) -> Option<Duration> {
        let repairs = self.repairs.iter().map(Repair::deadline);
        earliest(repairs.chain([self.spread.deadline()]))
    }

    fn spreads(&self) -> bool {
        true
    }

    fn unproposed(&self) -> Option<Budget> {
        let mut tips = self.tips(self.names_early_tips()).zip(&self.proposed);
        tips.any(|(tip, proposed)| tip > *proposed)
            .then(Budget::default)
    }

    fn take(&mut self, _: Budget, certain: bool) -> Payload {
        let early = !certain && self.names_early_tips();
        let tips: Vec<Tip> = self.tips(early).collect();
        raise(&mut self.proposed, &tips);
        Payload {
            batches: Vec::new(),
            tips,
            early,
        }
    }

    fn rebase(&mut self, chain: &mut dyn Iterator<Item = &Payload>) {
        self.proposed = self.chains.iter().map(|chain| chain.applied).collect();
        for tips in &self.committed {
            raise(&mut self.proposed, tips);
        }
        chain.for_each(|payload| raise(&mut self.proposed, &payload.tips));
    }

    fn holds(&mut self, payload: &Payload, holder: ReplicaId) -> bool {
        let held = !payload.early || all_held(&self.chains, &payload.tips);
        if !held {
            for (repair, tip) in self.repairs.iter_mut().zip(&payload.tips) {
                repair.need(*tip, Some(holder));
            }
        }
        held
    }

    fn commit(&mut self, payload: &Payload, io: &mut Io) {
        raise(&mut self.proposed, &payload.tips);
        self.enqueue(payload.tips.clone());
        self.apply_committed(io);
    }

    fn is_stuck(&self) -> bool {
        let mut chains = self.chains.iter().zip(&self.repairs);
        chains.any(|(chain, repair)| chain.held < repair.needed)
    }

    fn is_full(&self) -> bool {
        self.committed.len() >= MAX_WAITING_BLOCKS
    }

    fn state(&self) -> PoolState {
        PoolState {
            applied: self.chains.iter().map(|chain| chain.applied).collect(),
            committed: self.committed.clone(),
        }
    }

    fn install(&mut self, state: PoolState, log_moved: bool, io: &mut Io) {
        for (origin, (chain, tip)) in self.chains.iter_mut().zip(state.applied).enumerate() {
            chain.skip_to(tip);
            self.spread.owe_progress(origin, io.now);
        }
        // Tips at or below the applied ones do nothing, so either queue may start too early.
        if log_moved {
            self.committed.clear();
            state.committed.into_iter().for_each(|t| self.enqueue(t));
        }
        self.apply_committed(io);
    }

    fn records(&self) -> Vec<Bundle> {
        let unapplied = self.chains.iter().flat_map(Chain::unapplied);
        unapplied.cloned().collect()
    }

    fn replay(&mut self, bundle: Bundle, io: &mut Io) {
        if let Some(chain) = self.chains.get_mut(bundle.origin) {
            chain.insert(bundle);
            self.apply_committed(io);
        }
    }

    fn is_drained(&self) -> bool {
        self.committed.is_empty()
    }

    fn forget_peer(&mut self, peer: ReplicaId) -> Vec<Tip> {
        self.spread.forget_peer(peer);
        self.tips(false).collect()
    }

    fn settle(&mut self, tips: &[Tip]) {
        for (origin, (chain, tip)) in self.chains.iter_mut().zip(tips).enumerate() {
            if origin != self.me || *tip <= chain.held {
                chain.available = chain.available.max(*tip);
            }
        }
    }

    /// A number that some peer holds must keep its commands. One that none holds gets none.
    fn take_back(&mut self, bundles: Vec<Bundle>, io: &mut Io) {
        let (origin, chain) = (self.me, &mut self.chains[self.me]);
        let own = bundles.into_iter().filter(|bundle| bundle.origin == origin);
        let mut held = BTreeMap::from_iter(own.map(|bundle| (bundle.number, bundle.batches)));
        // No origin is this far ahead of what is applied anywhere.
        held.retain(|number, _| *number <= chain.held + (1 << 24));
        while held
            .last_key_value()
            .is_some_and(|(last, _)| *last > chain.held)
        {
            let number = chain.held + 1;
            let bundle = Bundle {
                origin,
                number,
                batches: held.remove(&number).unwrap_or_default(),
            };
            io.persist(&bundle);
            chain.insert(bundle);
        }
    }
}
