//! What a run measures, and the results folder that keeps it.
//!
//! A client fills a [`Recorder`], and a testbed gathers what its clients and replicas saw into
//! [`Observed`]. A field named `*_ns` counts nanoseconds from the start of the measured
//! window, so it is negative during the warm-up. A [`Folder`] holds what is made of them.

mod breakdown;
mod compat;
mod diagnosis;
mod error;
mod expectations;
mod extend;
pub mod figure;
mod file;
mod folder;
pub mod history;
mod latencies;
mod measurements;
mod network;
mod observed;
mod record;
mod recorder;
mod row;
pub mod run;
pub mod safety;
mod series;
mod service;
mod summary;
mod survey;
pub mod table;
pub mod trace;
mod varint;

pub use breakdown::{Breakdown, ClientLatencies, Distribution, Kinds};
pub use diagnosis::{Bottleneck, Diagnosis};
pub use error::Error;
pub use expectations::Expectation;
pub use figure::Figure;
pub use file::write_file;
pub use folder::{Folder, Manifest, RunState};
pub use latencies::Latencies;
pub use measurements::{
    BUCKET_NS, Bucket, ClientMeasurement, DOWNTIME_GAP_NS, DigestPoint, Event, FaultAction,
    FaultRow, HostMeasurement, Measurements, Op, Operation, ReplicaMeasurement, Silence,
};
pub use network::{NetworkRecord, TcpRecord};
pub use observed::{ClientLog, Observed};
pub use record::recorded_violation;
pub use recorder::Recorder;
pub use row::Row;
pub use series::{MessageTotal, ReplicaLog, ReplicaMoment, Sample};
pub use service::{Gap, Service};
pub use summary::{Safety, Status, Summary};
pub use survey::{Damage, Harm, Survey};
