//! Carries out the storage core's writes, on a thread of their own.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{io, thread};

use racs_storage::{File, GroupCommit, Log, Ready, Write};

use super::Folder;
use crate::Error;
use crate::worker::Worker;

/// After a power failure, a log that has lost no more than this much of its end passes for whole.
const MARK_INTERVAL: Duration = Duration::from_secs(1);

/// A [`GroupCommit`] on a real disk. Call [`start_write`](Self::start_write) after each use of it.
pub struct Writer {
    pub core: GroupCommit,
    worker: Worker<Write, ()>,
    /// Dropping this ends the thread that syncs the file `synced`.
    _running: mpsc::Sender<()>,
}

impl Writer {
    pub fn new(folder: Arc<Folder>, core: GroupCommit, mut log: Log) -> io::Result<Self> {
        let (synced, (_running, stopped)) = (log.synced_file(), mpsc::channel());
        (thread::Builder::new().name("synced".into()))
            .spawn(move || keep_synced(&*synced, &stopped))?;
        let worker = Worker::spawn("log", move |write| {
            Ok(log.write(write).map_err(|error| folder.explain(error))?)
        })?;
        Ok(Self {
            core,
            worker,
            _running,
        })
    }

    /// Adds to `ready` what a finished sync lets go.
    pub fn release(&mut self, cx: &mut Context<'_>, ready: &mut Ready) -> Result<(), Error> {
        while let Poll::Ready(synced) = self.worker.poll(cx) {
            synced?;
            self.core.synced(ready);
            self.start_write();
        }
        Ok(())
    }

    pub fn start_write(&mut self) {
        if let Some(write) = self.core.next_write() {
            self.worker.start(write);
        }
    }
}

fn keep_synced(file: &dyn File, stopped: &mpsc::Receiver<()>) {
    let mut stored = [0; 16];
    while stopped.recv_timeout(MARK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let mut place = [0; 16];
        if file.read_at(&mut place, 0).is_ok() && place != stored {
            // No promise rests on it.
            (file.sync()).unwrap_or_else(|error| log::warn!("cannot sync `synced`: {error}"));
            stored = place;
        }
    }
}
