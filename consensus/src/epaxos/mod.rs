//! epaxos.

use crate::Spec;

pub(crate) const PROTOCOLS: &[Spec] = &[];
