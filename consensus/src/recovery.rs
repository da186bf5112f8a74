//! What a replica starts from, one record at a time.

use std::sync::Arc;

use bytes::Bytes;

use crate::{StateFiles, Stored, Task};

/// Like [`Stored`], for a log that may not fit in memory. See [`Spec::recover`](crate::Spec::recover).
#[non_exhaustive]
pub struct Recovery<'a> {
    pub checkpoint: Option<Bytes>,
    /// Gives the next record. It may first take and run the tasks that the earlier ones caused.
    pub next_record: &'a mut dyn FnMut(&mut Vec<Task>) -> Option<Bytes>,
    /// The files that the executor [uses](crate::Executor::use_files).
    pub files: Option<Arc<dyn StateFiles>>,
}

impl<'a> Recovery<'a> {
    /// The checkpoint of a replica that has lost its state, and must rejoin before it takes part.
    pub const LOST: Bytes = Bytes::new();

    pub fn new(
        checkpoint: Option<Bytes>,
        next_record: &'a mut dyn FnMut(&mut Vec<Task>) -> Option<Bytes>,
        files: Option<Arc<dyn StateFiles>>,
    ) -> Self {
        Self {
            checkpoint,
            next_record,
            files,
        }
    }

    /// Takes the checkpoint if it is [`LOST`](Self::LOST), and says whether it was.
    pub(crate) fn take_loss(&mut self) -> bool {
        self.checkpoint.take_if(|bytes| bytes.is_empty()).is_some()
    }

    pub(crate) fn into_stored(self) -> Stored {
        let records = std::iter::from_fn(|| (self.next_record)(&mut Vec::new()));
        Stored {
            records: records.collect(),
            checkpoint: self.checkpoint,
        }
    }

    pub(crate) fn with_stored<T>(stored: Stored, start: impl FnOnce(Recovery) -> T) -> T {
        let mut records = stored.records.into_iter();
        let next_record = &mut |_: &mut _| records.next();
        start(Recovery::new(stored.checkpoint, next_record, None))
    }
}
