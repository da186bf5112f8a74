//! The ways in which a seed can fail.

/// How a seed failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Agreement, exactly-once or linearizability was violated.
    #[error("is unsafe: {0}")]
    Unsafe(String),
    /// The healed cluster did not finish its work, or stayed slow.
    #[error("stalls: {0}")]
    Stalled(String),
    /// A node panicked, or broke the contract with its runtime.
    #[error("breaks off: {0}")]
    Broken(String),
}

/// What a seed can fail. Shrinking keeps to the one that failed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    Agreement,
    ExactlyOnce,
    Linearizability,
    Progress,
    Throughput,
    NoPanic,
    Contract,
}

pub(super) type FailedCheck = (Check, Failure);

impl Check {
    pub fn name(self) -> &'static str {
        match self {
            Self::Agreement => "agreement",
            Self::ExactlyOnce => "exactly once",
            Self::Linearizability => "linearizability",
            Self::Progress => "progress",
            Self::Throughput => "throughput",
            Self::NoPanic => "no panic",
            Self::Contract => "the runtime's contract",
        }
    }

    pub fn failed(self, how: String) -> FailedCheck {
        let failure = match self {
            Self::Agreement | Self::ExactlyOnce | Self::Linearizability => Failure::Unsafe(how),
            Self::Progress | Self::Throughput => Failure::Stalled(how),
            Self::NoPanic | Self::Contract => Failure::Broken(how),
        };
        (self, failure)
    }
}
