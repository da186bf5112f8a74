//! Frames, handshakes and connections between nodes.
