//! Carries out the storage core's writes, on a thread of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{io, thread};

use racs_storage::{File, GroupCommit, Log, Ready, SyncTimes, Write};

use super::Folder;
use crate::Error;
use crate::worker::Worker;

/// After a power failure, a log that has lost no more than this much of its end passes for whole.
const MARK_INTERVAL: Duration = Duration::from_secs(1);

/// A [`GroupCommit`] on a real disk. Call [`start_write`](Self::start_write) after each use of it.
pub struct Writer {
    pub core: GroupCommit,
    /// Answers with how long its write took.
    worker: Worker<Write, Duration>,
    /// What a fault adds to each write, in nanoseconds.
    delay: Arc<AtomicU64>,
    created: Instant,
    /// When the running write was started.
    began: Duration,
    syncs: SyncTimes,
    /// Dropping this ends the thread that syncs the file `synced`.
    _running: mpsc::Sender<()>,
}

impl Writer {
    pub fn new(folder: Arc<Folder>, core: GroupCommit, mut log: Log) -> io::Result<Self> {
        let (synced, (_running, stopped)) = (log.synced_file(), mpsc::channel());
        (thread::Builder::new().name("synced".into()))
            .spawn(move || keep_synced(&*synced, &stopped))?;
        let delay = Arc::new(AtomicU64::new(0));
        let added = delay.clone();
        let worker = Worker::spawn("log", move |write| {
            let began = Instant::now();
            log.write(write).map_err(|error| folder.explain(error))?;
            thread::sleep(Duration::from_nanos(added.load(Relaxed)));
            Ok(began.elapsed())
        })?;
        Ok(Self {
            core,
            worker,
            delay,
            created: Instant::now(),
            began: Duration::ZERO,
            syncs: SyncTimes::default(),
            _running,
        })
    }

    pub fn delay_syncs(&self, delay: Duration) {
        self.delay.store(delay.as_nanos() as u64, Relaxed);
    }

    pub fn take_sync_ms(&mut self) -> Option<f64> {
        self.syncs.take_mean_ms(self.created.elapsed())
    }

    /// Adds to `ready` what a finished sync lets go.
    pub fn release(&mut self, cx: &mut Context<'_>, ready: &mut Ready) -> Result<(), Error> {
        while let Poll::Ready(synced) = self.worker.poll(cx) {
            self.syncs.end(self.began + synced?);
            self.core.synced(ready);
            self.start_write();
        }
        Ok(())
    }

    pub fn start_write(&mut self) {
        if let Some(write) = self.core.next_write() {
            self.began = self.created.elapsed();
            self.syncs.begin(self.began);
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
