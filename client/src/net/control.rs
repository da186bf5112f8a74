//! How an agent drives `racs client --controlled`: one JSON value a line, and a log on stderr.
//!
//! The client answers its [`Settings`] with [`Report::Connected`]. After [`Instruction::Start`] it offers
//! its load, writes [`Report::Finished`] and exits with code 0. [`Instruction::Rules`] may come at any
//! time. A client exits when its input closes.

use std::io;
use std::time::{Instant, SystemTime};

use racs_network::{Rules, TcpModel};
use racs_process::{Controller, monotonic};
use racs_results::ClientMeasurement;
use racs_wire::WithTcp;
use serde::{Deserialize, Serialize};

use super::Session;
pub use super::settings::Settings;

/// Every later line.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Instruction {
    /// The measured window begins at `window`, on this host's clock, and the warm-up before it.
    Start { window: SystemTime },
    /// Replaces the impairments of the emulated links.
    Rules(Rules),
}

/// The released name of [`Instruction`].
#[doc(hidden)]
pub use Instruction as Order;

/// A line from the client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    /// A replica has been reached.
    Connected,
    /// The drain is over, or every command has been answered.
    Finished(ClientMeasurement),
}

/// One client's run, whatever protocol it speaks. [`Session`] describes the methods.
pub trait Generator: Sized {
    fn connect(settings: &Settings) -> impl Future<Output = io::Result<Self>>;
    /// Only a client that emulates its link has a use for this.
    fn model_tcp(&mut self, _: TcpModel) {}
    fn set_rules(&mut self, rules: Rules);
    fn run(&mut self, start: Instant) -> impl Future<Output = io::Result<()>>;
    fn finish(self) -> ClientMeasurement;
}

impl Generator for Session {
    async fn connect(settings: &Settings) -> io::Result<Self> {
        Self::connect(settings).await
    }

    fn model_tcp(&mut self, model: TcpModel) {
        self.model_tcp(model);
    }

    fn set_rules(&mut self, rules: Rules) {
        self.set_rules(rules);
    }

    async fn run(&mut self, start: Instant) -> io::Result<()> {
        self.run(start).await
    }

    fn finish(self) -> ClientMeasurement {
        self.finish()
    }
}

/// Does as the controller says, until the run is over or the controller is gone.
pub async fn obey(controller: Controller) -> io::Result<()> {
    obey_with::<Session>(controller).await
}

/// Like [`obey`], with another kind of client.
pub async fn obey_with<G: Generator>(mut controller: Controller) -> io::Result<()> {
    let Some(WithTcp { settings, tcp, .. }) = controller.hear::<WithTcp<Settings>>().await? else {
        return Ok(());
    };
    let mut told = Told::default();
    let mut connecting = std::pin::pin!(G::connect(&settings));
    let mut session = loop {
        tokio::select! {
            session = &mut connecting => break session?,
            instruction = controller.hear() => match instruction? {
                Some(instruction) => told.note(instruction),
                None => return Ok(()),
            },
        }
    };
    tcp.into_iter().for_each(|tcp| session.model_tcp(tcp));
    controller.tell(&Report::Connected).await?;
    loop {
        if let Some(rules) = told.rules.take() {
            session.set_rules(rules);
        }
        let running = async {
            match told.window {
                Some(window) => session.run(window - settings.load.warmup).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            outcome = running => break outcome?,
            instruction = controller.hear() => match instruction? {
                Some(instruction) => told.note(instruction),
                None => return Ok(()),
            },
        }
    }
    controller.tell(&Report::Finished(session.finish())).await
}

/// What the client has been told so far.
#[derive(Default)]
struct Told {
    window: Option<Instant>,
    rules: Option<Rules>,
}

impl Told {
    fn note(&mut self, instruction: Instruction) {
        match instruction {
            Instruction::Start { window } => self.window = Some(monotonic(window)),
            Instruction::Rules(rules) => self.rules = Some(rules),
        }
    }
}
