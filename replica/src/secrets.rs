//! What a cluster's replicas share and nobody else may know.

use std::{fmt, io};

use racs_wire::Credentials;
use serde::{Deserialize, Serialize};

/// A cluster's credentials and the seed of its coin. `Debug` shows neither.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secrets {
    /// The part that clients need too.
    pub credentials: Credentials,
    pub(crate) coin: [u8; 32],
}

impl Secrets {
    /// Makes a new cluster's secrets from the system's randomness, with certificates if `tls`.
    pub fn generate(tls: bool) -> io::Result<Self> {
        Ok(Self {
            credentials: Credentials::generate(tls)?,
            coin: rand::random(),
        })
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}
