//! A deterministic simulator and bug hunter.
