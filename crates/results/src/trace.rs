//! `trace.json`: the messages of a stretch of simulated time, in the Trace Event format.
//!
//! Each node is a thread. A message is a short slice at either end, joined by a flow. The sending
//! slice says all about it, so that the file can be read back.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::file::{read_json_if_there, write_file_with};
use crate::{Error, Folder};

pub const FILE: &str = "trace.json";
/// A trace ends early once it has this many messages, which take about 100 MB.
pub const MAX_MESSAGES: usize = 150_000;
/// Perfetto binds a flow only to a slice that has a length, in microseconds.
const SLICE_US: f64 = 0.001;

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Trace {
    pub from_ns: i64,
    pub until_ns: i64,
    /// Their names. Messages and marks give a node by its place here.
    pub nodes: Vec<String>,
    /// In the order in which they were sent.
    pub messages: Vec<Message>,
    pub marks: Vec<Mark>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Message {
    pub from: usize,
    pub to: usize,
    pub sent_ns: i64,
    /// When its receiver took it, if it ever did.
    pub received_ns: Option<i64>,
    #[serde(rename = "type")]
    pub kind: String,
    pub bytes: usize,
    pub text: String,
}

/// A fault, or an event at a replica.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mark {
    pub time_ns: i64,
    pub node: Option<usize>,
    pub text: String,
}

impl Mark {
    pub fn new(time_ns: i64, node: Option<usize>, text: String) -> Self {
        Self {
            time_ns,
            node,
            text,
        }
    }
}

impl Trace {
    /// Leaves out what was sent after this time.
    pub fn end_by(&mut self, end_ns: i64) {
        self.until_ns = self.until_ns.min(end_ns);
        self.messages.retain(|message| message.sent_ns <= end_ns);
        self.marks.retain(|mark| mark.time_ns <= end_ns);
    }

    pub fn write(&self, path: &Path) -> Result<(), Error> {
        write_file_with(path, |file| {
            let (from_ns, until_ns, nodes) = (self.from_ns, self.until_ns, &self.nodes);
            let about = json!({"from_ns": from_ns, "until_ns": until_ns, "nodes": nodes});
            write!(
                file,
                r#"{{"displayTimeUnit":"ms","otherData":{about},"traceEvents":["#
            )?;
            for (place, event) in self.events().enumerate() {
                file.write_all(if place == 0 { b"\n" } else { b",\n" })?;
                serde_json::to_writer(&mut *file, &event).map_err(io::Error::other)?;
            }
            file.write_all(b"\n]}\n")
        })
    }

    fn events(&self) -> impl Iterator<Item = Value> {
        // To Perfetto, thread 0 is the idle one.
        let event = |phase: &str, name: &str, node: usize, time_ns: i64, rest: Value| {
            let time = time_ns as f64 / 1e3;
            let mut event =
                json!({"ph": phase, "name": name, "pid": 1, "tid": node + 1, "ts": time});
            for (key, value) in rest.as_object().into_iter().flatten() {
                event[key] = value.clone();
            }
            event
        };
        let names = self.nodes.iter().enumerate().map(move |(node, name)| {
            event("M", "thread_name", node, 0, json!({"args": {"name": name}}))
        });
        let marks = self.marks.iter().map(move |mark| {
            let scope = if mark.node.is_some() { "t" } else { "p" };
            let rest = json!({"cat": "event", "s": scope, "args": {"mark": mark}});
            event("i", &mark.text, mark.node.unwrap_or(0), mark.time_ns, rest)
        });
        let messages = self.messages.iter().enumerate().flat_map(move |(id, one)| {
            let sends = |phase, rest| event(phase, &one.kind, one.from, one.sent_ns, rest);
            let sent = sends(
                "X",
                json!({"cat": "send", "dur": SLICE_US, "args": {"message": one}}),
            );
            let arrival = one.received_ns.map(|time| {
                let receives = |phase, rest| event(phase, &one.kind, one.to, time, rest);
                [
                    sends("s", json!({"cat": "message", "id": id})),
                    receives("X", json!({"cat": "receive", "dur": SLICE_US})),
                    receives("f", json!({"cat": "message", "id": id, "bp": "e"})),
                ]
            });
            std::iter::once(sent).chain(arrival.into_iter().flatten())
        });
        names.chain(marks).chain(messages)
    }

    /// `None` if there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct File {
            other_data: About,
            trace_events: Vec<Event>,
        }
        #[derive(Deserialize)]
        struct About {
            from_ns: i64,
            until_ns: i64,
            nodes: Vec<String>,
        }
        #[derive(Deserialize)]
        struct Event {
            args: Option<Box<Args>>,
        }
        #[derive(Deserialize)]
        struct Args {
            message: Option<Message>,
            mark: Option<Mark>,
        }
        let trace = |file: File| {
            let args = file.trace_events.into_iter().filter_map(|event| event.args);
            let (messages, marks): (Vec<_>, Vec<_>) =
                args.map(|one| (one.message, one.mark)).unzip();
            Self {
                from_ns: file.other_data.from_ns,
                until_ns: file.other_data.until_ns,
                nodes: file.other_data.nodes,
                messages: messages.into_iter().flatten().collect(),
                marks: marks.into_iter().flatten().collect(),
            }
        };
        Ok(read_json_if_there(path)?.map(trace))
    }
}

impl Folder {
    pub fn write_trace(&self, run: &str, trace: &Trace) -> Result<(), Error> {
        trace.write(&self.run_path(run)?.join(FILE))
    }

    /// `None` for a run that was not traced.
    pub fn read_trace(&self, run: &str) -> Result<Option<Trace>, Error> {
        Trace::read(&self.run_path(run)?.join(FILE))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn a_trace_reads_back_as_it_was_written(text: String, sent_ns: i64, received_ns: Option<i64>) {
            let message = Message { to: 1, sent_ns, received_ns, text: text.clone(), ..Message::default() };
            let trace = Trace {
                nodes: vec![text.clone(), "client 0".into()],
                messages: vec![message; 2],
                marks: vec![Mark::new(sent_ns, None, text)],
                ..Trace::default()
            };
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join(FILE);
            trace.write(&path).unwrap();
            prop_assert_eq!(Trace::read(&path).unwrap(), Some(trace));
        }
    }
}
