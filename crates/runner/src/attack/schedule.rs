//! An attack as the search sees it: a few moves, each one fault that may be repeated.
//!
//! Times are whole ticks. A move's copies overlap and add up if they last longer than the time
//! between them, and are separate pulses if not.

use std::time::Duration;

use racs_faults::{Direction, Scope};
use racs_plan::attack::Kind;
use racs_plan::units::{Bandwidth, Period};
use serde_json::{Value, json};

use super::budget::Budget;

/// The loss at full strength. More is a partition.
const MOST_LOSS_PERCENT: u32 = 50;
/// The caps at no strength and at full strength, in bits a second.
const CAPS: (f64, f64) = (100e6, 10e3);

#[derive(Clone, Debug, PartialEq)]
pub enum Aim {
    Replicas(Vec<usize>),
    /// Whoever leads when it begins, and then after so many ticks each time.
    Leader(Option<u32>),
    /// One replica, likewise.
    Random(Option<u32>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub kind: Kind,
    /// From 1 to 100. For a delay, the share of `max_delay` that its copies add up to.
    pub strength: u32,
    pub aim: Aim,
    /// For a partition, the other side. Empty: all others.
    pub from: Vec<usize>,
    pub direction: Direction,
    pub scope: Scope,
    pub start: u32,
    pub length: u32,
    pub copies: u32,
    pub every: u32,
}

pub type Schedule = Vec<Move>;

impl Move {
    /// The first tick of each copy, and the first after it.
    pub fn spans(&self, budget: &Budget) -> impl Iterator<Item = (u32, u32)> {
        let starts = (0..self.copies).map(|copy| self.start + copy * self.every);
        let starts = starts.take_while(|&start| start < budget.ticks);
        starts.map(|start| (start, (start + self.length).min(budget.ticks)))
    }

    /// How many copies are in force at once, at most.
    fn depth(&self, budget: &Budget) -> u32 {
        self.length
            .div_ceil(self.every)
            .min(self.spans(budget).count() as u32)
            .max(1)
    }

    /// What each copy adds.
    pub fn delay(&self, budget: &Budget) -> Duration {
        let all = budget.max_delay.as_millis() as u64 * u64::from(self.strength) / 100;
        let each = Duration::from_millis(all / u64::from(self.depth(budget)));
        each * u32::from(self.kind == Kind::Delay)
    }

    fn loss(&self) -> String {
        format!("{}%", (MOST_LOSS_PERCENT * self.strength).div_ceil(100))
    }

    fn cap(&self) -> Bandwidth {
        let cap = CAPS.0 * (CAPS.1 / CAPS.0).powf(f64::from(self.strength) / 100.0);
        Bandwidth((cap / 1e3).round() as u64 * 1000)
    }

    /// Its entries of `faults`.
    pub fn faults(&self, budget: &Budget) -> Vec<Value> {
        let mut fault = json!({"kind": self.kind});
        match self.kind {
            Kind::Delay => fault["delay"] = json!(Period(self.delay(budget))),
            Kind::Loss => fault["loss"] = self.loss().into(),
            Kind::Bandwidth => fault["bandwidth"] = json!(self.cap()),
            Kind::Partition if !self.from.is_empty() => fault["from"] = json!(self.from),
            _ => {}
        }
        fault["target"] = match &self.aim {
            Aim::Replicas(replicas) => json!(replicas),
            Aim::Leader(_) => "leader".into(),
            Aim::Random(_) => "random".into(),
        };
        if let Aim::Leader(Some(epoch)) | Aim::Random(Some(epoch)) = self.aim {
            fault["epoch"] = json!(budget.time(epoch));
        }
        if self.kind != Kind::Pause {
            (fault["direction"], fault["scope"]) = (json!(self.direction), json!(self.scope));
        }
        let copy = |(start, end)| {
            let mut copy = fault.clone();
            copy["start"] = json!(budget.time(start));
            if end < budget.ticks || !budget.fills_window {
                copy["duration"] = json!(budget.time(end - start));
            }
            copy
        };
        self.spans(budget).map(copy).collect()
    }

    fn describe(&self, budget: &Budget) -> String {
        let name = |&replica: &usize| budget.names[replica].clone();
        let list = |replicas: &[usize]| match replicas.len() == budget.replicas() {
            true => "all replicas".into(),
            false => Vec::from_iter(replicas.iter().map(name)).join(" and "),
        };
        let who = match &self.aim {
            Aim::Replicas(replicas) => list(replicas),
            Aim::Leader(None) => "the leader".into(),
            Aim::Leader(Some(epoch)) => {
                format!("whoever leads (picked every {})", budget.time(*epoch))
            }
            Aim::Random(None) => "a random replica".into(),
            Aim::Random(Some(epoch)) => {
                format!("a random replica (picked every {})", budget.time(*epoch))
            }
        };
        let way = match self.direction {
            Direction::Egress => "from",
            Direction::Ingress => "to",
            Direction::Both => "to and from",
        };
        let links = match self.scope {
            Scope::All => format!("all links {way} {who}"),
            Scope::Peers => format!("the peer links {way} {who}"),
        };
        let (delay, depth) = (self.delay(budget), self.depth(budget));
        let mut text = match self.kind {
            Kind::Delay => format!("delay {links} by {}", Period(delay)),
            Kind::Loss => format!("lose {} of the packets on {links}", self.loss()),
            Kind::Bandwidth => format!("cap {links} at {}/s", self.cap()),
            Kind::Pause => format!("pause {who}"),
            _ if self.from.is_empty() => match &self.aim {
                Aim::Replicas(side) if (2..budget.replicas()).contains(&side.len()) => {
                    format!("cut {links}, except those among them")
                }
                _ => format!("cut {links}"),
            },
            _ => format!("cut {links}, with {} at the other end", list(&self.from)),
        };
        if self.start > 0 {
            text += &format!(" from {}", budget.time(self.start));
        }
        if self.start + self.length < budget.ticks {
            text += &format!(" for {}", budget.time(self.length));
        }
        let (copies, every) = (self.spans(budget).count(), budget.time(self.every));
        if copies > 1 {
            text += &format!(", {copies} times, {every} apart");
        }
        if depth > 1 && self.kind == Kind::Delay {
            text += &format!(", which adds up to {}", Period(delay * depth));
        }
        text
    }
}

pub fn faults(schedule: &[Move], budget: &Budget) -> Vec<Value> {
    schedule.iter().flat_map(|one| one.faults(budget)).collect()
}

pub fn describe(schedule: &[Move], budget: &Budget) -> String {
    let text = Vec::from_iter(schedule.iter().map(|one| one.describe(budget))).join("; ");
    match text.split_at_checked(1) {
        Some((first, rest)) => format!("{}{rest}.", first.to_uppercase()),
        None => "No fault within the budget does any harm.".into(),
    }
}
