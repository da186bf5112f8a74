//! The `adapter` driver: a program of the user's turns JSON lines into calls of a client library.

mod lines;
mod program;

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use racs_client::Client;
use racs_client::net::control::{Generator, Settings};
use racs_network::Rules;
use racs_process::Alarm;
use racs_results::ClientMeasurement;
use racs_wire::Redial;

use self::program::Program;
use crate::backlog::Backlog;
use crate::session::ANSWERS_PER_TURN;
use crate::{Answer, Request};

/// One client's run through its adapter. Failing over is left to the adapter's library.
pub struct Adapter {
    client: Client,
    backlog: Backlog,
    program: Program,
    alarm: Alarm,
}

impl Generator for Adapter {
    async fn connect(settings: &Settings) -> io::Result<Self> {
        let workload = &settings.load.workload;
        workload.validate().map_err(io::Error::other)?;
        let words = std::env::var(racs_process::ADAPTER)
            .map_err(|_| io::Error::other("no adapter was named: start it with `racs run`"))?;
        let mut program = Program::start(&serde_json::from_str::<Vec<String>>(&words)?)?;
        if let Err(error) = await_service(&mut program).await {
            return Err(program.explain(error).await);
        }
        Ok(Self {
            client: Client::new(&settings.load, 0),
            backlog: Backlog::default(),
            program,
            alarm: Alarm::new()?,
        })
    }

    /// An outside system's links are impaired in the network, and never by its clients.
    fn set_rules(&mut self, _: Rules) {}

    async fn run(&mut self, start: Instant) -> io::Result<()> {
        poll_fn(|cx| self.alarm.poll_until(cx, start)).await?;
        match poll_fn(|cx| self.poll(cx, start)).await {
            Ok(()) => Ok(()),
            Err(error) => Err(self.program.explain(error).await),
        }
    }

    fn finish(self) -> ClientMeasurement {
        self.client.finish()
    }

    fn client_mut(&mut self) -> Option<&mut Client> {
        Some(&mut self.client)
    }
}

impl Adapter {
    fn poll(&mut self, cx: &mut Context<'_>, start: Instant) -> Poll<io::Result<()>> {
        self.program.check_pace(start.elapsed())?;
        self.client.advance(start.elapsed());
        self.backlog.fill_from(&mut self.client);
        while let Some((id, request, from)) = self.backlog.next_to_send(start.elapsed()) {
            self.program.send(id, request, from);
        }
        for taken in 0..ANSWERS_PER_TURN {
            let Poll::Ready((id, answer)) = self.program.poll_answer(cx)? else {
                break;
            };
            // An answer may leave more to send.
            if taken == 0 {
                cx.waker().wake_by_ref();
            }
            let now = start.elapsed();
            if let Some(reply) = self.backlog.settle(now, id, &answer) {
                self.client.receive(now, &reply).map_err(io::Error::other)?;
            }
        }
        if self.client.is_done(start.elapsed()) {
            return Poll::Ready(Ok(()));
        }
        let deadline = self.client.deadline();
        let deadline = (self.backlog.next_retry()).map_or(deadline, |due| due.min(deadline));
        ready!(self.alarm.poll_until(cx, start + deadline))?;
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// Waits, for as long as it takes, until a key that no workload uses can be read.
async fn await_service(program: &mut Program) -> io::Result<()> {
    let key = Bytes::from_static(b"racs-ready");
    let (read, mut redial) = (Request { key, value: None }, Redial::default());
    log::info!("the adapter has yet to answer; it must flush its output after each line");
    loop {
        program.send(0, &read, &None);
        match poll_fn(|cx| program.poll_answer(cx)).await?.1 {
            Answer::Unavailable(reason) => log::warn!("the adapter's read ends in: {reason}"),
            _ => return Ok(()),
        }
        redial.pause().await;
    }
}
