use std::io;

use racs_consensus::MAX_BATCH_BYTES;
use racs_replica::{
    Config, Error, ExecuteError, Packed, Packer, Replica, Secrets, StateMachine, listen,
};

/// Counts commands, and fails at the word "fail".
#[derive(Default)]
struct Tally(u8);

impl StateMachine for Tally {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter() {
            if command == b"fail" {
                return Err(io::Error::other("as asked"));
            }
            self.0 += 1;
            results.push(&[self.0]);
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(vec![self.0])
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.0 = snapshot[0];
        Ok(())
    }
}

fn alone() -> Config {
    let secrets = Secrets::generate(false).unwrap();
    Config::new(0, vec!["127.0.0.1:0".into()], secrets)
}

fn start(config: &Config) -> Replica {
    let listener = listen("127.0.0.1:0").unwrap();
    Replica::start(config.clone(), listener, Tally::default()).unwrap()
}

#[tokio::test]
async fn a_stopped_replica_frees_its_folder_and_goes_on_from_it() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), alone());
    config.data = Some(folder.path().into());
    for count in 1..=3 {
        let replica = start(&config);
        let handle = replica.handle();
        assert_eq!(handle.execute("").await, Ok(vec![count]));
        let too_large = handle.execute(vec![0; MAX_BATCH_BYTES]).await;
        assert_eq!(too_large, Err(ExecuteError::TooLarge));
        replica.stop().await;
        assert_eq!(handle.execute("").await, Err(ExecuteError::Stopped));
    }
}

#[tokio::test]
async fn a_failing_state_machine_stops_the_replica_on_either_thread() {
    for blocking in [false, true] {
        let mut replica = start(&Config {
            blocking,
            ..alone()
        });
        let handle = replica.handle();
        assert_eq!(handle.execute("work").await, Ok(vec![1]));
        assert_eq!(handle.execute("fail").await, Err(ExecuteError::Stopped));
        assert!(matches!(replica.failure().await, Error::Machine(_)));
    }
}
