//! Tests of whole protocols, driven one message at a time.

mod cluster;
mod mutation;
mod script;
mod stories;
