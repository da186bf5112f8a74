//! One Redis client's conversation, with no socket: requests in, batches out, results in, replies out.

use std::fmt::Display;
use std::mem::take;

use bytes::Bytes;
use racs_consensus::{MAX_BATCH_BYTES, Order, Packed, Packer};
use racs_store::{Command, Outcome};

use super::command::{self, Join};
use super::reply::{Reply, Version, excerpt};
use crate::Health;

/// The Redis release whose replies these follow. Clients choose their features by it.
const REDIS_VERSION: &str = "7.0.0";
const MAX_NAME: usize = 256;
/// What a request in a transaction counts for, beside its words.
const REQUEST_COST: usize = 64;

/// Give it requests, execute its batches in order, and have it answer.
pub struct Session {
    number: i64,
    order: Order,
    version: Version,
    name: Option<Bytes>,
    transaction: Option<Transaction>,
    closing: bool,
    owed: Vec<Owed>,
    batches: Vec<Packed>,
    batch: Packer,
    last_key: Vec<u8>,
    /// What is owed to the requests whose commands went back into `batches`.
    deferred: Vec<Owed>,
}

/// The reply that a request is owed.
enum Owed {
    Known(Reply),
    Results(usize, Join),
    Transaction(Vec<Owed>),
    Info,
    /// Changes the version, from this reply on.
    Hello(Option<Version>),
}

impl Owed {
    fn commands(&self) -> usize {
        match self {
            Self::Results(count, _) => *count,
            Self::Transaction(all) => all.iter().map(Self::commands).sum(),
            Self::Known(_) | Self::Info | Self::Hello(_) => 0,
        }
    }
}

/// Requests that are applied together: one, or all of a transaction.
#[derive(Default)]
struct Transaction {
    owed: Vec<Owed>,
    commands: Packer,
    first_key: Option<Vec<u8>>,
    many_keys: bool,
    bytes: usize,
    spoilt: bool,
}

impl Transaction {
    fn add(&mut self, commands: &[Command]) {
        let mut encoded = Vec::new();
        for command in commands {
            encoded.clear();
            command.encode(&mut encoded);
            self.commands.push(&encoded);
            let first = self.first_key.get_or_insert_with(|| command.key().into());
            self.many_keys |= first != command.key();
        }
    }
}

impl Session {
    pub fn new(number: i64, order: Order) -> Self {
        Self {
            number,
            order,
            version: Version::default(),
            name: None,
            transaction: None,
            closing: false,
            owed: Vec::new(),
            batches: Vec::new(),
            batch: Packer::default(),
            last_key: Vec::new(),
            deferred: Vec::new(),
        }
    }

    pub fn request(&mut self, words: &[Bytes]) {
        let Some((word, args)) = words.split_first() else {
            return;
        };
        let name = excerpt(word).to_string().to_ascii_lowercase();
        let owed = match (&*name, self.transaction.take()) {
            // A web page can make a browser send these, with commands in the body.
            ("post" | "host:", _) => return self.refuse("this port does not speak HTTP"),
            ("quit", _) => {
                self.closing = true;
                Owed::Known(Reply::OK)
            }
            ("multi", None) => {
                self.transaction = Some(Transaction::default());
                Owed::Known(Reply::OK)
            }
            ("exec", Some(transaction)) if transaction.spoilt => Owed::Known(Reply::Error(
                "EXECABORT Transaction discarded because of previous errors.".to_owned(),
            )),
            ("exec", Some(mut transaction)) => {
                let owed = Owed::Transaction(take(&mut transaction.owed));
                self.submit(transaction, owed)
            }
            ("discard", Some(_)) => Owed::Known(Reply::OK),
            ("exec" | "discard", None) => {
                Owed::Known(Reply::error(name.to_ascii_uppercase() + " without MULTI"))
            }
            (_, Some(transaction)) => Owed::Known(self.queue(transaction, &name, words)),
            (_, None) => {
                let mut alone = Transaction::default();
                match self.interpret(&name, word, args, &mut alone) {
                    Ok(owed) => self.submit(alone, owed),
                    Err(refusal) => Owed::Known(refusal),
                }
            }
        };
        self.owed.push(owed);
    }

    /// Ends the conversation with an error, after the replies that are owed.
    pub fn refuse(&mut self, cause: impl Display) {
        let error = Reply::error(format_args!("Protocol error: {cause}"));
        self.owed.push(Owed::Known(error));
        self.closing = true;
    }

    pub fn is_closing(&self) -> bool {
        self.closing
    }

    /// The size of the transaction that is open.
    pub fn queued_bytes(&self) -> usize {
        self.transaction.as_ref().map_or(0, |open| open.bytes)
    }

    /// The commands of the requests so far. Each batch must be applied before the next.
    pub fn take_batches(&mut self) -> Vec<Packed> {
        self.end_batch();
        take(&mut self.batches)
    }

    /// Puts back the reads that were refused only because they shared a batch, and returns whether
    /// there were any. `results` are those of the first of `batches`, and lose what was put back.
    ///
    /// A read stays refused if a write has followed it in its batch, since it would now see that.
    pub(super) fn defer_refused(&mut self, batches: &[Packed], results: &mut [Packed]) -> bool {
        let Some((last, earlier)) = results.split_last_mut() else {
            return false;
        };
        let is_refusal = |result| Outcome::decode(result) == Some(Outcome::READ_TOO_MUCH);
        let Some(refused) = last.iter().position(is_refusal) else {
            return false;
        };
        let before: usize = earlier.iter().map(Packed::len).sum();
        // The batch's first request is kept in any case: by itself it would fare no better.
        let (mut requests, mut commands) = (0, 0);
        for count in self.owed.iter().map(Owed::commands) {
            if commands > before && commands + count > before + refused {
                break;
            }
            (requests, commands) = (requests + 1, commands + count);
        }
        let kept = commands - before;
        let again: Packed = batches[earlier.len()].iter().skip(kept).collect();
        if again.is_empty() || again.iter().any(|c| racs_store::access(c).writes) {
            return false;
        }
        *last = last.iter().take(kept).collect();
        self.deferred = self.owed.split_off(requests);
        self.batches = [&[again], &batches[earlier.len() + 1..]].concat();
        true
    }

    /// How many requests wait for their batches to be taken.
    pub(super) fn owed_replies(&self) -> usize {
        self.owed.len()
    }

    /// Writes all replies that are owed. Where `results` end early, `failure` says why.
    pub fn answer(&mut self, results: &[Packed], failure: &str, health: Health, out: &mut Vec<u8>) {
        let mut results = results
            .iter()
            .flat_map(Packed::iter)
            .map(command::reply_for);
        let mut next = || results.next().unwrap_or_else(|| Reply::error(failure));
        for owed in take(&mut self.owed) {
            self.settle(owed, &mut next, health)
                .write(self.version, out);
        }
        self.owed = take(&mut self.deferred);
    }

    fn settle(&mut self, owed: Owed, next: &mut impl FnMut() -> Reply, health: Health) -> Reply {
        match owed {
            Owed::Known(reply) => reply,
            Owed::Results(count, join) => join.reply((0..count).map(|_| next()).collect()),
            Owed::Transaction(all) => {
                let replies = all.into_iter().map(|owed| self.settle(owed, next, health));
                Reply::Array(replies.collect())
            }
            Owed::Info => Reply::text(info(health)),
            Owed::Hello(version) => {
                self.version = version.unwrap_or(self.version);
                Reply::Map(vec![
                    ("server", Reply::text("racs")),
                    ("version", Reply::text(REDIS_VERSION)),
                    ("proto", Reply::Integer(self.version as i64)),
                    ("id", Reply::Integer(self.number)),
                    ("mode", Reply::text("standalone")),
                    // Every replica takes writes.
                    ("role", Reply::text("master")),
                    ("modules", Reply::Array(Vec::new())),
                ])
            }
        }
    }

    fn queue(&mut self, mut open: Transaction, name: &str, words: &[Bytes]) -> Reply {
        let bytes = REQUEST_COST + words.iter().map(|word| 8 + word.len()).sum::<usize>();
        let owed = if name == "multi" {
            Err(Reply::error("MULTI calls can not be nested"))
        } else if open.bytes + bytes > MAX_BATCH_BYTES {
            let limit = MAX_BATCH_BYTES >> 20;
            Err(Reply::error(format!(
                "a transaction may have at most {limit} MiB"
            )))
        } else {
            open.bytes += bytes;
            self.interpret(name, &words[0], &words[1..], &mut open)
        };
        open.spoilt |= owed.is_err();
        let queued = owed.map(|owed| open.owed.push(owed));
        self.transaction = Some(open);
        queued.err().unwrap_or(Reply::Status("QUEUED"))
    }

    /// Adds a transaction's commands to one batch, and gives what it is owed.
    fn submit(&mut self, mut transaction: Transaction, owed: Owed) -> Owed {
        let Some(key) = transaction.first_key else {
            return owed;
        };
        let by_key = self.order == Order::ByKey;
        if by_key && transaction.many_keys {
            return Owed::Known(Reply::error(
                "EPaxos orders each key alone, so a request or a transaction may name only one",
            ));
        }
        let full = self.batch.size() + transaction.commands.size() > MAX_BATCH_BYTES;
        if full || (by_key && key != self.last_key) {
            self.end_batch();
        }
        if by_key {
            self.last_key = key;
        }
        let commands = transaction.commands.finish();
        commands.iter().for_each(|command| self.batch.push(command));
        owed
    }

    fn end_batch(&mut self) {
        if !self.batch.is_empty() {
            self.batches.push(take(&mut self.batch).finish());
        }
    }

    fn interpret(
        &mut self,
        name: &str,
        word: &[u8],
        args: &[Bytes],
        transaction: &mut Transaction,
    ) -> Result<Owed, Reply> {
        if let Some((commands, join)) = command::translate(name, args).transpose()? {
            transaction.add(&commands);
            return Ok(Owed::Results(commands.len(), join));
        }
        Ok(Owed::Known(match (name, args) {
            ("ping", []) => Reply::Status("PONG"),
            ("ping" | "echo", [text]) => Reply::Bulk(Bytes::copy_from_slice(text)),
            ("info", _) => return Ok(Owed::Info),
            ("hello", _) => return self.hello(args),
            ("select", [database]) if database == "0" => Reply::OK,
            ("select", [_]) => return Err(Reply::error("DB index is out of range")),
            ("auth", _) => return Err(no_password()),
            ("command", _) => Reply::Array(Vec::new()),
            ("client", [verb, rest @ ..]) => self.client(verb, rest)?,
            ("config", [verb, names @ ..]) if verb.eq_ignore_ascii_case(b"get") => settings(names),
            ("config", [_, ..]) => return Err(Reply::error("only CONFIG GET is supported")),
            ("ping" | "echo" | "select" | "client" | "config", _) => {
                return Err(Reply::wrong_arguments(name));
            }
            _ => return Err(Reply::error(format!("unknown command '{}'", excerpt(word)))),
        }))
    }

    fn hello(&mut self, args: &[Bytes]) -> Result<Owed, Reply> {
        let version = match args.first().map(|word| &word[..]) {
            None => return Ok(Owed::Hello(None)),
            Some(b"2") => Version::Two,
            Some(b"3") => Version::Three,
            Some(_) => return Err(Reply::Error("NOPROTO unsupported protocol version".into())),
        };
        match &args[1..] {
            [] => {}
            [option, name] if option.eq_ignore_ascii_case(b"setname") => self.set_name(name)?,
            [option, ..] if option.eq_ignore_ascii_case(b"auth") => return Err(no_password()),
            _ => return Err(Reply::error("syntax error")),
        }
        Ok(Owed::Hello(Some(version)))
    }

    fn client(&mut self, verb: &[u8], args: &[Bytes]) -> Result<Reply, Reply> {
        match (&*excerpt(verb).to_string().to_ascii_lowercase(), args) {
            ("id", []) => Ok(Reply::Integer(self.number)),
            ("getname", []) => Ok(self.name.clone().map_or(Reply::Nil, Reply::Bulk)),
            ("setname", [name]) => self.set_name(name).map(|()| Reply::OK),
            ("setinfo", [_, _]) => Ok(Reply::OK),
            _ => Err(Reply::error(format!(
                "unknown subcommand '{}'",
                excerpt(verb)
            ))),
        }
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Reply> {
        if name.len() > MAX_NAME {
            return Err(Reply::error(format!(
                "a name may have at most {MAX_NAME} bytes"
            )));
        }
        self.name = Some(Bytes::copy_from_slice(name));
        Ok(())
    }
}

fn no_password() -> Reply {
    Reply::error("this port has no password: connect without one")
}

/// The two that redis-benchmark asks for. Redis's own kinds of persistence are off.
fn settings(names: &[Bytes]) -> Reply {
    let asked = |name: &str| {
        names
            .iter()
            .any(|n| n.eq_ignore_ascii_case(name.as_bytes()))
    };
    let known = [("save", ""), ("appendonly", "no")].into_iter();
    let found = known.filter(|(name, _)| asked(name));
    Reply::Map(
        found
            .map(|(name, value)| (name, Reply::text(value)))
            .collect(),
    )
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
