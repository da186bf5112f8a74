//! A replica that runs one protocol over TCP.
