//! What the paper claims.

use super::rule::Quoted::{self, About, AtLeast};

/// The experiment that judges a claim in settings of our own.
pub(super) const OUR_ATTACKS: &str = "timeouts";

/// One protocol's highest throughput over that of the best of some others.
pub(super) struct Claim {
    pub name: &'static str,
    /// For a reader who does not know the paper.
    pub statement: &'static str,
    /// Also the name of its figure.
    pub experiment: &'static str,
    pub replicas: usize,
    pub subject: &'static str,
    pub baselines: &'static [&'static str],
    pub quoted: Quoted,
    /// The two rates that the paper's ratio comes from, if it gives them.
    pub quoted_rates: Option<[f64; 2]>,
    /// Under attack, one seed's result can be several times the next one's.
    pub needs_repeats: bool,
}

const PARITY: Claim = Claim {
    name: "C2",
    statement: "With no attack, RACS is as fast as Multi-Paxos",
    experiment: "wan",
    replicas: 5,
    subject: "racs",
    baselines: &["multi-paxos"],
    quoted: About(1.0),
    quoted_rates: Some([200e3, 200e3]),
    needs_repeats: false,
};

const SADL: Claim = Claim {
    name: "C3",
    statement: "With no attack, SADL makes RACS faster",
    subject: "sadl-racs",
    baselines: &["racs"],
    quoted: About(2.5),
    quoted_rates: Some([500e3, 200e3]),
    ..PARITY
};

/// The headline.
pub(super) const ROBUST: Claim = Claim {
    name: "C1",
    statement: "Under attack, RACS is faster than Raft and Multi-Paxos",
    experiment: "adversarial",
    baselines: &["raft", "multi-paxos"],
    quoted: About(10.0),
    quoted_rates: Some([28e3, 2.8e3]),
    needs_repeats: true,
    ..PARITY
};

pub(super) const CLAIMS: [Claim; 8] = [
    ROBUST,
    Claim {
        experiment: OUR_ATTACKS,
        quoted_rates: None,
        ..ROBUST
    },
    Claim {
        name: "C1b",
        statement: "Under attack, SADL makes RACS faster",
        experiment: "adversarial",
        quoted: About(7.0),
        quoted_rates: Some([196e3, 28e3]),
        needs_repeats: true,
        ..SADL
    },
    PARITY,
    Claim {
        experiment: "lan",
        quoted: About(0.93),
        quoted_rates: Some([420e3, 450e3]),
        ..PARITY
    },
    SADL,
    Claim {
        name: "C4.1",
        statement: "SADL makes RACS faster with 11 replicas too",
        replicas: 11,
        quoted: About(2.9),
        quoted_rates: Some([380e3, 130e3]),
        ..SADL
    },
    Claim {
        name: "C4.2",
        statement: "SADL-RACS beats RACS and Multi-Paxos with larger commands too",
        experiment: "payload",
        baselines: &["racs", "multi-paxos"],
        quoted: AtLeast(2.0),
        quoted_rates: None,
        ..SADL
    },
];
