//! A fault in words.

use crate::fault::{Direction, FaultKind, Milestone, ScheduledFault, Victim};

impl ScheduledFault {
    /// What it does to the victims that it has picked, such as `crash replica 2 for 80.0ms`.
    pub fn describe(&self, victims: &[usize]) -> String {
        let mut who = list(victims);
        if self.target.contains(&Victim::Leader) {
            who += [" (the leader)", " (with the leader)"][usize::from(victims.len() > 1)];
        }
        let peers = |from: &Option<Vec<usize>>| match from {
            Some(from) => list(from),
            None => "all others".into(),
        };
        let mut text = match &self.kind {
            FaultKind::Delay { delay, .. } => format!("delay the links of {who} by {delay:.1?}"),
            FaultKind::Loss { loss } => format!("lose {}% of the packets of {who}", loss * 100.0),
            FaultKind::Bandwidth { bandwidth } => format!("cap {who} at {bandwidth} bit/s"),
            FaultKind::Partition { from } => match self.direction {
                Direction::Egress => format!("hold the messages from {who} to {}", peers(from)),
                Direction::Ingress => format!("hold the messages from {} to {who}", peers(from)),
                Direction::Both => format!("partition {who} from {}", peers(from)),
            },
            FaultKind::Disconnect { from, .. } => format!("disconnect {who} from {}", peers(from)),
            FaultKind::Reroute { delays, .. } => {
                let (least, most) = (delays.start(), delays.end());
                format!("give each link of {who} a delay of {least:.1?} to {most:.1?}")
            }
            FaultKind::Crash => format!("crash {who}"),
            FaultKind::Pause => format!("pause {who}"),
            FaultKind::ClockJump { by } => format!("jump the clock of {who} by {by:.1?}"),
            FaultKind::MoveClient { client } => format!("move client {client} to {who}"),
            FaultKind::Disk { delay } => format!("slow each sync of {who} by {delay:.1?}"),
            FaultKind::Clock { speed } => format!("run the clock of {who} at {}%", speed * 100.0),
        };
        if let Some(duration) = self.duration {
            text += &format!(" for {duration:.1?}");
        }
        if let Some(trigger) = self.trigger {
            text += match self.target[..] {
                [Victim::Triggering] => ", just as it ",
                _ => ", just as a replica ",
            };
            text += match trigger.milestone {
                Milestone::Elected => "becomes the leader",
                Milestone::FirstCommit => "first commits as the leader",
                Milestone::ViewChange => "changes its view or role",
                Milestone::Event => "reports an event",
            };
        }
        text
    }
}

fn list(replicas: &[usize]) -> String {
    match replicas {
        [only] => format!("replica {only}"),
        _ => format!("replicas {replicas:?}"),
    }
}
