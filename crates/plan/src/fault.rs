//! The entries of `faults:`.

use std::borrow::Cow;
use std::time::Duration;

use racs_config::error::{Invalid, nearest};
use racs_config::tree::same_name;
use racs_config::units::{Bandwidth, Period, ScalarText, Share, Speed};
use racs_faults::{
    Direction, FaultError, FaultKind as Kind, LOOK_FOR_LEADER, ScheduledFault, Scope,
    Victim as Target,
};
use racs_network::{Node, Region, Topology};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::limits::MAX_SYNC_DELAY;
use crate::names::OneOrMany;
use crate::places;

/// Something that goes wrong.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct FaultSettings {
    kind: KindName,
    /// `leader`, `follower`, `random`, `random-minority`, `all`, or a list of replica numbers and regions.
    #[schemars(with = "OneOrMany<Victim>")]
    target: Vec<Victim>,
    /// Counted from the start of the measured window.
    #[serde(default)]
    start: Period,
    /// Left out: to the end of the window, when everything but a crash heals.
    duration: Option<Period>,
    /// Heal, and pick the target anew, this often.
    epoch: Option<Period>,
    /// Strike a victim only when it leads, and for this long each time. Not for a crash.
    pub when_leading: Option<Period>,
    /// For `delay`: the added latency. For `disk`: how much longer each sync takes.
    delay: Option<Period>,
    /// For `delay`: how much it varies.
    jitter: Option<Period>,
    /// For `loss`: the share of packets lost.
    loss: Option<Share>,
    /// For `bandwidth`: the cap on each link.
    bandwidth: Option<Bandwidth>,
    /// For `clock`: how fast its timers run, as in `200%`.
    speed: Option<Speed>,
    /// For `partition`: the replicas on the other side. Left out: all others.
    #[serde(default)]
    #[schemars(with = "Option<OneOrMany<Victim>>")]
    from: Option<Vec<Victim>>,
    /// For link faults. Left out: `egress`, or `both` for a partition.
    #[serde(default)]
    #[schemars(with = "Option<String>", extend("enum" = ["egress", "ingress", "both"]))]
    direction: Option<Direction>,
    /// For link faults: `all` includes the links to clients. Left out: `all`, or `peers` for a partition.
    #[serde(default)]
    #[schemars(with = "Option<String>", extend("enum" = ["all", "peers"]))]
    scope: Option<Scope>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum KindName {
    /// Added latency.
    Delay,
    /// Packet loss, which TCP turns into stalls.
    Loss,
    /// A cap on each link.
    Bandwidth,
    /// Cuts the links between the target and `from`.
    Partition,
    /// SIGKILL. With a `duration` the replica restarts, which needs `durability: disk`.
    Crash,
    /// SIGSTOP, then SIGCONT.
    Pause,
    /// Slow syncs, under `durability: disk`.
    Disk,
    /// Timers that run fast or slow.
    Clock,
}

/// One item of `target` or `from`.
#[derive(Clone, Debug)]
enum Victim {
    /// An index into [`RULES`].
    Rule(usize),
    Replica(usize),
    Region(Region),
    /// A region that is still to be looked up.
    Name(String),
}

const RULES: [(&str, Target); 5] = [
    ("leader", Target::Leader),
    ("follower", Target::Follower),
    ("random", Target::Random),
    ("random-minority", Target::RandomMinority),
    ("all", Target::All),
];

const VICTIMS: &str =
    "leader, follower, random, random-minority, all, a replica's number or a region";

/// Whether a target of this name is a rule.
pub(crate) fn is_rule(name: &str) -> bool {
    RULES.iter().any(|(rule, _)| same_name(rule, name))
}

impl FaultSettings {
    /// Looks up the regions that it names, among the experiment's `own` places if it has any.
    pub fn find_places(&mut self, own: &[Region]) -> Result<(), Invalid> {
        let from = self.from.as_deref_mut().unwrap_or_default();
        for (setting, victims) in [("target", &mut self.target[..]), ("from", from)] {
            for (index, victim) in victims.iter_mut().enumerate() {
                if let Victim::Name(name) = victim {
                    let found = places::find(name, own).map_err(|_| unknown_target(name, own));
                    *victim =
                        Victim::Region(found.map_err(|e| e.path(format!("{setting}.{index}")))?);
                }
            }
        }
        Ok(())
    }

    /// The fault as it happens in one cluster. The path of an error is relative to this entry.
    pub fn resolve(
        &self,
        topology: &Topology,
        window: Duration,
        place: u64,
    ) -> Result<ScheduledFault, Invalid> {
        let target = match self.target[..] {
            [Victim::Rule(rule)] => vec![RULES[rule].1],
            _ => Vec::from_iter(
                replicas("target", &self.target, topology)?
                    .into_iter()
                    .map(Target::Replica),
            ),
        };
        let mut fault = ScheduledFault::new(self.kind(topology)?, target);
        self.refuse_settings_of_other_kinds(&fault.kind)?;
        if self.when_leading == Some(Period::default()) {
            let invalid = Invalid::new("when_leading", "the fault would strike for no time");
            return Err(invalid.help("give a longer time, or leave it out"));
        }
        if self.when_leading.is_some() && fault.target == [Target::Follower] {
            let invalid = Invalid::new("when_leading", "a follower does not lead");
            return Err(invalid.help("remove it, or aim at `random` or `all`"));
        }
        (fault.start, fault.seed) = (self.start.0, place);
        fault.when_leading = self.when_leading.map(|period| period.0);
        fault.duration = self.duration.map(|period| period.0);
        fault.epoch = self.epoch.map(|period| period.0);
        fault.direction = self.direction.unwrap_or(fault.direction);
        fault.scope = self.scope.unwrap_or(fault.scope);
        fault.check(topology.replicas, window).map_err(|error| {
            let setting = match error {
                FaultError::TooLate { .. } => "start",
                FaultError::NoDuration => "duration",
                FaultError::ShortEpoch => "epoch",
                FaultError::NothingCut => "from",
                FaultError::SpeedOutOfRange => "speed",
                _ => "target",
            };
            Invalid::new(setting, error.to_string())
        })?;
        Ok(fault)
    }

    /// The most times that the `fault` made of this strikes a replica, and the setting to blame.
    pub fn strikes(
        &self,
        fault: &ScheduledFault,
        replicas: usize,
        window: Duration,
    ) -> (u64, &'static str) {
        let rest = window.saturating_sub(fault.start);
        let span = fault.duration.unwrap_or(rest).min(rest);
        let times = |period: Duration| span.as_nanos().div_ceil(period.as_nanos().max(1)) as u64;
        if let Some(length) = self.when_leading {
            return (times(length.0.max(LOOK_FOR_LEADER)), "when_leading");
        }
        let victims = match fault.target[..] {
            [Target::RandomMinority] => (replicas - 1) / 2,
            [Target::All] => replicas,
            _ => fault.target.len(),
        };
        (fault.epoch.map_or(1, times) * victims as u64, "epoch")
    }

    fn kind(&self, topology: &Topology) -> Result<Kind, Invalid> {
        let missing = |setting: &str, example: &str| {
            let kind = format!("{:?}", self.kind).to_lowercase();
            Invalid::new("kind", format!("a {kind} fault needs `{setting}`"))
                .help(format!("add for example `{setting}: {example}`"))
        };
        Ok(match self.kind {
            KindName::Delay => Kind::Delay {
                delay: self.delay.ok_or_else(|| missing("delay", "500ms"))?.0,
                jitter: self.jitter.unwrap_or_default().0,
            },
            KindName::Loss => Kind::Loss {
                loss: self.loss.ok_or_else(|| missing("loss", "1%"))?.0,
            },
            KindName::Bandwidth => Kind::Bandwidth {
                bandwidth: self
                    .bandwidth
                    .ok_or_else(|| missing("bandwidth", "10Mbit"))?
                    .0,
            },
            KindName::Partition => {
                let from = self
                    .from
                    .as_ref()
                    .map(|from| replicas("from", from, topology));
                Kind::Partition {
                    from: from.transpose()?,
                }
            }
            KindName::Crash => Kind::Crash,
            KindName::Pause => Kind::Pause,
            KindName::Disk => {
                let delay = self.delay.ok_or_else(|| missing("delay", "50ms"))?;
                Invalid::unless_within("delay", delay, Period::default()..=Period(MAX_SYNC_DELAY))?;
                Kind::Disk { delay: delay.0 }
            }
            KindName::Clock => Kind::Clock {
                speed: self.speed.ok_or_else(|| missing("speed", "200%"))?.0,
            },
        })
    }

    /// A setting of another kind would do nothing, which is not what its author expects.
    fn refuse_settings_of_other_kinds(&self, kind: &Kind) -> Result<(), Invalid> {
        let misplaced = [
            (
                "delay",
                self.delay.is_some() && !matches!(self.kind, KindName::Delay | KindName::Disk),
            ),
            (
                "speed",
                self.speed.is_some() && self.kind != KindName::Clock,
            ),
            (
                "jitter",
                self.jitter.is_some() && self.kind != KindName::Delay,
            ),
            ("loss", self.loss.is_some() && self.kind != KindName::Loss),
            (
                "bandwidth",
                self.bandwidth.is_some() && self.kind != KindName::Bandwidth,
            ),
            (
                "from",
                self.from.is_some() && self.kind != KindName::Partition,
            ),
            (
                "direction",
                self.direction.is_some() && !kind.is_link_fault(),
            ),
            (
                "when_leading",
                self.when_leading.is_some() && self.kind == KindName::Crash,
            ),
            ("scope", self.scope.is_some() && !kind.is_link_fault()),
        ];
        let Some((setting, _)) = misplaced.into_iter().find(|(_, given)| *given) else {
            return Ok(());
        };
        let message = format!("`{setting}` means nothing to a {} fault", kind.name());
        Err(Invalid::new(setting, message).help("remove it, or give it a fault of its own"))
    }
}

fn unknown_target(name: &str, own: &[Region]) -> Invalid {
    if name.contains(", ") {
        return Invalid::new("", "a list needs brackets").help(format!("write `[{name}]`"));
    }
    let places = Vec::from_iter(own.iter().map(|place| place.name()));
    let known = [&RULES.map(|(rule, _)| rule)[..], &places].concat();
    let of_aws = || {
        name.parse::<Region>()
            .err()?
            .suggestion
            .filter(|_| own.is_empty())
    };
    let remedy = match nearest(name, &known).or_else(of_aws) {
        Some(near) => format!("did you mean `{near}`?"),
        None if own.is_empty() => format!("give {VICTIMS}"),
        None => format!("give {VICTIMS}: {}", places.join(", ")),
    };
    Invalid::new("", format!("unknown target `{name}`: {remedy}"))
}

fn replicas(setting: &str, victims: &[Victim], topology: &Topology) -> Result<Vec<usize>, Invalid> {
    let all = 0..topology.replicas;
    let mut replicas = Vec::new();
    for (index, victim) in victims.iter().enumerate() {
        let invalid = |message: String| Invalid::new(format!("{setting}.{index}"), message);
        match *victim {
            Victim::Replica(replica) if all.contains(&replica) => replicas.push(replica),
            Victim::Replica(replica) => {
                let help = format!("the {} replicas are numbered 0 to {}", all.end, all.end - 1);
                return Err(invalid(format!("there is no replica {replica}")).help(help));
            }
            Victim::Region(region) => {
                let before = replicas.len();
                let there =
                    |&replica: &usize| topology.region(Node::Replica(replica)) == Some(region);
                replicas.extend(all.clone().filter(there));
                if replicas.len() == before {
                    let help = format!("put it among the first {} of `regions`", all.end);
                    return Err(invalid(format!("no replica is in {region}")).help(help));
                }
            }
            Victim::Name(ref name) => return Err(invalid(unknown_target(name, &[]).message)),
            Victim::Rule(rule) => {
                let help = "list replica numbers or regions; a rule must be the whole of `target`";
                return Err(invalid(format!("`{}` cannot stand here", RULES[rule].0)).help(help));
            }
        }
    }
    if replicas.is_empty() {
        return Err(Invalid::new(setting, FaultError::NoReplicas.to_string()));
    }
    replicas.sort_unstable();
    replicas.dedup();
    Ok(replicas)
}

impl Serialize for Victim {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Rule(rule) => RULES[*rule].0.serialize(out),
            Self::Replica(replica) => replica.serialize(out),
            Self::Region(region) => region.serialize(out),
            Self::Name(name) => name.serialize(out),
        }
    }
}

impl<'de> Deserialize<'de> for Victim {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = input.deserialize_any(ScalarText(VICTIMS))?;
        if let Some(rule) = RULES.iter().position(|(name, _)| same_name(name, &text)) {
            return Ok(Self::Rule(rule));
        }
        Ok((text.trim().parse()).map_or(Self::Name(text), Self::Replica))
    }
}

impl JsonSchema for Victim {
    fn schema_name() -> Cow<'static, str> {
        "Target".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let rules = RULES.map(|(name, _)| name);
        json_schema!({"anyOf": [{"enum": rules}, {"type": "integer", "minimum": 0}, {"type": "string"}]})
    }
}
