//! The storage core's disk, on a real file system.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Instant;
use std::{fs, io, thread};

use racs_storage::{Disk, File};

/// A removed file is freed in steps of this size, so that no sync waits for all of it.
const FREED_AT_ONCE: u64 = 4 << 20;

/// The files of a folder.
pub struct Files(pub PathBuf);

impl Disk for Files {
    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.0)?
            .map(|entry| entry.map(name))
            .collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = fs::File::options()
            .read(true)
            .write(true)
            .open(self.0.join(name));
        Ok(Open::share(file?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut options = fs::File::options();
        options.read(true).write(true).create(true).truncate(true);
        Ok(Open::share(options.open(self.0.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // While it is open, removing its name frees nothing.
        let _open = self.open(name);
        fs::remove_file(self.0.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::open(&self.0)?.sync_all()
    }
}

/// Files with no names, in the system's temporary folder. They go with the process.
pub struct Temporary;

impl Disk for Temporary {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn open(&self, _: &str) -> io::Result<Arc<dyn File>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn create(&self, _: &str) -> io::Result<Arc<dyn File>> {
        // A replica with no data folder must also run where nothing can be written.
        let in_memory = |_| racs_storage::MemoryDisk::default().create("");
        tempfile::tempfile().map(Open::share).or_else(in_memory)
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

struct Open(Arc<fs::File>);

impl Open {
    fn share(file: fs::File) -> Arc<dyn File> {
        Arc::new(Self(Arc::new(file)))
    }
}

impl File for Open {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

impl Drop for Open {
    /// Closing a removed file of gigabytes takes seconds, so a thread does that.
    fn drop(&mut self) {
        static REMOVED: LazyLock<mpsc::SyncSender<Arc<fs::File>>> = LazyLock::new(|| {
            let (sender, files) = mpsc::sync_channel(64);
            let free_all = move || files.into_iter().for_each(free);
            thread::Builder::new()
                .name("free".into())
                .spawn(free_all)
                .ok();
            sender
        });
        if (self.0.metadata()).is_ok_and(|file| file.nlink() == 0 && file.len() > FREED_AT_ONCE) {
            REMOVED.try_send(self.0.clone()).ok();
        }
    }
}

fn free(file: Arc<fs::File>) {
    let mut size = file.metadata().map_or(0, |file| file.len());
    while size > 0 {
        size = size.saturating_sub(FREED_AT_ONCE);
        let start = Instant::now();
        file.set_len(size).ok();
        // Where freeing discards blocks, it keeps the disk busy. The log gets most of its time.
        thread::sleep(3 * start.elapsed());
    }
}
