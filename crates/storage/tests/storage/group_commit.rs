use std::sync::Arc;

use bytes::Bytes;
use racs_consensus::{Output, StateFiles, Task};
use racs_storage::{GroupCommit, Limits, MemoryDisk, Ready, States};

fn bytes(words: &[&'static str]) -> Vec<Bytes> {
    words.iter().map(|&word| word.into()).collect()
}

/// A log that a test steps by hand.
struct Log {
    core: GroupCommit,
    states: Arc<States>,
    ready: Ready,
}

impl Log {
    fn new(checkpoint_after: usize) -> Self {
        let mut limits = Limits::default();
        limits.checkpoint_after = checkpoint_after;
        let states = Arc::new(States::open(Arc::new(MemoryDisk::default()), limits, true).unwrap());
        Self {
            core: GroupCommit::new(states.clone(), limits, 0, 0),
            states,
            ready: Ready::default(),
        }
    }

    /// Gives a message behind these records. Returns whether a checkpoint was asked for.
    fn persist(&mut self, records: &[&'static str], message: &'static str) -> bool {
        let (mut out, mut asked) = (Output::default(), false);
        out.records = bytes(records);
        out.messages.push((1, message.into()));
        (self.core).persist(&mut out, &mut self.ready, |_| asked = true);
        asked
    }

    fn write(&mut self) -> Option<Vec<Bytes>> {
        self.core.next_write().map(|write| write.records)
    }

    fn sent(&mut self) -> Vec<Bytes> {
        self.ready.messages.drain(..).map(|sent| sent.1).collect()
    }

    fn sync(&mut self) -> Vec<Bytes> {
        self.core.synced(&mut self.ready);
        self.sent()
    }

    fn keep_state(&self, size: usize) -> u64 {
        let file = self.states.create();
        self.states.append(file, &vec![0; size]);
        self.states.keep(file);
        file
    }
}

#[test]
fn all_that_comes_during_one_write_shares_the_next() {
    let mut log = Log::new(usize::MAX);
    log.persist(&[], "free");
    assert_eq!((log.sent(), log.write()), (bytes(&["free"]), None));

    log.persist(&["a"], "1");
    assert_eq!(log.write().unwrap(), ["a"]);
    log.persist(&[], "2");
    log.persist(&["b"], "3");
    log.persist(&["c"], "4");
    log.persist(&[], "5");
    assert_eq!((log.write(), log.sent()), (None, vec![]));
    assert_eq!(log.sync(), ["1", "2"]);
    assert_eq!(log.write().unwrap(), ["b", "c"]);
    assert_eq!(log.sync(), ["3", "4", "5"]);
}

#[test]
fn a_write_that_only_syncs_a_state_holds_nothing_back() {
    let mut log = Log::new(usize::MAX);
    log.keep_state(10);
    assert_eq!(log.write(), Some(vec![]));
    log.persist(&[], "a heartbeat");
    assert_eq!(log.sent(), ["a heartbeat"]);
}

#[test]
fn a_checkpoint_supersedes_only_what_came_before_it_was_asked_for() {
    let mut log = Log::new(0);
    let earlier = log.keep_state(1);
    assert!(log.persist(&["covered"], "1"));
    assert!(!log.persist(&["later"], "2"), "one checkpoint at a time");
    assert_eq!(log.core.next_write().unwrap().new_log_at, Some(1));
    log.sync();
    log.keep_state(1);
    log.core.finish_checkpoint("state".into());
    let checkpoint = log.core.next_write().unwrap().checkpoint;
    assert_eq!(checkpoint, Some(("state".into(), vec![earlier])));
}

/// A record of two bytes takes ten on the disk.
#[test]
fn a_checkpoint_is_due_past_the_limit_and_past_twice_the_last_one() {
    let records_until_due = |log: &mut Log| (1..99).find(|_| log.persist(&["rr"], ""));
    let mut log = Log::new(30);
    assert_eq!(records_until_due(&mut log), Some(4));
    log.core.finish_checkpoint("tiny".into());
    assert_eq!(records_until_due(&mut log), Some(4));
    log.keep_state(21);
    log.core.finish_checkpoint("head".into());
    assert_eq!(records_until_due(&mut log), Some(6));
}

#[test]
fn a_checkpoint_that_was_not_asked_for_drops_nothing() {
    let mut log = Log::new(usize::MAX);
    log.core.finish_checkpoint("state".into());
    assert_eq!(log.write(), None);
}

#[test]
#[should_panic(expected = "an empty record")]
fn an_empty_record_is_refused_before_it_can_pass_as_a_checkpoint() {
    Log::new(0).persist(&["", "not a checkpoint"], "1");
}

#[test]
fn the_backlog_counts_records_and_tasks_until_their_write_is_synced() {
    let mut log = Log::new(usize::MAX);
    log.persist(&["rr"], "1");
    log.write();
    let mut out = Output {
        records: bytes(&["rr", "rr"]),
        tasks: vec![Task::Restore("state".into())],
        ..Output::default()
    };
    log.core.persist(&mut out, &mut log.ready, |_| ());
    let second = 20 + size_of::<Task>() + 5;
    assert_eq!(log.core.backlog(), 10 + second);
    log.sync();
    log.write();
    assert_eq!(log.core.backlog(), second);
    log.sync();
    assert_eq!(log.core.backlog(), 0);
}

#[test]
fn the_default_limits_are_those_in_the_docs() {
    const MIB: usize = 1024 * 1024;
    let limits = Limits::default();
    let admitted = |backlog| (limits.admits_clients(backlog), limits.admits_peers(backlog));
    assert_eq!(admitted(8 * MIB), (true, true));
    assert_eq!(admitted(8 * MIB + 1), (false, true));
    assert_eq!(admitted(64 * MIB), (false, true));
    assert_eq!(admitted(64 * MIB + 1), (false, false));
    assert_eq!(limits.checkpoint_after, 32 * MIB);
}
