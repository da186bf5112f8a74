//! What a replica is told when it starts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Access, Flaw};

/// A replica's number, from 0.
pub type ReplicaId = usize;

/// The largest cluster.
pub const MAX_REPLICAS: usize = 63;

/// One replica's place in its cluster. It has no `Debug`, to keep the secret out of logs.
#[derive(Clone)]
pub struct Config {
    pub id: ReplicaId,
    /// From 1 to [`MAX_REPLICAS`].
    pub replicas: usize,
    /// Must pass [`Tuning::validate`].
    pub tuning: Tuning,
    /// The secret behind the common coin: the same at all replicas.
    pub coin_seed: [u8; 32],
    /// Seeds this replica's own choices, such as random timeouts.
    pub seed: u64,
    /// Whether to put records in the output.
    pub durable: bool,
    /// Tells what a command touches.
    pub access: fn(&[u8]) -> Access<'_>,
    /// The first release's way to plant a bug. Use [`Spec::with_bug`](crate::Spec::with_bug).
    pub flaw: Option<Flaw>,
}

impl Config {
    /// Default tuning, no durability, and seeds that are no secret.
    pub fn new(id: ReplicaId, replicas: usize) -> Self {
        Self {
            id,
            replicas,
            tuning: Tuning::default(),
            coin_seed: [0; 32],
            seed: id as u64,
            durable: false,
            access: Access::everything,
            flaw: None,
        }
    }

    pub fn majority(&self) -> usize {
        self.replicas / 2 + 1
    }

    /// All other replicas.
    pub fn peers(&self) -> impl Iterator<Item = ReplicaId> + use<> {
        let id = self.id;
        (0..self.replicas).filter(move |peer| *peer != id)
    }

    /// The next peer in a round of all of them.
    pub(crate) fn peer_after(&self, replica: ReplicaId) -> Option<ReplicaId> {
        let later = self.peers().find(|peer| *peer > replica);
        later.or(self.peers().next())
    }

    /// The highest value that a majority has reached, given one for each replica.
    pub fn reached_by_majority<T: Ord + Copy + Default>(
        &self,
        values: impl IntoIterator<Item = T>,
    ) -> T {
        let mut all = [T::default(); MAX_REPLICAS];
        let all = &mut all[..self.replicas];
        all.iter_mut().zip(values).for_each(|(slot, v)| *slot = v);
        all.sort_unstable();
        all[self.replicas - self.majority()]
    }

    /// Whether [`flaw`](Self::flaw) is this one. Use [`Options::is_planted`](crate::Options::is_planted).
    pub fn has_flaw(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }
}

/// The protocols' settings. Each uses those that apply to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tuning {
    /// How long a replica waits to hear from a leader.
    pub view_timeout: Duration,
    /// The most commands in a block. A client's batch is never split.
    pub batch_size: usize,
    /// The shortest time between two blocks that are not full. An idle replica does not wait.
    pub batch_time: Duration,
    /// The most blocks that a leader has in flight.
    pub pipeline: usize,
    /// The length of a RACS fallback chain, or `None` to let the cluster tune it.
    pub fallback_blocks: Option<usize>,
    /// The most bundles that a SADL replica spreads at once. The paper's is 1.
    pub sadl_window: usize,
    /// Whether a SADL-RACS leader proposes bundles before they are known to be available.
    pub early_tips: bool,
    /// The most bytes in a block.
    pub block_bytes: usize,
    /// The most bytes from its own clients that a replica holds before it pushes back.
    pub backlog_bytes: usize,
    /// How much committed history a replica keeps. A peer that is further behind gets a snapshot.
    pub retained_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            view_timeout: Duration::from_millis(450),
            batch_size: 5000,
            batch_time: Duration::from_millis(1),
            pipeline: 256,
            fallback_blocks: None,
            sadl_window: 256,
            early_tips: true,
            block_bytes: 128 << 10,
            backlog_bytes: 8 << 20,
            retained_bytes: 16 << 20,
        }
    }
}

/// A setting that is out of range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{setting}` {problem}")]
pub struct InvalidTuning {
    pub setting: &'static str,
    pub problem: String,
}

impl Tuning {
    /// The names of its settings. No protocol may use one for a key of its own.
    pub const KEYS: &[&str] = &[
        "view_timeout",
        "batch_size",
        "batch_time",
        "pipeline",
        "fallback_blocks",
        "sadl_window",
        "early_tips",
        "block_bytes",
        "backlog_bytes",
        "retained_bytes",
    ];

    /// Checks every setting against its limits.
    pub fn validate(&self) -> Result<(), InvalidTuning> {
        let (ms, s) = (Duration::from_millis, Duration::from_secs);
        within("view_timeout", self.view_timeout, ms(1), s(3600))?;
        within("batch_size", self.batch_size, 1, 1_000_000)?;
        within("batch_time", self.batch_time, Duration::ZERO, s(10))?;
        within("pipeline", self.pipeline, 1, 10_000)?;
        within("fallback_blocks", self.fallback_blocks.unwrap_or(2), 2, 64)?;
        within("sadl_window", self.sadl_window, 1, 10_000)?;
        within("block_bytes", self.block_bytes, 1, 4 << 20)?;
        within("backlog_bytes", self.backlog_bytes, 1, 1 << 30)?;
        within("retained_bytes", self.retained_bytes, 0, 1 << 30)
    }

    /// The longest that a leader stays silent.
    pub fn heartbeat(&self) -> Duration {
        self.view_timeout / 4
    }

    /// The timeout in a new cluster, which leaves replica 0 time to connect and lead.
    pub fn first_timeout(&self) -> Duration {
        self.view_timeout + self.start_grace()
    }

    pub(crate) fn start_grace(&self) -> Duration {
        Duration::from_secs(1)
    }

    /// The most bytes that a leader has in flight.
    pub fn flight_bytes(&self) -> usize {
        2 * self.backlog_bytes
    }

    /// The most bytes in a message that stands for many blocks, such as an answer to a fetch.
    pub fn burst_bytes(&self) -> usize {
        (32 * self.block_bytes).min(4 << 20)
    }

    /// How much history a peer that lags is sent in a round trip. On a narrow link, more would
    /// hold up the other peers' messages until they gave up on the leader.
    pub fn catch_up_bytes(&self) -> usize {
        self.burst_bytes() / 4
    }
}

pub(crate) fn within<T: PartialOrd + std::fmt::Debug>(
    setting: &'static str,
    value: T,
    least: T,
    most: T,
) -> Result<(), InvalidTuning> {
    if value >= least && value <= most {
        return Ok(());
    }
    let problem = format!("is {value:?}, but must be from {least:?} to {most:?}");
    Err(InvalidTuning { setting, problem })
}
