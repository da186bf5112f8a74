//! The generator as a process that talks to replicas over TCP.

pub mod control;
