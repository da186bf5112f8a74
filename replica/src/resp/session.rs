//! One Redis client's conversation, with no socket: requests in, batches out, results in, replies out.

use std::fmt::Display;
use std::mem::take;

use bytes::Bytes;
use racs_consensus::{MAX_BATCH_BYTES, Order, Packed, Packer};
use racs_store::{Command, access};

use super::command;
use super::owed::Owed;
use super::reply::{Reply, Version, excerpt};
use super::run::Run;
use crate::Health;

const MAX_NAME: usize = 256;
/// What a request in a transaction counts for, beside its words.
const REQUEST_COST: usize = 64;

/// Give it requests, execute its batches in order, and have it answer.
pub struct Session {
    number: i64,
    order: Order,
    name: Option<Bytes>,
    transaction: Option<Transaction>,
    closing: bool,
    pub(super) run: Run,
}

/// Requests that are applied together: one, or all of a transaction.
#[derive(Default)]
struct Transaction {
    owed: Vec<Owed>,
    commands: Packer,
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
        }
    }

    /// It will never be applied, so it need hold nothing.
    fn spoilt() -> Self {
        Self {
            spoilt: true,
            ..Self::default()
        }
    }
}

impl Session {
    pub fn new(number: i64, order: Order) -> Self {
        Self {
            number,
            order,
            name: None,
            transaction: None,
            closing: false,
            run: Run::new(order),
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
            ("multi", open @ Some(_)) => {
                self.transaction = open;
                Owed::Known(Reply::error("MULTI calls can not be nested"))
            }
            ("exec", Some(transaction)) if transaction.spoilt => Owed::Known(Reply::Error(
                "EXECABORT Transaction discarded because of previous errors.".to_owned(),
            )),
            ("exec", Some(mut transaction)) => {
                let owed = Owed::Transaction(take(&mut transaction.owed));
                return self.submit(transaction, owed);
            }
            ("discard", Some(_)) => Owed::Known(Reply::OK),
            ("exec" | "discard", None) => {
                Owed::Known(Reply::error(name.to_ascii_uppercase() + " without MULTI"))
            }
            (_, Some(transaction)) => Owed::Known(self.queue(transaction, &name, words)),
            (_, None) => {
                let mut alone = Transaction::default();
                match self.interpret(&name, word, args, &mut alone) {
                    Ok(owed) => return self.submit(alone, owed),
                    Err(refusal) => Owed::Known(refusal),
                }
            }
        };
        self.run.push(owed, Packed::default());
    }

    /// Ends the conversation with an error, after the replies that are owed.
    pub fn refuse(&mut self, cause: impl Display) {
        self.end_with(format_args!("Protocol error: {cause}"));
    }

    pub(super) fn end_with(&mut self, cause: impl Display) {
        self.refuse_unread(cause);
        self.closing = true;
    }

    /// Gives an error to a request that was not read. That spoils an open transaction.
    pub(super) fn refuse_unread(&mut self, cause: impl Display) {
        self.transaction = self.transaction.take().map(|_| Transaction::spoilt());
        let error = Owed::Known(Reply::error(cause));
        self.run.push(error, Packed::default());
    }

    pub(super) fn end_transaction(&mut self) {
        self.transaction = None;
    }

    pub(super) fn is_in_transaction(&self) -> bool {
        self.transaction.is_some()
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
        self.run.take_batches()
    }

    /// Writes all replies that are owed. Where `results` end early, `failure` says why.
    pub fn answer(&mut self, results: &[Packed], failure: &str, health: Health, out: &mut Vec<u8>) {
        self.run.fill_all(results, failure);
        self.run.write(health, out);
    }

    fn queue(&mut self, mut open: Transaction, name: &str, words: &[Bytes]) -> Reply {
        open.bytes += REQUEST_COST + words.iter().map(|word| 8 + word.len()).sum::<usize>();
        let owed = if open.bytes > MAX_BATCH_BYTES {
            let limit = MAX_BATCH_BYTES >> 20;
            Err(Reply::error(format!(
                "a transaction may have at most {limit} MiB"
            )))
        } else {
            self.interpret(name, &words[0], &words[1..], &mut open)
        };
        let queued = owed.map(|owed| {
            // The words of an `ECHO` are counted already.
            open.bytes += owed.size().saturating_sub(words[words.len() - 1].len());
            open.owed.push(owed);
        });
        let is_sound = queued.is_ok() && !open.spoilt;
        self.transaction = Some(if is_sound {
            open
        } else {
            Transaction::spoilt()
        });
        queued.err().unwrap_or(Reply::Status("QUEUED"))
    }

    fn submit(&mut self, mut transaction: Transaction, owed: Owed) {
        let commands = transaction.commands.finish();
        let keys = || commands.iter().map(|command| access(command).key);
        if self.order == Order::ByKey && keys().zip(keys().skip(1)).any(|(a, b)| a != b) {
            let refusal = Reply::error(
                "EPaxos orders each key alone, so a request or a transaction may name only one",
            );
            return self.run.push(Owed::Known(refusal), Packed::default());
        }
        self.run.push(owed, commands);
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
            None => return Ok(Owed::Hello(None, self.number)),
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
        Ok(Owed::Hello(Some(version), self.number))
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
