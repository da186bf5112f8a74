//! The reply that a request is owed, and how it is made once the results are in.

use std::fmt::Display;

use super::command::Join;
use super::reply::{Reply, Version};
use crate::Health;

/// The Redis release whose replies these follow. Clients choose their features by it.
const REDIS_VERSION: &str = "7.0.0";
/// More than the reply to `INFO` or `HELLO` takes.
const DESCRIPTION_SIZE: usize = 512;

pub enum Owed {
    Known(Reply),
    Results(usize, Join),
    Transaction(Vec<Owed>),
    Info,
    /// Changes the version, from this reply on. Also holds the connection's number.
    Hello(Option<Version>, i64),
}

impl Owed {
    /// The bytes that it holds or will write, apart from results that are still to come.
    pub fn size(&self) -> usize {
        match self {
            Self::Known(reply) => reply.size(),
            Self::Results(..) => 0,
            Self::Transaction(all) => all.iter().map(|one| size_of::<Self>() + one.size()).sum(),
            Self::Info | Self::Hello(..) => DESCRIPTION_SIZE,
        }
    }

    /// Takes a result for each of its commands.
    pub fn fill(&mut self, next: &mut impl FnMut() -> Reply) {
        match self {
            Self::Results(count, join) => {
                *self = Self::Known(join.reply((0..*count).map(|_| next()).collect()));
            }
            Self::Transaction(all) => all.iter_mut().for_each(|one| one.fill(next)),
            Self::Known(_) | Self::Info | Self::Hello(..) => {}
        }
    }

    /// In a transaction each command gets the error, since clients expect an array from `EXEC`.
    pub fn fail(&mut self, cause: &dyn Display) {
        match self {
            Self::Transaction(all) => all.iter_mut().for_each(|one| one.fail(cause)),
            _ => *self = Self::Known(Reply::error(cause)),
        }
    }

    pub fn into_reply(self, version: &mut Version, health: Health) -> Reply {
        match self {
            Self::Known(reply) => reply,
            Self::Results(..) => Reply::error("the command has no result"),
            Self::Transaction(all) => {
                let replies = all.into_iter().map(|one| one.into_reply(version, health));
                Reply::Array(replies.collect())
            }
            Self::Info => Reply::text(info(health)),
            Self::Hello(asked, number) => {
                *version = asked.unwrap_or(*version);
                Reply::Map(vec![
                    ("server", Reply::text("racs")),
                    ("version", Reply::text(REDIS_VERSION)),
                    ("proto", Reply::Integer(*version as i64)),
                    ("id", Reply::Integer(number)),
                    ("mode", Reply::text("standalone")),
                    // Every replica takes writes.
                    ("role", Reply::text("master")),
                    ("modules", Reply::Array(Vec::new())),
                ])
            }
        }
    }
}

fn info(health: Health) -> String {
    let status = health.status;
    let leader = status.leader.map_or("none".to_owned(), |id| id.to_string());
    let durability = if health.durable { "disk" } else { "memory" };
    [
        "# Server".to_owned(),
        format!("redis_version:{REDIS_VERSION}"),
        format!("racs_version:{}", env!("CARGO_PKG_VERSION")),
        format!("process_id:{}", std::process::id()),
        "loading:0\r\n\r\n# Replication".to_owned(),
        format!("protocol:{}", health.protocol.name),
        format!("durability:{durability}"),
        format!("replica:{}", health.id),
        format!("replicas:{}", health.replicas),
        format!("connected_peers:{}", health.connected_peers),
        format!("role:{}", status.role.name()),
        format!("leader:{leader}"),
        format!("view:{}", status.view),
        format!("commit:{}\r\n", status.committed),
    ]
    .join("\r\n")
}
