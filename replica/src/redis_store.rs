//! The key-value store, kept in a redis-server of this replica's own.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use racs_consensus::{Packed, Packer, StateMachine, codec};
use racs_store::{Cas, Command, Outcome};
use redis::{Cmd, Connection, ConnectionAddr, IntoConnectionInfo, RedisError, RedisResult, Value};

/// The agent starts a replica and its server together.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(15);
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const KEYS_PER_REQUEST: usize = 1000;

/// Gives the results and the snapshots of [`racs_store::MapStore`], so the two can share a cluster.
pub struct RedisStore {
    connection: Connection,
    request: Cmd,
    pipeline: Vec<u8>,
    /// How many batches the server has been sent whose answers are unread.
    sent_ahead: usize,
}

impl RedisStore {
    /// Waits for the server, which must be empty.
    pub fn connect(socket: &Path) -> io::Result<Self> {
        let shown = socket.display();
        let mut connection = wait_for(socket).map_err(|error| {
            io::Error::other(format!(
                "cannot reach a redis-server at {shown} ({error}): start one with `--unixsocket`"
            ))
        })?;
        let keys: u64 = redis::cmd("DBSIZE").query(&mut connection).map_err(lost)?;
        if keys > 0 {
            return Err(io::Error::other(format!(
                "the redis-server at {shown} already holds {keys} keys, and was left as it is. \
                 Give the replica an empty one, which it fills from its own log"
            )));
        }
        Ok(Self {
            connection,
            request: Cmd::new(),
            pipeline: Vec::new(),
            sent_ahead: 0,
        })
    }

    /// Bytes that are no command are not sent.
    fn queue(&mut self, command: &[u8]) {
        let request = &mut self.request;
        request.clear();
        match (Command::decode(command), Cas::decode(command)) {
            (Some(Command::Get(key)), _) => request.arg("GET").arg(key),
            (Some(Command::Put(key, value)), _) => request.arg("SET").arg(key).arg(value),
            (Some(Command::Del(key)), _) => request.arg("DEL").arg(key),
            (Some(Command::Exists(key)), _) => request.arg("EXISTS").arg(key),
            (Some(Command::Incr(key, amount)), _) => request.arg("INCRBY").arg(key).arg(amount),
            (None, Some(cas)) => cas.redis_words().fold(&mut *request, Cmd::arg),
            (None, None) => return,
        };
        request.write_packed_command(&mut self.pipeline);
    }

    fn push_result(&mut self, results: &mut Packer) -> RedisResult<()> {
        match self.connection.recv_response()? {
            Value::Okay => Outcome::Done.push(results),
            Value::Nil => Outcome::Missing.push(results),
            Value::BulkString(value) => Outcome::Value(&value).push(results),
            Value::Int(number) => Outcome::Integer(number).push(results),
            // Any other error, such as a lack of memory, is this server's alone.
            Value::ServerError(error) => match error.details() {
                Some(reason) if is_about_the_number(reason) => Outcome::Error(reason).push(results),
                _ => return Err(error.into()),
            },
            _ => return Err(io::Error::other("an answer of an unknown kind").into()),
        }
        Ok(())
    }

    fn pairs(&mut self) -> RedisResult<Packed> {
        let (mut items, mut cursor) = (Packer::default(), 0_u64);
        loop {
            let mut scan = redis::cmd("SCAN");
            scan.arg(cursor).arg("COUNT").arg(KEYS_PER_REQUEST);
            let (next, keys): (u64, Vec<Vec<u8>>) = scan.query(&mut self.connection)?;
            if !keys.is_empty() {
                let mut read = redis::cmd("MGET");
                let values: Vec<Vec<u8>> = read.arg(&keys).query(&mut self.connection)?;
                for (key, value) in keys.iter().zip(&values) {
                    items.push(key);
                    items.push(value);
                }
            }
            cursor = next;
            if cursor == 0 {
                return Ok(items.finish());
            }
        }
    }
}

impl StateMachine for RedisStore {
    fn expect(&mut self, upcoming: &mut dyn Iterator<Item = &Packed>) -> io::Result<()> {
        self.pipeline.clear();
        for commands in upcoming {
            commands.iter().for_each(|command| self.queue(command));
            self.sent_ahead += 1;
        }
        if self.pipeline.is_empty() {
            return Ok(());
        }
        // Redis reads on while its answers wait, so writing everything first cannot block for good.
        let sent = self.connection.send_packed_command(&self.pipeline);
        sent.map_err(lost)
    }

    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        if self.sent_ahead == 0 {
            self.expect(&mut std::iter::once(commands))?;
        }
        self.sent_ahead -= 1;
        for command in commands.iter() {
            match Command::decode(command).is_some() || Cas::decode(command).is_some() {
                true => self.push_result(results).map_err(lost)?,
                false => Outcome::MALFORMED.push(results),
            }
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(codec::encode(&self.pairs().map_err(lost)?).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        let items: Packed = codec::decode(snapshot).map_err(io::Error::other)?;
        let items: Vec<&[u8]> = items.iter().collect();
        let mut run = |request: &Cmd| request.exec(&mut self.connection).map_err(lost);
        run(&redis::cmd("FLUSHDB"))?;
        let mut chunks = items.chunks(2 * KEYS_PER_REQUEST);
        chunks.try_for_each(|pairs| run(redis::cmd("MSET").arg(pairs)))
    }
}

fn wait_for(socket: &Path) -> RedisResult<Connection> {
    let address = ConnectionAddr::Unix(socket.to_owned()).into_connection_info()?;
    let (client, start) = (redis::Client::open(address)?, Instant::now());
    let connection = loop {
        match client.get_connection_with_timeout(REPLY_TIMEOUT) {
            Err(_) if start.elapsed() < STARTUP_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(2))
            }
            outcome => break outcome?,
        }
    };
    connection.set_read_timeout(Some(REPLY_TIMEOUT))?;
    connection.set_write_timeout(Some(REPLY_TIMEOUT))?;
    Ok(connection)
}

fn is_about_the_number(reason: &str) -> bool {
    reason.contains("not an integer") || reason.contains("would overflow")
}

fn lost(error: RedisError) -> io::Error {
    io::Error::other(format!(
        "its redis-server died or refused a command ({error}): see that server's log"
    ))
}
