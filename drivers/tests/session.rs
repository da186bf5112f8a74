//! What a session sends again, and where, against scripted RESP servers.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use racs_client::net::control::{Generator, Settings};
use racs_client::{Load, Workload};
use racs_drivers::{Resp, Session};
use racs_wire::{Credentials, Emulation};

type Words = Vec<Vec<u8>>;

struct Server {
    address: String,
    /// Every command of the workload, in the order of arrival.
    heard: Arc<Mutex<Vec<Words>>>,
}

impl Server {
    /// `script` gets each command's number and the command. It gives the reply, or hangs up.
    fn start(script: impl Fn(usize, &Words) -> Option<String> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self {
            address: listener.local_addr().unwrap().to_string(),
            heard: Arc::default(),
        };
        let heard = server.heard.clone();
        thread::spawn(move || {
            for stream in listener.incoming() {
                let mut stream = BufReader::new(stream.unwrap());
                while let Some(words) = read_command(&mut stream) {
                    let reply = if words[1] == b"racs-ready" {
                        success(&words)
                    } else {
                        let mut heard = heard.lock().unwrap();
                        heard.push(words.clone());
                        script(heard.len() - 1, &words)
                    };
                    let Some(reply) = reply else { break };
                    let _ = stream.get_mut().write_all(reply.as_bytes());
                }
            }
        });
        server
    }

    fn heard(&self) -> Vec<Words> {
        self.heard.lock().unwrap().clone()
    }
}

fn read_command(stream: &mut BufReader<TcpStream>) -> Option<Words> {
    fn length(stream: &mut impl BufRead) -> Option<usize> {
        let mut line = String::new();
        stream.read_line(&mut line).ok()?;
        line.get(1..)?.trim().parse().ok()
    }
    let count = length(stream)?;
    let word = |_| {
        let mut bytes = vec![0; length(stream)? + 2];
        stream.read_exact(&mut bytes).ok()?;
        bytes.truncate(bytes.len() - 2);
        Some(bytes)
    };
    (0..count).map(word).collect()
}

fn success(words: &Words) -> Option<String> {
    Some(
        if words[0] == b"SET" {
            "+OK\r\n"
        } else {
            "$-1\r\n"
        }
        .into(),
    )
}

/// Offers about 100 commands, and gives how many were offered, ok and failed.
fn offer(reads: f64, servers: &[&Server]) -> (u64, u64, u64) {
    let load = Load {
        workload: Workload {
            reads,
            ..Workload::default()
        },
        client: 0,
        clients: 1,
        rate: 500.0,
        warmup: Duration::ZERO,
        duration: Duration::from_millis(200),
        drain: Duration::from_secs(120),
        batch_size: 10,
        batch_time: Duration::from_millis(1),
        seed: 1,
    };
    let settings = Settings {
        load,
        credentials: Credentials::generate(false).unwrap(),
        replicas: servers
            .iter()
            .map(|server| server.address.clone())
            .collect(),
        preference: (0..servers.len()).collect(),
        emulation: Emulation::default(),
    };
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let measured = runtime.enable_all().build().unwrap().block_on(async {
        let mut session = Session::<Resp>::connect(&settings).await.unwrap();
        session.run(Instant::now()).await.unwrap();
        session.finish()
    });
    assert!(measured.offered > 50);
    (
        measured.offered,
        measured.latencies().count(),
        measured.failed,
    )
}

fn hangs_up_at_the_tenth() -> Server {
    Server::start(|number, words| success(words).filter(|_| number != 9))
}

#[test]
fn a_write_on_a_lost_connection_fails_and_is_never_sent_again() {
    let server = hangs_up_at_the_tenth();
    let (offered, ok, failed) = offer(0.0, &[&server]);
    assert!(failed >= 1);
    assert_eq!(ok + failed, offered);
    let heard = server.heard();
    assert_eq!(BTreeSet::from_iter(&heard).len(), heard.len());
}

#[test]
fn a_read_on_a_lost_connection_is_sent_again() {
    let (offered, ok, _) = offer(1.0, &[&hangs_up_at_the_tenth()]);
    assert_eq!(ok, offered);
}

#[test]
fn a_passing_error_fails_a_write_but_not_a_read_and_any_other_fails_both() {
    for (reads, error, failures) in [(0.0, "NOLEADER", 5), (1.0, "NOLEADER", 0), (1.0, "ERR", 5)] {
        let server = Server::start(move |number, words| match number {
            ..5 => Some(format!("-{error} not now\r\n")),
            _ => success(words),
        });
        let (offered, ok, failed) = offer(reads, &[&server]);
        assert_eq!((ok, failed), (offered - failures, failures), "{error}");
    }
}

fn redirects_to(other: &Server) -> Server {
    let reply = format!("-MOVED 0 {}\r\n", other.address);
    Server::start(move |_, _| Some(reply.clone()))
}

#[test]
fn a_redirection_is_followed_and_loses_nothing() {
    let [bystander, leader] = [(); 2].map(|()| Server::start(|_, words| success(words)));
    let (offered, ok, _) = offer(0.5, &[&redirects_to(&leader), &bystander, &leader]);
    assert_eq!((ok, leader.heard().len() as u64), (offered, offered));
    assert!(bystander.heard().is_empty());
}

#[test]
fn a_redirection_never_leads_out_of_the_cluster() {
    let [stranger, next] = [(); 2].map(|()| Server::start(|_, words| success(words)));
    let (offered, ok, _) = offer(0.5, &[&redirects_to(&stranger), &next]);
    assert_eq!(ok, offered);
    assert!(stranger.heard().is_empty());
}
