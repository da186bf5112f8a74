//! multi_paxos.

use crate::Spec;

pub(crate) const PROTOCOLS: &[Spec] = &[];
