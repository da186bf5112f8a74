//! Real `racs-replica` processes on loopback, and replicas inside this process.

mod by_hand;
mod cluster;
mod durability;
mod fuzzed;
mod hostile;
mod library;
mod redis_memory;
mod redis_port;
mod redis_store;
