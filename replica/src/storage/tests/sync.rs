//! A killed process loses nothing that it wrote, so no test that kills one misses a sync. These
//! tests watch the calls themselves: in this test program, the two functions below stand in for
//! the C library's.

use std::collections::BTreeSet;
use std::ffi::c_int;
use std::fs;
use std::future::poll_fn;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use racs_consensus::{Config, Executor, Output, registry};
use racs_storage::{Limits, Ready, Storage};
use racs_store::MapStore;

use super::owner;
use crate::storage::{Folder, Writer, log};

/// Every sync of every test, with what it made durable.
static SYNCS: Mutex<Vec<(PathBuf, String)>> = Mutex::new(Vec::new());
/// Files and folders whose syncs fail.
static FAILING: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

#[expect(
    unsafe_code,
    reason = "it has the signature of the function that it replaces"
)]
#[unsafe(no_mangle)]
extern "C" fn fsync(descriptor: c_int) -> c_int {
    let path = fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap();
    if FAILING.lock().unwrap().contains(&path) {
        return -1;
    }
    let contents = contents(&path).join(" ");
    SYNCS.lock().unwrap().push((path, contents));
    0
}

#[expect(
    unsafe_code,
    reason = "it has the signature of the function that it replaces"
)]
#[unsafe(no_mangle)]
extern "C" fn fdatasync(descriptor: c_int) -> c_int {
    fsync(descriptor)
}

/// The names in a folder, the records in a log, or nothing for another file.
fn contents(path: &Path) -> Vec<String> {
    if let Ok(entries) = fs::read_dir(path) {
        let names = entries.flatten().map(|entry| entry.file_name());
        // An earlier log's name has its random salt.
        let short = |name: String| name.split_inclusive('-').take(1).collect::<String>();
        let names: BTreeSet<_> = names
            .map(|name| short(name.display().to_string()))
            .collect();
        return names.into_iter().collect();
    }
    let file = fs::read(path).unwrap().into();
    let records = log::parse(&file).map_or(Vec::new(), |log| log.records);
    let text = |record: &[u8]| record.escape_ascii().to_string();
    records.iter().map(|record| text(record)).collect()
}

/// A temporary folder, with a data folder in it.
struct Watched {
    root: PathBuf,
    _guard: tempfile::TempDir,
}

impl Watched {
    fn new() -> Self {
        let _guard = tempfile::tempdir().unwrap();
        let root = _guard.path().canonicalize().unwrap();
        Self { root, _guard }
    }

    fn open(&self) -> Folder {
        Folder::open(&self.root.join("data"), owner()).unwrap().0
    }

    fn writer(&self, checkpoint_after: usize) -> Writer {
        let (folder, config, mut limits) = (self.open(), Config::new(0, 3), Limits::default());
        limits.checkpoint_after = checkpoint_after;
        let (racs, mut out) = (registry::find("racs").unwrap(), Output::default());
        let executor = &mut Executor::new(MapStore::default(), &config);
        let storage = Storage::open(folder.disk(), limits, true).unwrap();
        let started = storage.start(racs, config, executor, Duration::ZERO, &mut out);
        let (core, log) = started.unwrap().log.unwrap();
        Writer::new(Arc::new(folder), core, log).unwrap()
    }

    /// The syncs since the last call, in order. `synced` is left out, since a timer syncs it too.
    fn syncs(&self) -> Vec<String> {
        let mut all = SYNCS.lock().unwrap();
        let own = all.extract_if(.., |(path, _)| path.starts_with(&self.root));
        let own = own.filter(|(path, _)| !path.ends_with("synced"));
        own.map(|(path, contents)| {
            let name = path.strip_prefix(&self.root).unwrap().display();
            format!("/{name}: {contents}")
        })
        .collect()
    }
}

/// Gives the writer a message behind a record, and waits until it may leave.
async fn promise(writer: &mut Writer, record: &'static str) -> Result<(), String> {
    let (mut out, mut ready) = (Output::default(), Ready::default());
    out.records.push(record.into());
    out.messages.push((1, "a promise".into()));
    writer.core.persist(&mut out, &mut ready, |_| ());
    writer.start_write();
    let released = poll_fn(|cx| match writer.release(cx, &mut ready) {
        Ok(()) if ready.messages.is_empty() => Poll::Pending,
        outcome => Poll::Ready(outcome),
    });
    let outcome = released.await.map_err(|error| error.to_string());
    assert_eq!(ready.messages.is_empty(), outcome.is_err());
    outcome
}

const FILES: &str = "/data: checkpoint lock log replica.json synced";

#[tokio::test]
async fn a_message_leaves_only_after_a_sync_of_the_log_with_its_record() {
    let disk = Watched::new();
    let mut writer = disk.writer(usize::MAX);
    disk.syncs();
    promise(&mut writer, "one").await.unwrap();
    assert_eq!(disk.syncs(), ["/data/log: one"]);
    promise(&mut writer, "two").await.unwrap();
    assert_eq!(disk.syncs(), ["/data/log: one two"]);
}

#[tokio::test]
async fn a_checkpoint_is_synced_before_it_gets_its_name_and_that_before_the_earlier_log_goes() {
    let disk = Watched::new();
    let mut writer = disk.writer(12);
    disk.syncs();
    promise(&mut writer, "covered").await.unwrap();
    writer.core.finish_checkpoint("state".into());
    promise(&mut writer, "next").await.unwrap();
    let expected = [
        "/data/log: covered",
        "/data: checkpoint lock log- replica.json synced",
        "/data/log.new: ",
        "/data: checkpoint lock log log- replica.json synced",
        "/data/checkpoint.new: state",
        "/data: checkpoint lock log log- replica.json synced",
        "/data/log: next",
    ];
    assert_eq!(disk.syncs(), expected);
    assert!(FILES.ends_with(&contents(&disk.root.join("data")).join(" ")));
}

#[test]
fn a_new_folder_syncs_its_identity_last_and_then_its_own_name() {
    let disk = Watched::new();
    disk.open();
    let expected = [
        "/data: checkpoint lock log synced",
        "/data/replica.json.new: ",
        FILES,
        "/: data",
    ];
    assert_eq!(disk.syncs()[5..], expected);
}

#[test]
fn a_restart_syncs_what_the_last_process_may_have_left_unsynced() {
    let disk = Watched::new();
    disk.open();
    disk.syncs();
    disk.writer(0);
    assert_eq!(disk.syncs(), ["/data/log: ", FILES]);
}

#[tokio::test]
async fn a_failed_sync_is_an_error_and_lets_nothing_go() {
    for name in ["data/log", "data/checkpoint.new", "data"] {
        let disk = Watched::new();
        let mut writer = disk.writer(0);
        promise(&mut writer, "covered").await.unwrap();
        let path = disk.root.join(name);
        FAILING.lock().unwrap().insert(path.clone());
        writer.core.finish_checkpoint("state".into());
        let error = promise(&mut writer, "later").await.unwrap_err();
        let expected = format!("cannot sync {}:", path.display());
        assert!(error.starts_with(&expected), "{error}");
    }
}
