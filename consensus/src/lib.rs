//! Consensus protocols as pure state machines.
