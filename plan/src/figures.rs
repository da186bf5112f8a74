//! Checks of the `figures:` block.

use racs_results::Figure;

use crate::Run;
use crate::error::Invalid;

pub(crate) fn validate(_figures: &[Figure], _runs: &[Run]) -> Result<(), Invalid> {
    Ok(())
}
