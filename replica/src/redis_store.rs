//! The key-value store, kept in a redis-server of this replica's own.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use racs_consensus::{Packed, Packer, Pieces, StateMachine, codec};
use racs_store::{Bounded, Cas, Command, Outcome};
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
    snapshots: BTreeMap<u64, Snapshot>,
}

/// Scans the server. A key that is about to change goes into the next piece first, and the scan
/// then skips it. A key may so stand twice, with the same value.
struct Snapshot {
    /// `None` once the scan is over.
    cursor: Option<u64>,
    changed: HashSet<Vec<u8>>,
    piece: Packer,
}

impl Snapshot {
    fn new() -> Self {
        Self {
            cursor: Some(0),
            changed: HashSet::new(),
            piece: Packer::default(),
        }
    }

    fn add(&mut self, keys: &[Vec<u8>], connection: &mut Connection) -> RedisResult<()> {
        for keys in keys.chunks(KEYS_PER_REQUEST) {
            let values: Vec<Option<Vec<u8>>> = redis::cmd("MGET").arg(keys).query(connection)?;
            for (key, value) in keys.iter().zip(&values) {
                if let Some(value) = value {
                    self.piece.push(key);
                    self.piece.push(value);
                }
            }
        }
        Ok(())
    }

    /// Adds about `size` bytes. The first requests are short, since values may be large.
    fn scan(&mut self, size: usize, connection: &mut Connection) -> RedisResult<()> {
        let (full, mut count) = (self.piece.size().saturating_add(size), 1);
        while let Some(cursor) = self.cursor.filter(|_| self.piece.size() < full) {
            let mut scan = redis::cmd("SCAN");
            scan.arg(cursor).arg("COUNT").arg(count);
            let (next, mut keys): (u64, Vec<Vec<u8>>) = scan.query(connection)?;
            keys.retain(|key| !self.changed.contains(key));
            self.add(&keys, connection)?;
            (self.cursor, count) = ((next != 0).then_some(next), KEYS_PER_REQUEST.min(4 * count));
        }
        Ok(())
    }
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
            snapshots: BTreeMap::new(),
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
            (None, None) => {
                let Some(bounded) = Bounded::decode(command) else {
                    return;
                };
                bounded.redis_words(|word| _ = request.arg(word));
                &mut *request
            }
        };
        request.write_packed_command(&mut self.pipeline);
    }

    fn push_result(&mut self, results: &mut Packer) -> RedisResult<()> {
        match self.connection.recv_response()? {
            Value::Okay => Outcome::Done.push(results),
            Value::Nil => Outcome::Missing.push(results),
            Value::BulkString(value) => Outcome::Value(&value).push(results),
            Value::Int(number) => Outcome::Integer(number).push(results),
            answer @ Value::Array(_) => {
                let strings: Vec<Vec<u8>> = redis::from_redis_value(answer)?;
                Bounded::push_redis_answer(&strings, results)?;
            }
            // Any other error, such as a lack of memory, is this server's alone.
            Value::ServerError(error) => match error.details() {
                Some(reason) if is_about_the_number(reason) => Outcome::Error(reason).push(results),
                _ => return Err(error.into()),
            },
            _ => return Err(io::Error::other("an answer of an unknown kind").into()),
        }
        Ok(())
    }

    /// Must come before the commands are sent.
    fn preserve(&mut self, commands: &Packed) -> RedisResult<()> {
        for snapshot in self.snapshots.values_mut().filter(|s| s.cursor.is_some()) {
            let mut keys = Vec::new();
            for command in commands.iter() {
                match (Bounded::decode(command), racs_store::access(command)) {
                    (Some(bounded), _) => keys.extend(bounded.written_keys().map(Vec::from)),
                    (None, access) => keys.extend(access.writes.then(|| access.key.to_vec())),
                }
            }
            keys.retain(|key| snapshot.changed.insert(key.clone()));
            snapshot.add(&keys, &mut self.connection)?;
        }
        Ok(())
    }
}

impl StateMachine for RedisStore {
    fn expect(&mut self, upcoming: &mut dyn Iterator<Item = &Packed>) -> io::Result<()> {
        self.pipeline.clear();
        for commands in upcoming {
            self.preserve(commands).map_err(lost)?;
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
            let was_sent = Command::decode(command).is_some()
                || Cas::decode(command).is_some()
                || Bounded::decode(command).is_some();
            match was_sent {
                true => self.push_result(results).map_err(lost)?,
                false => Outcome::MALFORMED.push(results),
            }
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        let mut whole = Snapshot::new();
        whole.scan(usize::MAX, &mut self.connection).map_err(lost)?;
        Ok(codec::encode(&whole.piece.finish()).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.restore_pieces(&mut std::iter::once(Ok(snapshot.to_vec().into())))
    }

    fn begin_snapshot(&mut self, number: u64) -> io::Result<bool> {
        self.snapshots.insert(number, Snapshot::new());
        Ok(true)
    }

    fn next_piece(&mut self, number: u64, size: usize) -> io::Result<Option<Vec<u8>>> {
        let Some(mut snapshot) = self.snapshots.remove(&number) else {
            return Ok(None);
        };
        snapshot.scan(size, &mut self.connection).map_err(lost)?;
        if snapshot.piece.is_empty() {
            return Ok(None);
        }
        let piece = codec::encode(&snapshot.piece.finish());
        self.snapshots.insert(number, snapshot);
        Ok(Some(piece.into()))
    }

    fn restore_pieces(&mut self, pieces: Pieces) -> io::Result<()> {
        let mut run = |request: &Cmd| request.exec(&mut self.connection).map_err(lost);
        run(&redis::cmd("FLUSHDB"))?;
        for piece in pieces {
            let items: Packed = codec::decode(&piece?).map_err(io::Error::other)?;
            for pairs in Vec::from_iter(items.iter()).chunks(2 * KEYS_PER_REQUEST) {
                run(redis::cmd("MSET").arg(pairs))?;
            }
        }
        Ok(())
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

#[cfg(test)]
mod tests {
    use std::process::{self, Child, Stdio};

    use racs_store::Command::{Get, Incr, Put};
    use racs_store::MapStore;

    use super::*;

    struct Server(Child);

    impl Drop for Server {
        fn drop(&mut self) {
            self.0.kill().ok();
            self.0.wait().ok();
        }
    }

    fn apply_bounded(store: &mut RedisStore, commands: &[Command]) {
        let (mut request, mut bounded) = (Packer::default(), Vec::new());
        (commands.iter()).for_each(|command| request.push_with(|out| command.encode(out)));
        Bounded::encode(100, [request.finish()].iter(), &mut bounded);
        (store.apply(&Packed::from_iter([bounded]), &mut Packer::default())).unwrap();
    }

    #[test]
    fn a_snapshot_leaves_out_every_later_write_of_a_bounded_command() {
        let folder = tempfile::tempdir().unwrap();
        let mut server = process::Command::new("redis-server");
        server.current_dir(folder.path()).stdout(Stdio::null());
        server.args(["--port", "0", "--save", "", "--unixsocket", "redis"]);
        let _server = Server(server.spawn().expect("this test needs redis-server"));
        let mut store = RedisStore::connect(&folder.path().join("redis")).unwrap();
        apply_bounded(&mut store, &[Put(b"count", b"1")]);
        assert!(store.begin_snapshot(0).unwrap());
        apply_bounded(
            &mut store,
            &[Get(b"other"), Incr(b"count", 1), Put(b"new", b"x")],
        );

        let mut copy = MapStore::default();
        let pieces = std::iter::from_fn(|| store.next_piece(0, 1).transpose());
        (copy.restore_pieces(&mut pieces.map(|piece| piece.map(Into::into)))).unwrap();
        assert_eq!(copy.get(b"count"), Some(&b"1"[..]));
        assert_eq!(copy.get(b"new"), None);
    }
}
