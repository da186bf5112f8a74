//! A store with a planted flaw, to show that the safety checks would notice one.

use std::io;

use bytes::Bytes;
use racs_consensus::{Packed, Packer, StateMachine, codec};
use racs_store::{Cas, Command, MapStore, Outcome};

/// The map store, or with `stale` one whose reads are a write behind.
pub(crate) fn store(stale: bool) -> Box<dyn StateMachine> {
    match stale {
        false => Box::new(MapStore::deterministic()),
        true => Box::new(StaleStore {
            latest: MapStore::deterministic(),
            served: MapStore::deterministic(),
        }),
    }
}

/// All replicas err alike, so they agree, and only the history can show the flaw.
struct StaleStore {
    latest: MapStore,
    served: MapStore,
}

impl StateMachine for StaleStore {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter() {
            let outcome = match (Command::decode(command), Cas::decode(command)) {
                (Some(put @ Command::Put(key, _)), _) => {
                    if let Some(old) = self.latest.get(key) {
                        self.served.execute(Command::Put(key, old));
                    }
                    self.latest.execute(put)
                }
                (Some(other), _) => self.served.execute(other),
                (None, Some(cas)) => self.latest.compare_and_set(cas),
                (None, None) => Outcome::MALFORMED,
            };
            outcome.push(results);
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(codec::encode(&(self.latest.snapshot()?, self.served.snapshot()?)).into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        let (latest, served): (Bytes, Bytes) = codec::decode(snapshot).map_err(io::Error::other)?;
        self.latest.restore(&latest)?;
        self.served.restore(&served)
    }
}
