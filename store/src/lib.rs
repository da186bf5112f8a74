//! Key-value commands and the in-memory store.
