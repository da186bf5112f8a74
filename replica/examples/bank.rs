// Three replicas in one process keep an account that cannot be overdrawn.

use std::io;

use racs_replica::{Config, Packed, Packer, Replica, Secrets, StateMachine, listen};

#[derive(Default)]
struct Account(u64);

impl StateMachine for Account {
    fn apply(&mut self, commands: &Packed, results: &mut Packer) -> io::Result<()> {
        for command in commands.iter() {
            let amount = str::from_utf8(command).ok().and_then(|c| c.parse().ok());
            match amount.and_then(|amount| self.0.checked_add_signed(amount)) {
                Some(balance) => {
                    self.0 = balance;
                    results.push(balance.to_string().as_bytes());
                }
                None => results.push(b"refused"),
            }
        }
        Ok(())
    }

    fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        Ok(self.0.to_le_bytes().into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> io::Result<()> {
        self.0 = u64::from_le_bytes(snapshot.try_into().map_err(io::Error::other)?);
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let secrets = Secrets::generate(true)?;
    let (mut listeners, mut addresses) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let listener = listen("127.0.0.1:0")?;
        addresses.push(listener.local_addr()?.to_string());
        listeners.push(listener);
    }
    let mut replicas = Vec::new();
    for (id, listener) in listeners.into_iter().enumerate() {
        let config = Config::new(id, addresses.clone(), secrets.clone());
        replicas.push(Replica::start(config, listener, Account::default())?);
    }

    assert_eq!(replicas[0].handle().execute("100").await?, b"100");
    assert_eq!(replicas[1].handle().execute("-70").await?, b"30");
    replicas.remove(0).stop().await;
    assert_eq!(replicas[1].handle().execute("-70").await?, b"refused");
    println!("the account outlived its leader, and was not overdrawn");
    Ok(())
}
