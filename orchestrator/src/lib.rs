//! Benchmarks and chaos-tests consensus protocols.
