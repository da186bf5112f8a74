//! Passes what one node says on to the coordinator.

use racs_network::Node;
use tokio::io::AsyncRead;
use tokio::sync::mpsc;

use super::hunt::Lookout;
use super::lines::Lines;
use super::protocol::{MAX_LINE, NodeReport, Report};

const MAX_LOG_LINE: usize = 8 << 10;

#[derive(Clone)]
pub struct Reporter(pub Node, pub mpsc::Sender<Report>, pub Lookout);

impl Reporter {
    pub async fn send(&self, report: NodeReport) {
        self.2.overhear(&report);
        // With nobody listening, the agent is already on its way out.
        let _ = self.1.send(Report::Node(self.0, report)).await;
    }

    /// Forwards whole lines as [`NodeReport::Output`].
    pub async fn output(self, pipe: Option<impl AsyncRead + Unpin>) {
        let Some(pipe) = pipe else { return };
        let mut lines = Lines::new(pipe, MAX_LINE);
        while let Ok(Some(line)) = lines.next().await {
            self.send(NodeReport::Output(line)).await;
        }
    }

    /// Forwards lines as [`NodeReport::Log`], an unfinished last one too.
    pub async fn log(self, pipe: Option<impl AsyncRead + Unpin>, prefix: &'static str) {
        let Some(pipe) = pipe else { return };
        let mut lines = Lines::new(pipe, MAX_LOG_LINE);
        while let Some(line) = (lines.next().await.ok().flatten()).or_else(|| lines.rest()) {
            self.send(NodeReport::Log(format!("{prefix}{line}"))).await;
        }
    }
}
